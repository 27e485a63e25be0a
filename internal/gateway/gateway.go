// Package gateway holds all that lives as long as a store is open: it joins the
// parts, applies each config to them, and does their upkeep.
package gateway

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/assertion"
	"github.com/gatehouse/gatehouse/internal/audit"
	"github.com/gatehouse/gatehouse/internal/explain"
	"github.com/gatehouse/gatehouse/internal/format1"
	"github.com/gatehouse/gatehouse/internal/guard"
	"github.com/gatehouse/gatehouse/internal/signin"
	"github.com/gatehouse/gatehouse/internal/signin/throttle"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers"
)

const (
	upkeepInterval = 10 * time.Second
	// storeTimeout bounds what a reload or a shutdown waits for the store.
	storeTimeout = 3 * time.Second
)

// Config is one config's settings.
type Config struct {
	Accounts     *accounts.Config
	SignIn       *signin.Config
	Keys         *assertion.Keys
	CachedTokens int
	Audit        audit.Sink
	Logger       *zap.Logger
	// NeedsFormat2 and NeedsRates name a setting that needs that of the store, if any does.
	NeedsFormat2, NeedsRates string
	// Checks are the directives' and the servers' own.
	Checks []func(context.Context) []verifiers.Finding
	// Tracer follows a request through the config's routes.
	Tracer explain.Tracer
}

// A Gateway is shared by every config that names its store, so that a reload
// loses no cache, count or open stream.
type Gateway struct {
	Store    tokenstore.Extended
	Registry *accounts.Registry
	Checker  *access.Checker
	Throttle *throttle.Throttle
	SignIn   *signin.Service
	Gate     *guard.Gate
	Audit    *audit.Log
	Now      func() time.Time

	config atomic.Pointer[Config]

	// lifecycle guards stopUpkeep, which ends the work of the current config.
	lifecycle  sync.Mutex
	stopUpkeep func()
	stopReview func()
}

// New takes over a store, which knows this gateway as node. The gateway can serve once it is configured.
func New(opened tokenstore.Store, node string, now func() time.Time) *Gateway {
	store := format1.Adapt(opened)
	registry := accounts.NewRegistry(store, node, now)
	g := &Gateway{
		Store: store, Registry: registry, Checker: access.NewChecker(store, registry),
		Throttle: throttle.New(store, now), Audit: audit.New(), Now: now, stopUpkeep: func() {},
	}
	g.SignIn = &signin.Service{Store: store, Registry: registry, Checker: g.Checker, Throttle: g.Throttle, Audit: g.Audit, Now: now}
	rates, _ := opened.(tokenstore.Rates)
	g.Gate = &guard.Gate{Checker: g.Checker, Prover: g.SignIn, Rates: rates, Audit: g.Audit, Now: now}
	g.stopReview = background(func(ctx context.Context) { g.Checker.Run(ctx, now) })
	return g
}

// background starts tasks, and returns a function that ends them and waits.
func background(tasks ...func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	for _, task := range tasks {
		running.Go(func() { task(ctx) })
	}
	return func() {
		cancel()
		running.Wait()
	}
}

// Vet returns an error if a config asks for more than the store can do, or its accounts
// clash with stored ones. A store that is out of reach is no reason to refuse a config.
func (g *Gateway) Vet(config *Config) error {
	if config.NeedsFormat2 != "" && format1.Is(g.Store) {
		return fmt.Errorf("%s: %w", config.NeedsFormat2, format1.ErrUnsupported)
	}
	if config.NeedsRates != "" && g.Gate.Rates == nil {
		return fmt.Errorf("%s: this store cannot count requests, since it does not implement tokenstore.Rates; use bolt or redis, or a newer version of its module", config.NeedsRates)
	}
	ctx, cancel := context.WithTimeout(context.Background(), storeTimeout)
	defer cancel()
	if err := g.Registry.CheckConfig(ctx, config.Accounts); errors.Is(err, accounts.ErrConflict) {
		return err
	}
	return nil
}

// Configure makes a config the current one. That cannot be undone, since it kills
// the tokens of accounts that the config takes away.
func (g *Gateway) Configure(config *Config) {
	g.lifecycle.Lock()
	defer g.lifecycle.Unlock()
	g.stopUpkeep()
	g.Audit.SetSink(config.Audit)
	g.config.Store(config)
	g.SignIn.Configure(config.SignIn)
	withdrawn := g.Registry.Configure(config.Accounts)
	removedRules := g.Checker.Configure(config.SignIn.Mappings(), config.CachedTokens)
	g.recordWithdrawn(withdrawn)

	ctx, cancel := context.WithTimeout(context.Background(), storeTimeout)
	defer cancel()
	if err := g.Checker.EndRules(ctx, removedRules, g.Now()); err != nil {
		config.Logger.Warn("the tokens of a removed application rule would work again if it were put back within the hour", zap.Error(err))
	}
	_ = g.tidyAccounts(ctx) // the upkeep tries again at once, and logs a failure
	g.stopUpkeep = background(g.chores(config)...)
}

func (g *Gateway) recordWithdrawn(names []string) {
	for _, name := range names {
		g.Audit.Write(audit.Record{Event: audit.Revocation, Action: "reload", Account: name, Method: "config", Reason: "the config no longer has this credential", Detail: "its tokens and API keys are revoked"})
	}
}

func (g *Gateway) tidyAccounts(ctx context.Context) error {
	orphaned, err := g.Registry.Reconcile(ctx)
	g.recordWithdrawn(orphaned)
	if err != nil {
		return err
	}
	return g.SignIn.SurveyAccounts(ctx)
}

func (g *Gateway) chores(config *Config) []func(context.Context) {
	every := func(interval time.Duration, name string, chore func(context.Context) error) func(context.Context) {
		return func(ctx context.Context) { repeat(ctx, config.Logger.With(zap.String("chore", name)), interval, chore) }
	}
	chores := []func(context.Context){
		every(upkeepInterval, "keeping the store in step with the config", g.tidyAccounts),
		every(upkeepInterval, "sweeping expired tokens", func(ctx context.Context) error {
			g.Audit.Summarize()
			// An open request must be able to tell that its token expired, and was not revoked.
			return g.Store.Sweep(ctx, g.Now().Add(-access.Overtime))
		}),
		every(upkeepInterval, "storing when accounts and keys were used", func(ctx context.Context) error { return g.Checker.Uses.Flush(ctx, g.Now()) }),
		every(assertion.RefreshInterval, "reading the assertion keys", func(ctx context.Context) error {
			if !config.Keys.InUse() {
				return nil
			}
			return config.Keys.Refresh(ctx)
		}),
	}
	for _, domain := range config.SignIn.Domains {
		if domain.Directory != nil {
			// Twice in each interval, so that a pass's own time is within it too.
			chores = append(chores, every(domain.Recheck/2, "rechecking the users of "+domain.Name, func(ctx context.Context) error {
				return g.SignIn.Recheck(ctx, domain)
			}))
		}
	}
	return chores
}

// repeat logs when a chore starts to fail and when it works again. A failing one
// is tried more often.
func repeat(ctx context.Context, logger *zap.Logger, interval time.Duration, chore func(context.Context) error) {
	for failing := false; ; {
		started := time.Now()
		err := chore(ctx)
		if ctx.Err() != nil {
			return
		}
		pause := interval - time.Since(started)
		if err != nil {
			pause = min(interval, max(time.Second, interval/10))
		}
		if err != nil && !failing {
			logger.Error("upkeep failed, and will be tried again", zap.Error(err))
		} else if err == nil && failing {
			logger.Info("upkeep works again")
		}
		failing = err != nil
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return
		}
	}
}

// Keys returns the current config's.
func (g *Gateway) Keys() *assertion.Keys { return g.config.Load().Keys }

// Tracer returns the current config's.
func (g *Gateway) Tracer() explain.Tracer { return g.config.Load().Tracer }

// Close ends the upkeep and closes the store.
func (g *Gateway) Close() error {
	g.lifecycle.Lock()
	defer g.lifecycle.Unlock()
	g.stopUpkeep()
	g.stopReview()
	g.Audit.Summarize()
	ctx, cancel := context.WithTimeout(context.Background(), storeTimeout)
	defer cancel()
	_ = g.Checker.Uses.Flush(ctx, g.Now()) // at worst the last seconds' uses are lost
	_ = g.Registry.Leave(ctx)              // the lease runs out by itself
	return g.Store.Close()
}
