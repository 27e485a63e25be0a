// Package redis keeps tokens and accounts in Redis 7 or Valkey, so that several
// gateways share them: on one server, behind Sentinel, or in a Redis Cluster.
//
// Reads go to masters only. Redis tracks the records that were found, and its
// invalidations become Change reports. A heartbeat on the same connection proves
// that no invalidation is outstanding, and a master that has answered none for three
// seconds is not used. Writes of tokens, accounts and marks wait for the master's replicas.
//
// The package uses rueidis for single connections and does its own routing, because
// rueidis's Sentinel and cluster clients lack three things:
//   - Several servers are asked who is master, since a replaced master may be the
//     last to know.
//   - Trust in a master expires unless a heartbeat renews it.
//   - Concurrent writes share one WAIT, on the connection that carried them.
//
// docs/cluster.md gives the guarantees, and the Redis settings that they need.
package redis

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"

	"github.com/gatehouse/gatehouse/tokenstore"
)

// openWait is how long Open waits for a Redis that is slow to answer.
const openWait = time.Second

var (
	errClosed     = errors.New("redis: the store is closed")
	errConnecting = errors.New("redis: not connected yet")
)

// Store is a [tokenstore.Store] in Redis.
type Store struct {
	// id tells the rate windows that this store opened from those of others.
	id        string
	keys      keys
	importing importingNodes
	servers   dialOptions
	view      atomic.Pointer[view]
	changed   atomic.Pointer[func(tokenstore.Change)]

	ctx    context.Context
	cancel context.CancelCauseFunc
	// wake brings the monitor's next round forward. started is closed after its
	// first round, and stopped after its last.
	wake, started, stopped chan struct{}
}

// Open returns a store, and fails only if the config is invalid. While Redis is
// out of reach the store's calls fail, and it keeps trying to connect.
func Open(config Config) (*Store, error) {
	settings, err := config.parse()
	if err != nil {
		return nil, err
	}
	s := &Store{
		id:      rand.Text()[:nonceSize],
		keys:    settings.keys,
		servers: settings.servers,
		wake:    make(chan struct{}, 1),
		started: make(chan struct{}),
		stopped: make(chan struct{}),
	}
	s.ctx, s.cancel = context.WithCancelCause(context.Background())
	s.view.Store(&view{unusable: errConnecting})
	m := &monitor{
		store:     s,
		discovery: discovery{settings: settings, ctx: s.ctx, peers: map[string]*peer{}},
		logger:    cmp.Or(config.Logger, slog.New(slog.DiscardHandler)),
		warned:    map[string]bool{},
	}
	go m.run()
	select {
	case <-s.started:
	case <-time.After(openWait):
	}
	return s, nil
}

// Close ends the store's connections. Later calls fail.
func (s *Store) Close() error {
	s.cancel(errClosed)
	<-s.stopped
	s.view.Store(&view{unusable: errClosed})
	return nil
}

// Watch sets the function that learns of changes.
func (s *Store) Watch(changed func(tokenstore.Change)) { s.changed.Store(&changed) }

// Watching returns an error unless every master has a recent heartbeat.
func (s *Store) Watching() error {
	v := s.view.Load()
	if v.unusable != nil {
		return v.unusable
	}
	now := time.Now()
	for _, l := range v.links {
		if err := l.checkTrusted(now); err != nil {
			return err
		}
	}
	return nil
}

// Sweep does nothing, since records expire unaided.
func (s *Store) Sweep(context.Context, time.Time) error {
	if s.ctx.Err() != nil {
		return errClosed
	}
	return nil
}

// usableView returns the view, once the first try to connect is over.
func (s *Store) usableView(ctx context.Context) (*view, error) {
	select {
	case <-s.started:
	case <-ctx.Done():
		return nil, fmt.Errorf("redis: %w", ctx.Err())
	}
	v := s.view.Load()
	return v, v.unusable
}

func (s *Store) wakeMonitor() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

func (s *Store) linkEnded() {
	if s.ctx.Err() == nil {
		s.report(tokenstore.Change{All: true})
		s.wakeMonitor()
	}
}

func (s *Store) report(change tokenstore.Change) {
	if changed := s.changed.Load(); changed != nil {
		(*changed)(change)
	}
}

// invalidated reports the records whose keys Redis says have changed. Nil means all keys.
func (s *Store) invalidated(keys []rueidis.RedisMessage) {
	if keys == nil {
		s.report(tokenstore.Change{All: true})
	}
	for _, message := range keys {
		key, _ := message.ToString()
		if id, ok := s.keys.tokenID(key); ok {
			s.report(tokenstore.Change{Token: id})
		} else if name, ok := strings.CutPrefix(key, s.keys.account("")); ok {
			s.report(tokenstore.Change{Account: name})
		} else if name, ok := strings.CutPrefix(key, s.keys.extension("")); ok {
			s.report(tokenstore.Change{Account: name})
		}
	}
}

var (
	_ tokenstore.Extended     = (*Store)(nil)
	_ tokenstore.Rates        = (*Store)(nil)
	_ tokenstore.AccountIndex = (*Store)(nil)
	_ tokenstore.TokenIndex   = (*Store)(nil)
	_ tokenstore.LockOuts     = (*Store)(nil)
)
