package access

import (
	"context"
	"errors"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/gatehouse/gatehouse/internal/metrics"
	"github.com/gatehouse/gatehouse/verifiers"
)

const (
	// Open requests are looked over every reviewInterval, and at once on a change.
	reviewInterval = 100 * time.Millisecond
	reviewSpacing  = 5 * time.Millisecond
	reviewTimeout  = 500 * time.Millisecond

	// finishGrace lets an ordinary request finish: cutting it off would leave its
	// client unsure whether the backend acted.
	finishGrace = 500 * time.Millisecond
	// Overtime is how long an ordinary request may go on after its token has expired.
	Overtime = 5 * time.Minute
	// outageGrace is how long a request stays open while the store cannot confirm its session. It
	// lets streams ride out a failover.
	outageGrace = 1500 * time.Millisecond

	requestShards = 64
)

// ErrFewerRoles ends a request whose caller has lost a role since it was let in.
var ErrFewerRoles = errors.New("the account lost a role")

var errStopped = errors.New("the gateway no longer uses this store")

// An Ender is a request that can be ended from outside. End is called again and
// again until Untrack, and never after it.
type Ender interface{ End(cause error) }

// A Request is the checker's record of an open request.
type Request struct {
	// Streaming is set by the request's handler once the reply turns out to be a
	// stream, which gets no time to finish.
	Streaming atomic.Bool
	// Endless is set for a stream that is not meant to finish, which gets no Overtime.
	Endless atomic.Bool

	ender    Ender
	address  string
	admitted *Session
	started  int64

	// The shard's lock guards these.
	shard          *requestShard
	previous, next *Request
	tracked        bool

	// Only the review uses these.
	current          *Session
	unconfirmedSince int64
	cause            error
}

// openRequests is sharded so that requests share no lock.
type openRequests struct {
	shards [requestShards]requestShard
	wake   chan struct{}
}

type requestShard struct {
	mu    sync.Mutex
	first *Request
}

// Track has a request ended when its session loses any access. It started at the
// given Unix time in nanoseconds, which takes less room than a time.Time.
func (c *Checker) Track(r *Request, session *Session, address string, ender Ender, started int64) {
	r.ender, r.address, r.admitted, r.current, r.started = ender, address, session, session, started
	r.shard = &c.open.shards[rand.Uint32()%requestShards]
	r.shard.mu.Lock()
	r.next = r.shard.first
	if r.next != nil {
		r.next.previous = r
	}
	r.shard.first, r.tracked = r, true
	r.shard.mu.Unlock()
}

// Untrack is called when the request is over.
func (r *Request) Untrack() {
	r.shard.mu.Lock()
	if r.previous != nil {
		r.previous.next = r.next
	} else {
		r.shard.first = r.next
	}
	if r.next != nil {
		r.next.previous = r.previous
	}
	r.tracked = false
	r.shard.mu.Unlock()
}

func (o *openRequests) each(visit func(*Request)) {
	for i := range o.shards {
		shard := &o.shards[i]
		shard.mu.Lock()
		for r := shard.first; r != nil; r = r.next {
			visit(r)
		}
		shard.mu.Unlock()
	}
}

// OpenAccounts returns the folded names of the accounts with an open request.
func (c *Checker) OpenAccounts() map[string]bool {
	names := map[string]bool{}
	c.open.each(func(r *Request) { names[r.admitted.Token.Account] = true })
	return names
}

// OpenSession returns the session with that HeaderName and its client's address, if it has
// a request open.
func (c *Checker) OpenSession(headerName string) (session *Session, address string) {
	serial, _ := strconv.ParseUint(strings.TrimPrefix(headerName, SessionHeaderPrefix), 10, 64) // no session has 0
	c.open.each(func(r *Request) {
		if r.admitted.serial == serial {
			session, address = r.admitted, r.address
		}
	})
	return session, address
}

// Run reviews open requests until ctx ends. After that no revocation could reach them, so it
// then ends those that do not finish soon.
func (c *Checker) Run(ctx context.Context, now func() time.Time) {
	ticker := time.NewTicker(reviewInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			time.AfterFunc(finishGrace, func() { c.open.each(func(r *Request) { r.ender.End(errStopped) }) })
			return
		case <-ticker.C:
		case <-c.open.wake:
		}
		c.Review(ctx, now())
		time.Sleep(reviewSpacing)
	}
}

// Review ends the open requests that have lost access. Calls must not overlap.
func (c *Checker) Review(ctx context.Context, now time.Time) {
	storeDown := c.store.Watching() != nil
	var due []*Request
	c.open.each(func(r *Request) {
		if r.needsReview(now, storeDown) {
			due = append(due, r)
		}
	})
	if len(due) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, reviewTimeout)
	defer cancel()
	var group errgroup.Group
	group.SetLimit(32)
	for _, r := range due {
		group.Go(func() error {
			c.review(ctx, r, now, storeDown)
			return nil
		})
	}
	_ = group.Wait() // none fails
}

// needsReview reports whether a request may have lost access, and has had its time to finish.
func (r *Request) needsReview(now time.Time, storeDown bool) bool {
	if !r.Streaming.Load() && now.UnixNano()-r.started < int64(finishGrace) {
		return false
	}
	expired := r.Endless.Load() && r.admitted.expired(now)
	unsettled := r.cause != nil || r.unconfirmedSince != 0
	return storeDown || expired || unsettled || !r.current.holds(now)
}

func (c *Checker) review(ctx context.Context, r *Request, now time.Time, storeDown bool) {
	if r.cause == nil {
		if ctx.Err() != nil && !storeDown {
			return // its turn comes in the next review
		}
		r.cause = c.reasonToEnd(ctx, r, now)
		if r.cause == nil {
			return
		}
		metrics.StreamsEnded.Inc()
	}
	r.shard.mu.Lock()
	defer r.shard.mu.Unlock()
	if r.tracked {
		r.ender.End(r.cause)
	}
}

// reasonToEnd returns why a request must end, or nil.
func (c *Checker) reasonToEnd(ctx context.Context, r *Request, now time.Time) error {
	session, err := c.currentSession(ctx, r, now)
	if errors.Is(err, ErrInvalid) || errors.Is(err, verifiers.ErrRejected) {
		return err
	}
	if err != nil {
		if r.unconfirmedSince == 0 {
			r.unconfirmedSince = now.UnixNano()
		}
		if now.UnixNano()-r.unconfirmedSince >= int64(outageGrace) {
			return err
		}
		return nil
	}
	r.current, r.unconfirmedSince = session, 0
	if err := session.Permit(r.address); err != nil {
		return err
	}
	for _, role := range r.admitted.RoleList() {
		if !session.HasAny(role) {
			return ErrFewerRoles
		}
	}
	return nil
}

// currentSession returns an open request's session. After its token's expiry, all else that
// ends a token still counts.
func (c *Checker) currentSession(ctx context.Context, r *Request, now time.Time) (*Session, error) {
	record := r.admitted.Token
	switch {
	case !r.admitted.expired(now):
		return c.Recheck(ctx, r.admitted, now)
	case r.Endless.Load():
		return nil, ErrInvalid
	case r.admitted.isStored():
		return c.load(ctx, record.Hash, now, Overtime)
	}
	record.Expires = record.Expires.Add(Overtime)
	return c.SessionFor(ctx, record, now)
}
