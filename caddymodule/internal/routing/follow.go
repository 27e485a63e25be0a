package routing

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/intercept"
	maphandler "github.com/caddyserver/caddy/v2/modules/caddyhttp/map"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"
)

// A Trail is where one request ends up.
type Trail struct {
	// Route is the place of the handler that answers it, or the last place that it got to.
	Route string
	// Handler is that handler's name, or "" if no handler answers.
	Handler string
	// Upstreams are set if a proxy answers, and Status if Caddy itself answers with a fixed one.
	Upstreams []string
	Status    int
	// Doubts name the handlers on the way whose effect cannot be known without running them.
	Doubts []string
}

// A GuardFunc is given each handler first. For a guard, it says whether the request goes on.
type GuardFunc func(h caddyhttp.MiddlewareHandler, route string, r *http.Request) (isGuard, goesOn bool)

// Follow takes a request through a server's routes as Caddy would. It runs the real matchers,
// and those of Caddy's handlers that only change a request. It runs no other handler, so nothing
// is sent or served. The request must come from caddyhttp.PrepareRequest, with w.
func Follow(server *caddyhttp.Server, w http.ResponseWriter, r *http.Request, guard GuardFunc) Trail {
	f := &follower{server: server, w: w, r: r, guard: guard, usedGroups: map[string]bool{}}
	top := place{server: server}
	f.trail.Route = top.String()
	f.routes(server.Routes, top)
	if f.err != nil {
		f.followError(top)
	}
	return f.trail
}

type follower struct {
	server *caddyhttp.Server
	w      http.ResponseWriter
	r      *http.Request
	guard  GuardFunc

	usedGroups map[string]bool
	trail      Trail
	// err is what a matcher or an `error` handler has raised.
	err error
}

// routes reports whether the request goes on to whatever follows the list.
func (f *follower) routes(list caddyhttp.RouteList, at place) (goesOn bool) {
	for _, route := range list {
		if f.usedGroups[route.Group] {
			continue
		}
		matches, err := route.MatcherSets.AnyMatchWithError(f.r)
		if err != nil {
			f.err = err
			return false
		}
		if !matches {
			continue
		}
		if route.Group != "" {
			f.usedGroups[route.Group] = true
		}
		inside := at.under(route.MatcherSets)
		for _, handler := range route.Handlers {
			f.trail.Route = inside.String()
			if !f.handler(handler, inside) {
				return false
			}
		}
		if route.Terminal {
			return false
		}
	}
	return true
}

// followError does what the server does with an error.
func (f *follower) followError(top place) {
	status := http.StatusInternalServerError
	if raised, ok := errors.AsType[caddyhttp.HandlerError](f.err); ok && raised.StatusCode != 0 {
		status = raised.StatusCode
	}
	f.trail.Handler, f.trail.Status = "error", status
	if !f.hasErrorRoutes() {
		return
	}
	original := f.r.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request)
	f.r.Method = original.Method
	f.r.RequestURI = original.RequestURI
	*f.r.URL = *original.URL
	f.r = f.server.Errors.WithError(f.r, f.err)
	f.routes(f.server.Errors.Routes, top.in(errorsStep))
}

func (f *follower) hasErrorRoutes() bool {
	return f.server.Errors != nil && len(f.server.Errors.Routes) > 0
}

// harmless has those of Caddy's handlers that pass every request on as it is.
var harmless = []string{"copy_response_headers", "encode", "log_append", "push", "request_body", "templates", "timeouts", "tracing"}

// maxInvocations ends the trail through a named route that invokes itself.
const maxInvocations = 64

func (f *follower) handler(handler caddyhttp.MiddlewareHandler, at place) (goesOn bool) {
	name := caddy.GetModuleName(handler)
	if isGuard, goesOn := f.guard(handler, at.String(), f.r); isGuard {
		if !goesOn {
			f.end(name, 0)
		}
		return goesOn
	}
	switch h := handler.(type) {
	case *caddyhttp.Subroute:
		if h.Errors != nil {
			f.doubt(at, "the error routes of a subroute may take over")
		}
		return f.routes(h.Routes, at)
	case *caddyhttp.Invoke:
		route := f.server.NamedRoutes[h.Name]
		if route == nil || len(at.steps) > maxInvocations {
			f.err = fmt.Errorf("the named route %s is missing or never ends", h.Name)
			return false
		}
		return f.routes(caddyhttp.RouteList{*route}, at.in(namedStep+h.Name))
	case *rewrite.Rewrite:
		h.Rewrite(f.r, f.replacer())
		return true
	case *headers.Handler, *caddyhttp.VarsMiddleware, *maphandler.Handler:
		f.err = h.ServeHTTP(f.w, f.r, caddyhttp.HandlerFunc(func(http.ResponseWriter, *http.Request) error { return nil }))
		return f.err == nil
	case *intercept.Intercept:
		f.doubt(at, "`intercept` may replace the reply, even a refusal")
		return true
	case *reverseproxy.Handler:
		return f.proxy(h, at)
	case *caddyhttp.StaticResponse:
		return f.respond(h)
	case *caddyhttp.StaticError:
		f.err = h.ServeHTTP(f.w, f.r, nil)
		return false
	case *fileserver.FileServer:
		if h.PassThru || f.hasErrorRoutes() {
			f.doubt(at, "`file_server` hands on a request for a file that it lacks")
		}
		f.end(name, http.StatusOK)
		return false
	}
	if name == "metrics" {
		f.end(name, http.StatusOK)
		return false
	}
	if !slices.Contains(harmless, name) {
		f.doubt(at, "the handler `"+name+"` may answer or change the request; it is taken to pass it on")
	}
	return true
}

func (f *follower) proxy(h *reverseproxy.Handler, at place) (goesOn bool) {
	var names []string
	for _, u := range upstreamsOf(h) {
		names = append(names, u.name)
	}
	if isForwardAuth(h) {
		f.doubt(at, "`forward_auth` asks "+abbreviate(names)+", which is taken to say yes")
		return true
	}
	f.end("reverse_proxy", 0)
	f.trail.Upstreams = names
	return false
}

func (f *follower) respond(h *caddyhttp.StaticResponse) (goesOn bool) {
	status, err := strconv.Atoi(f.replacer().ReplaceAll(h.StatusCode.String(), ""))
	switch {
	case h.Abort:
		f.end("abort", http.StatusServiceUnavailable)
	case status == http.StatusEarlyHints:
		return true
	case err == nil:
		f.end("respond", status)
	case f.err != nil:
		f.end("respond", f.trail.Status) // an error route keeps the error's status
	default:
		f.end("respond", http.StatusOK)
	}
	return false
}

func (f *follower) end(handler string, status int) { f.trail.Handler, f.trail.Status = handler, status }

func (f *follower) doubt(at place, text string) {
	f.trail.Doubts = append(f.trail.Doubts, "at "+at.String()+", "+text)
}

func (f *follower) replacer() *caddy.Replacer {
	return f.r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
}
