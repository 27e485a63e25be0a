package caddymodule

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2"
	"go.uber.org/zap"

	"github.com/gatehouse/gatehouse/internal/gateway"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// gateways has one sharedGateway for each open store. The old and the new config run
// together during a reload, and a bbolt file can be opened only once.
var gateways = caddy.NewUsagePool()

// A sharedGateway decides when a config takes effect. Taking effect can revoke tokens,
// so it must wait until the reload can no longer fail, as it does when another app finds
// its port taken. Caddy stops the old config only after that point. So a new config is
// first proposed, and is adopted when the current one is retired.
type sharedGateway struct {
	*gateway.Gateway
	key string

	mu                sync.Mutex
	current, proposed *gateway.Config
	configured        atomic.Bool
	ready             chan struct{}
}

// joinGateway returns the gateway for a store, and opens the store if no config uses it yet.
func joinGateway(module StoreModule) (*sharedGateway, error) {
	key := caddy.GetModuleID(module) + " " + module.StoreKey()
	value, _, err := gateways.LoadOrNew(key, func() (caddy.Destructor, error) {
		store, err := module.OpenStore()
		if err != nil {
			return nil, err
		}
		return &sharedGateway{Gateway: gateway.New(store, nodeName(), time.Now), key: key, ready: make(chan struct{})}, nil
	})
	if err != nil {
		return nil, err
	}
	return value.(*sharedGateway), nil
}

// propose checks a config against the store, and keeps it for adopt.
func (s *sharedGateway) propose(config *gateway.Config) error {
	if err := s.Vet(config); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.proposed = config
	return nil
}

// adoptFirst adopts the proposed config if there is no current one to retire. It is
// called once all of that config's apps have started.
func (s *sharedGateway) adoptFirst() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.current == nil {
		s.adopt()
	}
}

// retire is called when Caddy stops a config. If it is the proposed one, the reload has
// failed. If it is the current one, the reload has succeeded.
func (s *sharedGateway) retire(config *gateway.Config) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.proposed == config {
		s.proposed = nil
	} else if s.current == config {
		s.adopt()
	}
}

// adopt puts the proposed config into effect. The caller holds mu.
func (s *sharedGateway) adopt() {
	if s.proposed == nil {
		return
	}
	s.current, s.proposed = s.proposed, nil
	if !s.configured.Load() {
		s.migrateStore()
	}
	s.Configure(s.current)
	if !s.configured.Swap(true) {
		close(s.ready)
	}
}

// migrateStore waits until a config is adopted, so that a start which fails leaves the
// store as the previous release can read it.
func (s *sharedGateway) migrateStore() {
	store, ok := s.Store.(tokenstore.Migrator)
	if !ok {
		return
	}
	logger := s.current.Logger.With(zap.Int("to_format", tokenstore.FormatVersion))
	from, err := store.Migrate(context.Background())
	if err != nil {
		logger.Error("the store is unchanged, and will be migrated by the first write that succeeds", zap.Error(err))
	} else if from != tokenstore.FormatVersion {
		logger.Warn("migrated the store; earlier releases can no longer open it", zap.Int("from_format", from))
	}
}

// leave retires a config, and closes the store if no other config uses it.
func (s *sharedGateway) leave(config *gateway.Config) error {
	s.retire(config)
	_, err := gateways.Delete(s.key)
	return err
}

// Destruct implements caddy.Destructor.
func (s *sharedGateway) Destruct() error { return s.Close() }
