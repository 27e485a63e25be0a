package hashing

import (
	"context"
	"slices"
	"sync"
	"time"
)

// Limits bound the work.
type Limits struct {
	// Concurrency hashes run at once. Queue more may wait, each for up to Wait.
	Concurrency, Queue int
	Wait               time.Duration
}

// A Source is where a sign-in comes from.
type Source struct {
	Network string
	// Familiar is set if the account has signed in from there before.
	Familiar bool
}

// A Queue gives out turns at hashing. Familiar sources go first. Among the rest,
// each network's first goes before any network's second, so that a flood from one
// place fills the queue for that place alone.
type Queue struct {
	Limits

	mu      sync.Mutex
	running int
	// waiting is in the order of serving.
	waiting []*waiter
}

type waiter struct {
	Source
	// rank is one more than that of the last waiter from its source.
	rank int
	// turn gets true when it is the waiter's turn, and false if it is pushed out of a full queue.
	turn chan bool
}

func (w *waiter) goesAfter(other *waiter) bool {
	if w.Familiar != other.Familiar {
		return other.Familiar
	}
	return w.rank > other.rank
}

// NewQueue returns an empty queue.
func NewQueue(limits Limits) *Queue { return &Queue{Limits: limits} }

// do runs work in its turn, or returns ErrBusy.
func (q *Queue) do(ctx context.Context, from Source, work func()) error {
	if !q.wait(ctx, q.join(from)) {
		return ErrBusy
	}
	started := time.Now()
	work()
	q.mu.Lock()
	contended := len(q.waiting) > 0
	q.mu.Unlock()
	if !contended {
		q.passOn()
		return nil
	}
	// Under a flood, pause for as long as the work took. Hashing then uses only half of
	// its cores' time, which leaves room for guarded requests even on one core.
	time.AfterFunc(time.Since(started), q.passOn)
	return nil
}

func (q *Queue) join(from Source) *waiter {
	q.mu.Lock()
	defer q.mu.Unlock()
	w := &waiter{Source: from, turn: make(chan bool, 1)}
	if q.running < q.Concurrency {
		q.running++
		w.turn <- true
		return w
	}
	for _, other := range q.waiting {
		if other.Source == from {
			w.rank = other.rank + 1
		}
	}
	at := slices.IndexFunc(q.waiting, func(other *waiter) bool { return other.goesAfter(w) })
	if at < 0 {
		at = len(q.waiting)
	}
	q.waiting = slices.Insert(q.waiting, at, w)
	if len(q.waiting) > q.Queue {
		q.waiting[q.Queue].turn <- false
		q.waiting = q.waiting[:q.Queue]
	}
	return w
}

func (q *Queue) wait(ctx context.Context, w *waiter) bool {
	select {
	case turn := <-w.turn:
		return turn
	case <-time.After(q.Wait):
	case <-ctx.Done():
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if at := slices.Index(q.waiting, w); at >= 0 {
		q.waiting = slices.Delete(q.waiting, at, at+1)
		return false
	}
	return <-w.turn // it was decided meanwhile
}

func (q *Queue) passOn() {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.waiting) == 0 {
		q.running--
		return
	}
	q.waiting[0].turn <- true
	q.waiting = slices.Delete(q.waiting, 0, 1)
}
