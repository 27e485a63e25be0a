package ldap

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/gatehouse/gatehouse/verifiers"
)

// hedgeDelay is how long an attempt runs before the next one starts. The first is
// not cancelled, so a hung server costs little time and a slow one can still answer.
const hedgeDelay = 500 * time.Millisecond

// searchAnyServer runs searches as the service account, on whichever server answers first.
func searchAnyServer[T any](ctx context.Context, d *Directory, searches func(*conn) (T, error)) (T, error) {
	ctx, end, err := d.begin(ctx)
	if err != nil {
		var none T
		return none, err
	}
	defer end()
	answer, c, err := firstAnswer(ctx, d, searching, searches)
	if err == nil {
		c.server.put(c, d.now())
	}
	return answer, err
}

// An outcome is how one attempt ended. It has a connection or an error.
type outcome[T any] struct {
	answer T
	conn   *conn
	err    error
	server *server
	pooled bool
}

// firstAnswer tries requests on the servers in turn, and returns the first answer
// with its connection, which the caller must put back or close. The requests must be
// safe to repeat and to run concurrently. No attempt outlives the call.
func firstAnswer[T any](ctx context.Context, d *Directory, p purpose, requests func(*conn) (T, error)) (T, *conn, error) {
	attempts, cancel := context.WithCancel(ctx)
	defer cancel()
	servers := d.ranked()
	outcomes := make(chan outcome[T])
	next, running := 0, 0
	poolTried := false
	hedge := time.NewTimer(d.hedgeDelay)
	defer hedge.Stop()

	// A pooled connection may have died unnoticed, so its server gets a second attempt with a new one.
	launch := func() {
		if next == len(servers) || attempts.Err() != nil {
			return
		}
		s := servers[next]
		var pooled *conn
		if !poolTried {
			pooled = s.take(p, d.now())
		}
		poolTried = pooled != nil
		if !poolTried {
			next++
		}
		running++
		hedge.Reset(d.hedgeDelay)
		go func() { outcomes <- attempt(attempts, d, s, p, pooled, requests) }()
	}

	var winner outcome[T]
	failures := map[*server]error{}
	launch()
	for running > 0 {
		select {
		case <-hedge.C:
			launch()
		case o := <-outcomes:
			running--
			switch {
			case o.err != nil:
				// A new connection's error says more than a pooled one's.
				if !o.pooled || failures[o.server] == nil {
					failures[o.server] = o.err
				}
				launch()
			case winner.conn == nil:
				winner = o
				cancel()
			default:
				o.conn.close()
			}
		}
	}

	if winner.conn != nil {
		for _, skipped := range servers[:slices.Index(servers, winner.server)] {
			skipped.markFailed(d.now())
		}
		return winner.answer, winner.conn, nil
	}
	return winner.answer, nil, unavailable(ctx, servers, failures)
}

func attempt[T any](ctx context.Context, d *Directory, s *server, p purpose, c *conn, requests func(*conn) (T, error)) outcome[T] {
	o := outcome[T]{server: s, pooled: c != nil}
	if c == nil {
		c, o.err = d.dial(ctx, s, p)
		if o.err != nil {
			return o
		}
	}
	o.err = c.withContext(ctx, func() (err error) {
		o.answer, err = requests(c)
		return err
	})
	if o.err != nil {
		c.close()
	} else {
		o.conn = c
	}
	return o
}

// ranked returns the servers in their order, with those that failed lately last.
func (d *Directory) ranked() []*server {
	var preferred, suspect []*server
	for _, s := range d.servers {
		if s.preferred(d.now()) {
			preferred = append(preferred, s)
		} else {
			suspect = append(suspect, s)
		}
	}
	return append(preferred, suspect...)
}

// unavailable returns an ErrUnavailable that gives every server's failure on one line.
func unavailable(ctx context.Context, servers []*server, failures map[*server]error) error {
	err := verifiers.ErrUnavailable
	separator := ":"
	for _, s := range servers {
		if failure := failures[s]; failure != nil {
			err = fmt.Errorf("%w%s %s: %w", err, separator, s.url, failure)
			separator = ". Also"
		}
	}
	if ctx.Err() != nil && !errors.Is(err, ctx.Err()) {
		err = fmt.Errorf("%w%s the call ended early: %w", err, separator, ctx.Err())
	}
	return err
}
