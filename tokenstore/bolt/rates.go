package bolt

import (
	"context"
	"hash/maphash"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
)

const (
	rateShards = 64
	// maxEvictable limits the subjects that are not vital, to about 15 MB with one
	// limit each.
	maxEvictable = 100_000
	// rateEvictionSample is how many of them are compared to pick one to evict from a full shard.
	rateEvictionSample = 8
)

// rates are counted in memory. A subject is identified by a hash with a secret seed, so
// that a client cannot choose its shard or its size, or collide with another's count.
type rates struct {
	seed maphash.Seed
	// room is how many evictable subjects a shard holds.
	room   int
	shards [rateShards]rateShard
}

type rateShard struct {
	mu               sync.Mutex
	vital, evictable map[uint64]*usage
	_                [40]byte // a cache line each
}

// A usage is the windows of one subject.
type usage struct{ windows []window }

type window struct {
	key    string
	length time.Duration
	opened time.Time
	used   int
}

func newRates(evictable int) *rates {
	r := &rates{seed: maphash.MakeSeed(), room: max(evictable/rateShards, 1)}
	for i := range r.shards {
		r.shards[i].vital, r.shards[i].evictable = map[uint64]*usage{}, map[uint64]*usage{}
	}
	return r
}

// Take implements [tokenstore.Rates].
func (s *Store) Take(_ context.Context, subject tokenstore.RateSubject, limits []tokenstore.RateLimit, now time.Time) (bool, []tokenstore.RateLeft, error) {
	if err := s.Watching(); err != nil {
		return false, nil, err
	}
	left := make([]tokenstore.RateLeft, len(limits))
	granted := true
	id := maphash.String(s.rates.seed, subject.Name)
	shard := &s.rates.shards[id%rateShards]
	subjects := shard.evictable
	if subject.Vital {
		subjects = shard.vital
	}
	shard.mu.Lock()
	defer shard.mu.Unlock()
	u := subjects[id]
	for i, limit := range limits {
		left[i] = tokenstore.RateLeft{Count: max(limit.Count, 0), Wait: limit.Window}
		if w := u.find(limit); w != nil {
			if wait := w.wait(now); wait > 0 {
				left[i] = tokenstore.RateLeft{Count: max(limit.Count-w.used, 0), Wait: wait}
			}
		}
		granted = granted && left[i].Count > 0
	}
	if !granted || len(limits) == 0 {
		return granted, left, nil
	}
	if u == nil {
		if !subject.Vital && len(subjects) >= s.rates.room {
			shard.evict(now)
		}
		u = new(usage)
		subjects[id] = u
	}
	for i, limit := range limits {
		w := u.find(limit)
		if w == nil {
			u.windows = append(u.windows, window{key: limit.Key, length: limit.Window})
			w = &u.windows[len(u.windows)-1]
		}
		left[i].Count--
		w.used = limit.Count - left[i].Count
		if w.used == 1 {
			w.opened = now
		}
	}
	return true, left, nil
}

// find returns a limit's latest window, if there is one. u may be nil.
func (u *usage) find(limit tokenstore.RateLimit) *window {
	if u == nil {
		return nil
	}
	for i := range u.windows {
		if w := &u.windows[i]; w.length == limit.Window && w.key == limit.Key {
			return w
		}
	}
	return nil
}

// wait returns how long the window stays open. now may be before opened, if another
// request read the clock later but took the lock first.
func (w *window) wait(now time.Time) time.Duration { return w.length - max(now.Sub(w.opened), 0) }

// expire drops the closed windows, and returns what the others have counted.
func (u *usage) expire(now time.Time) (used int) {
	u.windows = slices.DeleteFunc(u.windows, func(w window) bool { return w.wait(now) <= 0 })
	for _, w := range u.windows {
		used += w.used
	}
	return used
}

// evict drops the evictable subject with the fewest requests from a random sample. It
// always drops one, since refusing new subjects would let a flood lock everybody out.
func (s *rateShard) evict(now time.Time) {
	victim := uint64(0)
	fewest := math.MaxInt
	seen := 0
	for id, u := range s.evictable {
		if used := u.expire(now); used < fewest {
			victim, fewest = id, used
		}
		seen++
		if seen >= rateEvictionSample {
			break
		}
	}
	delete(s.evictable, victim)
}

func (r *rates) sweep(now time.Time) {
	idle := func(_ uint64, u *usage) bool { return u.expire(now) == 0 }
	for i := range r.shards {
		shard := &r.shards[i]
		shard.mu.Lock()
		maps.DeleteFunc(shard.vital, idle)
		maps.DeleteFunc(shard.evictable, idle)
		shard.mu.Unlock()
	}
}
