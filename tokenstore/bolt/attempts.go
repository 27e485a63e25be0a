package bolt

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
)

const (
	// maxCounters limits the memory that a brute-force attack can take up, to about 30 MB.
	maxCounters = 100_000
	// evictionSample is how many counters are compared to pick one to evict.
	evictionSample = 64
)

var errCountersFull = errors.New("too many addresses and accounts are locked out to count failures for another; sign-ins resume as lock-outs expire")

// attempts are counted in memory, so that failed sign-ins cause no writes to disk.
type attempts struct {
	mu       sync.Mutex
	counters map[counterName]*counter
	capacity int
}

type counterName struct{ group, key string }

type counter struct {
	limit int
	// failures holds when each stops counting, in Unix nanoseconds, oldest first.
	failures []int64
	pending  []pendingAttempt
}

type pendingAttempt struct {
	id    uint64
	until int64
}

// Reserve implements [tokenstore.Attempts].
func (s *Store) Reserve(_ context.Context, name tokenstore.Counter, attempt uint64, now time.Time) (tokenstore.Reservation, error) {
	s.attempts.mu.Lock()
	defer s.attempts.mu.Unlock()
	c, err := s.attempts.counter(name, now)
	switch {
	case err != nil:
		return tokenstore.Reservation{}, err
	case c.blocked():
		return tokenstore.Reservation{BlockedUntil: c.blockedUntil()}, nil
	case len(c.failures)+len(c.pending) >= c.limit:
		return tokenstore.Reservation{}, nil
	}
	c.pending = append(c.pending, pendingAttempt{attempt, now.Add(tokenstore.AttemptTimeout).UnixNano()})
	return tokenstore.Reservation{Granted: true}, nil
}

// Settle implements [tokenstore.Attempts].
func (s *Store) Settle(_ context.Context, name tokenstore.Counter, attempt uint64, failed bool, now time.Time) (bool, error) {
	s.attempts.mu.Lock()
	defer s.attempts.mu.Unlock()
	c, err := s.attempts.counter(name, now)
	if err != nil {
		return false, err
	}
	c.pending = slices.DeleteFunc(c.pending, func(p pendingAttempt) bool { return p.id == attempt })
	if !failed {
		if c.empty() {
			delete(s.attempts.counters, counterName{name.Group, name.Key})
		}
		return false, nil
	}
	wasBlocked := c.blocked()
	c.failures = append(c.failures, now.Add(name.Window).UnixNano())
	c.failures = c.failures[max(0, len(c.failures)-c.limit):]
	return c.blocked() && !wasBlocked, nil
}

// ForgetFailures implements [tokenstore.Attempts].
func (s *Store) ForgetFailures(_ context.Context, group string) error {
	s.attempts.mu.Lock()
	defer s.attempts.mu.Unlock()
	for name, c := range s.attempts.counters {
		if name.group == group {
			c.failures = nil
		}
	}
	return nil
}

// LockOuts implements [tokenstore.LockOuts].
func (s *Store) LockOuts(_ context.Context, group string, now time.Time) (map[string]time.Time, error) {
	s.attempts.mu.Lock()
	defer s.attempts.mu.Unlock()
	ends := map[string]time.Time{}
	for name, c := range s.attempts.counters {
		if name.group != group {
			continue
		}
		c.expire(now)
		if c.limit > 0 && c.blocked() {
			ends[name.key] = c.blockedUntil()
		}
	}
	return ends, nil
}

// counter returns the counter of that name, without its expired entries. It creates
// one if there is none.
func (a *attempts) counter(name tokenstore.Counter, now time.Time) (*counter, error) {
	c := a.counters[counterName{name.Group, name.Key}]
	if c == nil {
		if len(a.counters) >= a.capacity {
			madeRoom := a.evict(now)
			if !madeRoom && !name.Vital {
				return nil, errCountersFull
			}
		}
		c = new(counter)
		a.counters[counterName{name.Group, name.Key}] = c
	}
	c.limit = name.Limit
	c.expire(now)
	return c, nil
}

// evict drops the counter with the fewest failures from a random sample, but
// never one that blocks or is in use: a flood must not clear a ban.
func (a *attempts) evict(now time.Time) bool {
	var (
		victim     *counter
		victimName counterName
		seen       int
	)
	for name, c := range a.counters {
		c.expire(now)
		evictable := !c.blocked() && len(c.pending) == 0
		fewestSoFar := victim == nil || len(c.failures) < len(victim.failures)
		if evictable && fewestSoFar {
			victim, victimName = c, name
		}
		seen++
		if seen >= evictionSample {
			break
		}
	}
	if victim != nil {
		delete(a.counters, victimName)
	}
	return victim != nil
}

func (a *attempts) sweep(now time.Time) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for name, c := range a.counters {
		c.expire(now)
		if c.empty() {
			delete(a.counters, name)
		}
	}
}

func (c *counter) expire(now time.Time) {
	for len(c.failures) > 0 && c.failures[0] <= now.UnixNano() {
		c.failures = c.failures[1:]
	}
	c.pending = slices.DeleteFunc(c.pending, func(p pendingAttempt) bool { return p.until <= now.UnixNano() })
}

func (c *counter) blocked() bool { return len(c.failures) >= c.limit }

func (c *counter) blockedUntil() time.Time { return time.Unix(0, c.failures[len(c.failures)-c.limit]) }

func (c *counter) empty() bool { return len(c.failures) == 0 && len(c.pending) == 0 }
