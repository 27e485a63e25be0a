package ntlm

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/gatehouse/gatehouse/verifiers"
)

var errClosed = fmt.Errorf("%w: NTLM is shutting down", verifiers.ErrUnavailable)

// A pool owns the ntlm_auth processes. Each is in one of three states: held by a
// call, pending between the two halves of a handshake, or idle.
type pool struct {
	program string

	size        int
	grace       time.Duration // for which a pending handshake cannot be displaced
	idleTimeout time.Duration // after which a pending or idle process is ended
	lifetime    time.Duration // after which a process takes no new handshake

	turn    chan struct{} // held by the call that is first in line for a process
	wake    chan struct{} // tells that call to look again
	running sync.WaitGroup

	mu      sync.Mutex
	count   int
	pending map[string]*process
	idle    []*process
	closed  bool
}

func newPool(program string) *pool {
	return &pool{
		program:     program,
		size:        32,
		grace:       time.Second,
		idleTimeout: 30 * time.Second,
		lifetime:    10 * time.Minute,
		turn:        make(chan struct{}, 1),
		wake:        make(chan struct{}, 1),
		pending:     map[string]*process{},
	}
}

// acquire returns a running process. Calls that must wait are served in order.
func (l *pool) acquire(ctx context.Context, inSPNEGO bool) (*process, error) {
	p, err := l.await(ctx, inSPNEGO)
	if err != nil {
		return nil, err
	}
	p.challenge = nil
	if p.cmd == nil || p.inSPNEGO != inSPNEGO || time.Since(p.started) >= l.lifetime {
		p.inSPNEGO = inSPNEGO
		if err := p.restart(); err != nil {
			l.discard(p)
			return nil, err
		}
	}
	return p, nil
}

func (l *pool) await(ctx context.Context, inSPNEGO bool) (*process, error) {
	select {
	case l.turn <- struct{}{}:
		defer func() { <-l.turn }()
	case <-ctx.Done():
	}
	for ctx.Err() == nil {
		p, wait, err := l.pick(inSPNEGO)
		if p != nil || err != nil {
			return p, err
		}
		select {
		case <-l.wake:
		case <-time.After(wait):
		case <-ctx.Done():
		}
	}
	return nil, fmt.Errorf("%w: none of the %d ntlm_auth processes came free; move busy clients to Kerberos or tokens: %w", verifiers.ErrUnavailable, l.size, ctx.Err())
}

// pick finds a process, or says how long to wait at most before trying again. When all
// are taken it displaces the oldest pending handshake. An honest client answers within
// a round trip, so that one is the most likely to have been abandoned.
func (l *pool) pick(inSPNEGO bool) (*process, time.Duration, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return nil, 0, errClosed
	}
	for _, p := range slices.Backward(l.idle) {
		if p.inSPNEGO == inSPNEGO || l.count == l.size {
			l.unpark(p)
			return p, 0, nil
		}
	}
	if l.count < l.size {
		l.count++
		l.running.Add(1)
		return &process{program: l.program}, 0, nil
	}
	var oldest *process
	for _, p := range l.pending {
		if oldest == nil || p.parkedAt.Before(oldest.parkedAt) {
			oldest = p
		}
	}
	if oldest == nil {
		return nil, l.idleTimeout, nil
	}
	if wait := l.grace - time.Since(oldest.parkedAt); wait > 0 {
		return nil, wait, nil
	}
	l.unpark(oldest)
	return oldest, 0, nil
}

// suspend keeps a process for the next message on conn.
func (l *pool) suspend(conn string, p *process) {
	var displaced *process
	l.park(p, func() {
		displaced = l.pending[conn]
		if displaced != nil {
			l.unpark(displaced)
		}
		l.pending[conn] = p
	})
	l.release(displaced)
}

// resume takes the process that is pending on conn, or returns nil.
func (l *pool) resume(conn string) *process {
	l.mu.Lock()
	defer l.mu.Unlock()
	p := l.pending[conn]
	if p != nil {
		l.unpark(p)
	}
	return p
}

// finish takes a process back after a call. If err says that the process may have
// failed, it is ended.
func (l *pool) finish(p *process, err error) {
	if errors.Is(err, verifiers.ErrUnavailable) {
		l.discard(p)
	} else {
		l.release(p)
	}
}

// release makes a process idle. p may be nil.
func (l *pool) release(p *process) {
	if p != nil {
		l.park(p, func() { l.idle = append(l.idle, p) })
	}
}

// park puts a process in the pool by calling place under the lock. The process is
// ended if no call takes it within idleTimeout.
func (l *pool) park(p *process, place func()) {
	l.mu.Lock()
	if l.closed {
		l.mu.Unlock()
		l.discard(p)
		return
	}
	defer l.mu.Unlock()
	place()
	var timer *time.Timer
	timer = time.AfterFunc(l.idleTimeout, func() {
		l.mu.Lock()
		parked := p.timer == timer
		if parked {
			l.unpark(p)
		}
		l.mu.Unlock()
		if parked {
			l.discard(p)
		}
	})
	p.parkedAt = time.Now()
	p.timer = timer
	l.notify()
}

// unpark undoes park. The caller holds the lock.
func (l *pool) unpark(p *process) {
	p.timer.Stop()
	p.timer = nil
	l.idle = slices.DeleteFunc(l.idle, func(other *process) bool { return other == p })
	maps.DeleteFunc(l.pending, func(_ string, other *process) bool { return other == p })
}

func (l *pool) discard(p *process) {
	p.stop()
	l.mu.Lock()
	l.count--
	l.mu.Unlock()
	l.notify()
	l.running.Done()
}

func (l *pool) notify() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

func (l *pool) close() {
	l.mu.Lock()
	l.closed = true
	parked := append(slices.Collect(maps.Values(l.pending)), l.idle...)
	for _, p := range parked {
		l.unpark(p)
	}
	l.mu.Unlock()
	l.notify()
	for _, p := range parked {
		l.discard(p)
	}
	l.running.Wait()
}
