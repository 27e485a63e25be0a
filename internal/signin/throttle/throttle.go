// Package throttle limits brute force. Its counts are in the store, so that they
// outlast a reload and are shared between gateways.
package throttle

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/reply"
	"github.com/gatehouse/gatehouse/tokenstore"
)

const (
	// familiarFor is how long an address counts as one that an account has signed
	// in from. The mark is renewed at most once in renewAfter.
	familiarFor = 30 * 24 * time.Hour
	renewAfter  = 24 * time.Hour

	// maxWait is how long an attempt waits for parallel ones to be settled.
	maxWait = 5 * time.Second
)

// ErrBusy means that parallel attempts kept this one waiting for too long.
var ErrBusy = fmt.Errorf("%w for this account or address", reply.ErrBusy)

// A Rate is a number of failures in a sliding window.
type Rate struct {
	Failures int
	Window   time.Duration
}

// Limits are the rates of failures at which sign-ins are refused.
type Limits struct {
	AccountAndAddress Rate
	// Neither of these stops an account at an address that it has signed in from.
	Address, Account Rate
	// Trusted addresses are not held to Address.
	Trusted accounts.Networks
}

// Blocked is the error of an attempt that a limit stops.
type Blocked struct {
	// Limit is the setting's name.
	Limit string
	Wait  time.Duration
}

func (b *Blocked) Error() string { return fmt.Sprintf("the limit %s is reached", b.Limit) }

// RetryAfter implements [reply.Ban].
func (b *Blocked) RetryAfter() time.Duration { return b.Wait }

// Store is the part of a store that a Throttle uses.
type Store interface {
	tokenstore.Attempts
	tokenstore.Marks
	MarkEnds(ctx context.Context, keys []string) ([]time.Time, error)
}

// A Throttle admits or blocks attempts to sign in.
type Throttle struct {
	store   Store
	now     func() time.Time
	renewed *otter.Cache[string, time.Time]
}

// New returns a throttle.
func New(store Store, now func() time.Time) *Throttle {
	return &Throttle{store: store, now: now, renewed: otter.Must(&otter.Options[string, time.Time]{MaximumSize: 20_000})}
}

// A Subject is whose secret is being guessed.
type Subject string

// Known returns the subject for an account's folded name.
func Known(name string) Subject { return Subject("account:" + name) }

// Unknown returns the subject for a name that no account has. It may be a password
// in the wrong field, so the store gets it only under a key that is kept elsewhere.
func Unknown(key []byte, name string) Subject {
	mac := hmac.New(sha256.New, key)
	mac.Write([]byte(name))
	return Subject("unknown:" + hex.EncodeToString(mac.Sum(nil)[:16]))
}

func familiarKey(subject Subject, address string) string {
	return "familiar:" + accounts.Network(address) + " " + string(subject)
}

// An Attempt holds a place under each limit until it is finished.
type Attempt struct {
	// Network is what its address counts as. It is Familiar if the account has
	// signed in from there.
	Network  string
	Familiar bool

	throttle *Throttle
	id       uint64
	counters []counter
}

type counter struct {
	tokenstore.Counter
	setting string
}

// Begin admits an attempt, or returns *Blocked. If attempts under way could
// still reach a limit, it waits to see how they end: failures cannot overshoot,
// and successes are not turned away.
func (t *Throttle) Begin(ctx context.Context, limits Limits, subject Subject, address string) (*Attempt, error) {
	countAddress := !accounts.Within(limits.Trusted, address)
	return t.begin(ctx, limits, subject, address, countAddress)
}

// BeginSecond is Begin for a guess that is under way, and turns out to be at a second subject's
// secret. Its address is counted by the first attempt alone.
func (t *Throttle) BeginSecond(ctx context.Context, limits Limits, subject Subject, address string) (*Attempt, error) {
	return t.begin(ctx, limits, subject, address, false)
}

func (t *Throttle) begin(ctx context.Context, limits Limits, subject Subject, address string, countAddress bool) (*Attempt, error) {
	ctx, cancel := context.WithTimeout(ctx, maxWait)
	defer cancel()
	familiar, err := t.isFamiliar(ctx, familiarKey(subject, address))
	if err != nil {
		return nil, err
	}
	at := func(setting, group, key string, rate Rate) counter {
		return counter{tokenstore.Counter{Group: group, Key: key, Limit: rate.Failures, Window: rate.Window, Vital: familiar}, setting}
	}
	attempt := &Attempt{Network: accounts.Network(address), Familiar: familiar, throttle: t, id: rand.Uint64()}
	round, err := t.round(ctx, attempt.Network)
	if err != nil {
		return nil, err
	}
	counters := []counter{at("account_address_failures", string(subject), "from:"+attempt.Network+round, limits.AccountAndAddress)}
	if countAddress {
		counters = append(counters, at("address_failures", addressGroup(address), "", limits.Address))
	}
	for i, c := range append(counters, at("account_failures", string(subject), "", limits.Account)) {
		// A familiar attempt adds to the wider counts, but is not stopped by them.
		if !familiar || i == 0 {
			if err := t.reserve(ctx, c, attempt.id); err != nil {
				_, _ = attempt.Finish(ctx, false) // what cannot be given back times out
				return nil, err
			}
		}
		attempt.counters = append(attempt.counters, c)
	}
	return attempt, nil
}

func (t *Throttle) isFamiliar(ctx context.Context, key string) (bool, error) {
	if last, ok := t.renewed.GetIfPresent(key); ok && t.now().Sub(last) < familiarFor {
		return true, nil
	}
	return t.store.Marked(ctx, key, t.now())
}

func (t *Throttle) reserve(ctx context.Context, c counter, attempt uint64) error {
	for pause := time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
		now := t.now()
		reservation, err := t.store.Reserve(ctx, c.Counter, attempt, now)
		if err != nil || reservation.Granted {
			return err
		} else if !reservation.BlockedUntil.IsZero() {
			return &Blocked{Limit: c.setting, Wait: reservation.BlockedUntil.Sub(now)}
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return ErrBusy
		}
	}
}

// Finish ends the attempt, also if the client has gone. It names the limits
// that this failure reached.
func (a *Attempt) Finish(ctx context.Context, failed bool) (reached []string, err error) {
	ctx = context.WithoutCancel(ctx)
	for _, c := range a.counters {
		atLimit, err := a.throttle.store.Settle(ctx, c.Counter, a.id, failed, a.throttle.now())
		if err != nil {
			return reached, err
		}
		if atLimit {
			reached = append(reached, c.setting)
		}
	}
	return reached, nil
}

// MarkFamiliar remembers that an account signed in from an address.
func (t *Throttle) MarkFamiliar(ctx context.Context, subject Subject, address string) error {
	key, now := familiarKey(subject, address), t.now()
	if last, ok := t.renewed.GetIfPresent(key); ok && now.Sub(last) < renewAfter {
		return nil
	}
	_, err := t.store.Mark(ctx, key, now, now.Add(familiarFor))
	if err == nil {
		t.renewed.Set(key, now)
	}
	return err
}

// Unlock forgets an account's failures, from every address.
func (t *Throttle) Unlock(ctx context.Context, subject Subject) error {
	return t.store.ForgetFailures(ctx, string(subject))
}

func addressGroup(address string) string { return "address:" + accounts.Network(address) }

func unblockedKey(network string) string { return "unblocked:" + network }

// Unblock forgets an address's failures. A store can forget only whole groups, and
// those for one account at the address are in the account's. So they are left behind
// by a mark, whose end is a part of their names.
func (t *Throttle) Unblock(ctx context.Context, address string) error {
	if _, err := t.store.Mark(ctx, unblockedKey(accounts.Network(address)), t.now(), t.now().Add(familiarFor)); err != nil {
		return err
	}
	return t.store.ForgetFailures(ctx, addressGroup(address))
}

// round returns that part, which is empty for an address that was never unblocked.
func (t *Throttle) round(ctx context.Context, network string) (string, error) {
	ends, err := t.store.MarkEnds(ctx, []string{unblockedKey(network)})
	if err != nil || ends[0].IsZero() {
		return "", err
	}
	return fmt.Sprint(" ", ends[0].UnixMilli()), nil
}
