// Package caddymodule joins Gatehouse to Caddy: the app, the HTTP handler, their
// Caddyfile syntax, the stores, and the admin API. Importing it registers the
// commands too.
package caddymodule

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyevents"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/certmagic"
	"go.uber.org/zap"

	"github.com/gatehouse/gatehouse/caddymodule/internal/routing"
	"github.com/gatehouse/gatehouse/internal/assertion"
	"github.com/gatehouse/gatehouse/internal/audit"
	"github.com/gatehouse/gatehouse/internal/backend"
	"github.com/gatehouse/gatehouse/internal/gateway"
	"github.com/gatehouse/gatehouse/internal/metrics"
	"github.com/gatehouse/gatehouse/verifiers"
)

func init() {
	caddy.RegisterModule(new(App))
}

const (
	appID = "gatehouse"
	// startWait is how long a request waits for the app. Apps start in any order.
	startWait = 5 * time.Second
)

var errNotStarted = errors.New("the gatehouse app has not started")

// App holds Gatehouse's accounts, its authentication methods, and its store. All of it
// is optional. Secrets and paths may be {env.*} or {file.*} placeholders.
type App struct {
	// Where tokens and stored accounts are kept. Default: the bolt store.
	StoreRaw json.RawMessage `json:"store,omitempty" caddy:"namespace=gatehouse.stores inline_key=module"`

	// How long a new token works. Default: 8h.
	TokenLifetime caddy.Duration `json:"token_lifetime,omitempty"`

	// If false, technicians sign in only by SSO or Windows authentication.
	PasswordLogin *bool `json:"password_login,omitempty"`

	// Throttling and size limits.
	Limits *Limits `json:"limits,omitempty"`

	// The accounts of people. Commands cannot change them.
	Technicians []Technician `json:"technicians,omitempty"`

	// The accounts of programs. Commands cannot change them.
	Applications []Application `json:"applications,omitempty"`

	// The OpenID Connect providers whose ID tokens are exchanged for tokens.
	SSO []SSO `json:"sso,omitempty"`

	// The LDAP directories and Kerberos realms.
	Domains []Domain `json:"domains,omitempty"`

	store   StoreModule
	storage certmagic.Storage
	config  *gateway.Config
	ctx     caddy.Context
	// The handlers add to these as they are provisioned.
	relays      bool
	warnings    []verifiers.Finding
	credentials map[string]*backend.Credential
	backstops   map[*caddyhttp.Server]*backstop
	proxiesSeen sync.Once
	// directives has the config's handlers, once Start has inspected the routes.
	directives []routing.Directive
	// shared is set, and started closed, by Start.
	shared  atomic.Pointer[sharedGateway]
	started chan struct{}
}

// CaddyModule returns the Caddy module information.
func (*App) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: appID, New: func() caddy.Module { return new(App) }}
}

// Provision checks the config. It opens no store, so that `caddy validate` works
// beside a running server.
func (app *App) Provision(ctx caddy.Context) error {
	app.started = make(chan struct{})
	app.storage = ctx.Storage()
	app.ctx = ctx
	app.credentials = map[string]*backend.Credential{}
	app.backstops = map[*caddyhttp.Server]*backstop{}
	if err := app.provisionStore(ctx); err != nil {
		return fmt.Errorf("store: %w", err)
	}
	loaded, err := ctx.App("events")
	if err != nil {
		return err
	}
	events := loaded.(*caddyevents.App)
	if err := events.On("started", startedHandler{app}); err != nil {
		return err
	}
	app.config = &gateway.Config{
		Keys:   assertion.NewKeys(app.storage, time.Now),
		Logger: ctx.Logger(),
		Tracer: app.trace,
		Audit: audit.Sink{Logger: ctx.Logger().Named("audit"), Emit: func(record audit.Record) {
			if name := string(record.Event); events.ShouldEmit(name) {
				data := map[string]any{}
				record.Fields(func(name, value string) { data[name] = value })
				events.Emit(ctx, name, data)
			}
		}},
	}
	if err := app.build(); err != nil {
		return err
	}
	registry := ctx.GetMetricsRegistry()
	if err := metrics.Register(registry); err != nil {
		return err
	}
	return registry.Register(&gateway.Collector{Gateway: app.startedGateway})
}

func (app *App) provisionStore(ctx caddy.Context) error {
	if app.StoreRaw == nil {
		app.StoreRaw = json.RawMessage(`{"module": "bolt"}`)
	}
	loaded, err := ctx.LoadModule(app, "StoreRaw")
	if err != nil {
		return err
	}
	var ok bool
	app.store, ok = loaded.(StoreModule)
	if !ok {
		return fmt.Errorf("%T is not a caddymodule.StoreModule", loaded)
	}
	return nil
}

// Start opens the store, or joins the config that has it open.
func (app *App) Start() error {
	app.inspect()
	if err := app.ctx.GetMetricsRegistry().Register(newRuleCollector(app.directives)); err != nil {
		return err
	}
	app.config.Checks = append(app.config.Checks, func(context.Context) []verifiers.Finding { return app.warnings })
	shared, err := joinGateway(app.store)
	if err != nil {
		return err
	}
	app.shared.Store(shared)
	app.config.SignIn.NameKey, err = loadNameKey(app.storage)
	if err != nil {
		app.config.SignIn.NameKey = []byte(processKey)
		app.config.Logger.Warn("cannot keep a key in Caddy's storage, so each gateway counts failed sign-ins for unknown names separately", zap.Error(err))
	}
	if vet := vetStore.Load(); vet != nil {
		if err := (*vet)(shared.Gateway); err != nil {
			return err
		}
	}
	if err := shared.propose(app.config); err != nil {
		return err
	}
	close(app.started)
	return nil
}

// inspect warns of the problems that show only once every handler is provisioned.
func (app *App) inspect() {
	for _, finding := range app.inspectServers(app.ctx) {
		app.warn(finding)
	}
	for _, t := range app.Technicians {
		canSignIn := t.PasswordHash != "" || t.Email != "" || t.Login != "" || app.relays
		if !canSignIn && !t.Disabled {
			app.warn(verifiers.Finding{
				Subject: "technician " + t.Name,
				Detail:  "it has no way to sign in",
				Remedy:  "give it a password_hash, an email or a login, or add a relay",
			})
		}
	}
}

// warn logs a warning about the config once, and keeps it for `check`.
func (app *App) warn(finding verifiers.Finding) {
	finding.Status = verifiers.Warning
	if !slices.Contains(app.warnings, finding) {
		app.warnings = append(app.warnings, finding)
		app.config.Logger.Warn(finding.Detail+"; "+finding.Remedy, zap.String("subject", finding.Subject))
	}
}

// Stop retires this config. If a new one has started, that one takes effect now.
func (app *App) Stop() error {
	app.shared.Load().retire(app.config)
	return nil
}

// Cleanup releases the store. Caddy calls it after every app has stopped, so the store
// outlasts the servers.
func (app *App) Cleanup() error {
	// `caddy validate` starts nothing, so this is its only call after provisioning.
	if app.config != nil && strings.Contains(fmt.Sprint(context.Cause(app.ctx)), "validation complete") {
		app.inspect()
	}
	if app.config != nil && app.config.SignIn != nil {
		closeDomains(app.config.SignIn.Domains)
	}
	if shared := app.shared.Load(); shared != nil {
		return shared.leave(app.config)
	}
	return nil
}

type startedHandler struct{ app *App }

func (h startedHandler) Handle(context.Context, caddy.Event) error {
	if shared := h.app.shared.Load(); shared != nil {
		shared.adoptFirst()
	}
	return nil
}

// startedGateway returns nil until the app can serve.
func (app *App) startedGateway() *gateway.Gateway {
	if shared := app.shared.Load(); shared != nil && shared.configured.Load() {
		return shared.Gateway
	}
	return nil
}

// gateway waits briefly until the app can serve.
func (app *App) gateway(ctx context.Context) (*gateway.Gateway, error) {
	if g := app.startedGateway(); g != nil {
		return g, nil
	}
	ctx, cancel := context.WithTimeout(ctx, startWait)
	defer cancel()
	select {
	case <-app.started:
	case <-ctx.Done():
		return nil, errNotStarted
	}
	select {
	case <-app.shared.Load().ready:
		return app.shared.Load().Gateway, nil
	case <-ctx.Done():
		return nil, errNotStarted
	}
}

// Interface guards
var (
	_ caddy.App          = (*App)(nil)
	_ caddy.Provisioner  = (*App)(nil)
	_ caddy.CleanerUpper = (*App)(nil)
)
