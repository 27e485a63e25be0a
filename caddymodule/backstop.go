package caddymodule

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"github.com/gatehouse/gatehouse/internal/guard"
	"github.com/gatehouse/gatehouse/internal/guard/reading"
	"github.com/gatehouse/gatehouse/verifiers"
)

// A backstop stands before all routes of a server that has a forward_auth guard. A proxy
// takes any 2xx for a yes, and Caddy answers 200 to a request that matches no route. So
// the backstop refuses each auth request that reaches no such guard. A guard without
// forward_auth does not count: it judges the auth request's own path, by other rules.
type backstop struct {
	server *caddyhttp.Server
	// routes are the server's own.
	routes caddyhttp.RouteList
	// installed is false if Caddy had compiled those before the guard was provisioned.
	installed bool

	logger   *zap.Logger
	logTimes rate.Sometimes
	// lastMissed describes the latest auth request that reached no guard.
	lastMissed atomic.Pointer[string]
}

// reachedVar is the request's variable for its *backstopWriter.
const reachedVar = "gatehouse.backstop"

const missedGuardRemedy = "write the site as `http://:PORT`, with `gatehouse` outside any `handle` or matcher"

// installBackstop is called for each forward_auth guard, while Caddy provisions it.
func (app *App) installBackstop(ctx caddy.Context, server *caddyhttp.Server) error {
	if app.backstops[server] != nil {
		return nil
	}
	b := &backstop{server: server, routes: server.Routes, logger: ctx.Logger(), logTimes: rate.Sometimes{Interval: time.Minute}}
	app.backstops[server] = b
	app.config.Checks = append(app.config.Checks, b.check)
	if !beingProvisioned(server.Routes) {
		return nil
	}

	// Caddy goes on provisioning the list that it started with, which is b.routes, and
	// then compiles whatever the server's field holds.
	all := caddyhttp.Route{Handlers: []caddyhttp.MiddlewareHandler{b, &lazyRoutes{routes: b.routes}}}
	if err := all.ProvisionHandlers(ctx, nil); err != nil {
		return err
	}
	server.Routes = caddyhttp.RouteList{all}
	if server.Errors != nil && len(server.Errors.Routes) > 0 {
		// Caddy sends some requests straight there, such as one with a bad Host.
		first := caddyhttp.Route{Handlers: []caddyhttp.MiddlewareHandler{b}}
		server.Errors.Routes = slices.Insert(server.Errors.Routes, 0, first)
	}
	b.installed = true
	return nil
}

// restoreRoutes gives the server its own routes back, for whoever inspects them. Caddy
// has compiled the backstop into the server by then.
func (b *backstop) restoreRoutes() {
	b.server.Routes = b.routes
	if b.server.Errors != nil {
		b.server.Errors.Routes = slices.DeleteFunc(b.server.Errors.Routes, func(route caddyhttp.Route) bool {
			return len(route.Handlers) == 1 && route.Handlers[0] == caddyhttp.MiddlewareHandler(b)
		})
	}
}

// ownRoutes returns a server's routes, even while a backstop stands in their place.
func (app *App) ownRoutes(server *caddyhttp.Server) caddyhttp.RouteList {
	if b := app.backstops[server]; b != nil {
		return b.routes
	}
	return server.Routes
}

// beingProvisioned reports whether Caddy has yet to finish with the handlers of a list.
// It clears the JSON of each route that it has loaded.
func beingProvisioned(routes caddyhttp.RouteList) bool {
	return slices.ContainsFunc(routes, func(route caddyhttp.Route) bool { return len(route.HandlersRaw) > 0 })
}

// lazyRoutes compiles routes at the first request, when all of them are provisioned.
type lazyRoutes struct {
	routes  caddyhttp.RouteList
	compile sync.Once
	chain   caddyhttp.Handler
}

func (l *lazyRoutes) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	l.compile.Do(func() { l.chain = l.routes.Compile(next) }) // next is always Caddy's empty handler
	return l.chain.ServeHTTP(w, r)
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (b *backstop) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	writer := &backstopWriter{ResponseWriter: w, authRequest: reading.NamesTargetAndMethod(r)}
	if earlier, isErrorRoute := caddyhttp.GetVar(r.Context(), reachedVar).(*backstopWriter); isErrorRoute {
		writer.reachedGuard, writer.refused = earlier.reachedGuard, earlier.refused
	}
	caddyhttp.SetVar(r.Context(), reachedVar, writer)
	host, path := r.Host, r.URL.EscapedPath()
	err := next.ServeHTTP(writer, r)

	// Caddy answers 200 where the handlers neither write nor fail.
	leftEmpty := err == nil && !writer.started
	switch {
	case writer.refused && (writer.withheld || leftEmpty):
		clear(w.Header())
		guard.RefuseUnanswered(w, r, "A handler such as `intercept` turned the guard's refusal into a 2xx, which a proxy takes for a yes. Have it keep the status.")
		return nil
	case writer.reachedGuard:
		return err
	case writer.authRequest && (writer.withheld || !writer.started):
		b.noteMissed(host, path)
		clear(w.Header())
		guard.RefuseUnanswered(w, r, "The auth request reached no guard. Run `caddy gatehouse check` on the gateway.")
		return nil
	case leftEmpty:
		// Envoy asks without naming headers, so Caddy's empty 200 goes to nobody.
		w.WriteHeader(http.StatusNotFound)
	}
	return err
}

// noteGuardReached lets a forward_auth guard's reply pass its server's backstop, if any.
func noteGuardReached(vars map[string]any) {
	if writer, ok := vars[reachedVar].(*backstopWriter); ok {
		writer.reachedGuard = true
	}
}

// noteRefused keeps the handlers around a forward_auth guard from making a yes of its refusal.
func noteRefused(vars map[string]any) {
	if writer, ok := vars[reachedVar].(*backstopWriter); ok {
		writer.refused = true
	}
}

func (b *backstop) noteMissed(host, path string) {
	missed := fmt.Sprintf("an auth request with the Host %.100q and the path %.100q reached no guard, and was refused", host, path)
	b.lastMissed.Store(&missed)
	b.logTimes.Do(func() { b.logger.Warn(missed+"; "+missedGuardRemedy, zap.String("subject", serverSubject(b.server))) })
}

func (b *backstop) check(context.Context) []verifiers.Finding {
	missed := b.lastMissed.Load()
	if missed == nil {
		return nil
	}
	return []verifiers.Finding{warning(serverSubject(b.server), *missed, missedGuardRemedy)}
}

// findings warns of a backstop that came too late to be installed.
func (b *backstop) findings() []verifiers.Finding {
	if b.installed {
		return nil
	}
	return []verifiers.Finding{warning(serverSubject(b.server),
		"its forward_auth guard is in a named route or an error route, so an auth request that misses the guard may get a 200, which a proxy takes for a yes",
		"write `gatehouse` directly in the site, or make the named route a snippet and `import` it")}
}

// A backstopWriter withholds a 2xx that answers an auth request, unless it is a guard's own.
type backstopWriter struct {
	http.ResponseWriter
	authRequest, reachedGuard, refused bool
	started, withheld                  bool
}

// start notes the reply's status, and reports whether the reply may be sent.
func (w *backstopWriter) start(status int) bool {
	if !w.started {
		w.started = true
		missedGuard := w.authRequest && !w.reachedGuard
		w.withheld = (missedGuard || w.refused) && status < http.StatusMultipleChoices
	}
	return !w.withheld
}

func (w *backstopWriter) WriteHeader(status int) {
	interim := status < http.StatusOK && status != http.StatusSwitchingProtocols
	if interim || w.start(status) {
		w.ResponseWriter.WriteHeader(status)
	}
}

func (w *backstopWriter) Write(data []byte) (int, error) {
	if !w.start(http.StatusOK) {
		return len(data), nil
	}
	return w.ResponseWriter.Write(data)
}

func (w *backstopWriter) FlushError() error {
	if !w.start(http.StatusOK) {
		return nil
	}
	return http.NewResponseController(w.ResponseWriter).Flush()
}

func (w *backstopWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
