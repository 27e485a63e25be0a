package routing

import (
	"cmp"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/intercept"
	maphandler "github.com/caddyserver/caddy/v2/modules/caddyhttp/map"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"

	"github.com/gatehouse/gatehouse/verifiers"
)

// partsChanged has those of Caddy's handlers that only change a request and pass it on.
var partsChanged = map[string]part{
	"authentication": otherPart, "map": otherPart, "tracing": otherPart, "vars": otherPart,
	"copy_response_headers": 0, "encode": 0, "log_append": 0, "push": 0, "request_body": 0, "templates": 0, "timeouts": 0,
}

// A proxy is a reverse_proxy at one place.
type proxy struct {
	at place
	// before has the guards that its requests would meet if it passed them on.
	before []*guard
}

// handler returns the classes that h passes to the next handler.
func (w *walker) handler(h caddyhttp.MiddlewareHandler, at place, classes []class) []class {
	if policy, ok := w.policy(h); ok {
		return w.guard(&guard{Policy: policy, handler: h, at: at}, classes)
	}
	w.noteStops(h, at, classes)
	switch h := h.(type) {
	case *caddyhttp.Subroute:
		if h.Errors == nil {
			return w.routes(h.Routes, at, classes)
		}
		passed := w.routes(h.Routes, at, w.catch(classes, at.in(errorsStep), h.Errors.Routes))
		// Unlike a server's, these error routes go on to the handlers that follow.
		return union(passed, w.routes(h.Errors.Routes, at.in(errorsStep), forget(classes, allParts&^hostPart)))
	case *caddyhttp.Invoke:
		return w.invoke(h.Name, at, classes)
	case *intercept.Intercept:
		var lists []caddyhttp.RouteList
		for _, response := range h.HandleResponse {
			lists = append(lists, response.Routes)
			w.routes(response.Routes, at.in(interceptStep), forget(classes, allParts&^hostPart))
		}
		return w.catch(classes, at.in(interceptStep), lists...)
	case *reverseproxy.Handler:
		return w.proxy(h, at, classes)
	case *rewrite.Rewrite:
		return w.rewrite(h, classes)
	case *headers.Handler:
		return forget(classes, changedBy(h.Request))
	case *maphandler.Handler:
		w.placeholders = append(w.placeholders, h.Destinations...) // Caddy has taken their braces off
	case *caddyhttp.StaticResponse:
		status := h.StatusCode.String()
		return w.serve(classes, status == "103" || placeholder.MatchString(status))
	case *fileserver.FileServer:
		return w.serve(classes, h.PassThru)
	}
	name := caddy.GetModuleName(h)
	if changed, known := partsChanged[name]; known {
		return forget(classes, changed)
	} else if slices.Contains([]string{"static_response", "error", "copy_response", "metrics"}, name) {
		return w.serve(classes, false)
	}
	// A plugin may answer, or change anything and pass the request on.
	return forget(w.serve(classes, true), allParts&^hostPart)
}

// serve notes that the classes may be answered here.
func (w *walker) serve(classes []class, passesOn bool) (passed []class) {
	w.raise(classes)
	for _, c := range classes {
		if c.guard != nil {
			c.guard.busy = true
		}
		if passesOn || c.answered != nil {
			passed = append(passed, c)
		}
	}
	return passed
}

func (w *walker) proxy(h *reverseproxy.Handler, at place, classes []class) []class {
	passed, upstreams := w.serve(classes, false), upstreamsOf(h)
	live := slices.DeleteFunc(slices.Clone(classes), func(c class) bool { return c.answered != nil })
	asks := w.asksGuard(h, upstreams)
	if asks {
		passed = nil
		w.noteUnguardedTargets(at, upstreams)
	} else {
		p, first := &proxy{at: at}, len(w.arrivals)
		for _, c := range live {
			for _, u := range upstreams {
				if a := (arrival{c.standing, p, u}); !slices.Contains(w.arrivals[first:], a) {
					w.arrivals = append(w.arrivals, a)
				}
			}
			if c.guard == nil {
				passed = append(passed, class{standing{answered: p}, c.facts, c.groups})
			}
		}
	}
	for _, response := range h.HandleResponse {
		entering := live
		if asks && isSuccess(response.Match) {
			entering = w.guard(&guard{handler: h, at: at.in("forward_auth"), asks: true}, classes)
		}
		// These routes go on to the handlers that follow, which is how forward_auth works.
		if response.StatusCode == "" {
			passed = append(passed, w.routes(response.Routes, at.in("handle_response"), forget(entering, otherPart))...)
		}
	}
	return union(passed)
}

// asksGuard reports whether h is a forward_auth to Gatehouse: to a guard of this
// config, or to one elsewhere, which shows in the headers that it copies.
func (w *walker) asksGuard(h *reverseproxy.Handler, upstreams []upstream) bool {
	if !isForwardAuth(h) {
		return false
	}
	success := slices.IndexFunc(h.HandleResponse, handlesSuccess)
	return slices.ContainsFunc(h.HandleResponse[success].Routes, copiesIdentity) || slices.ContainsFunc(w.askable, func(g *guard) bool {
		return !g.asks && slices.ContainsFunc(upstreams, func(u upstream) bool { return u.servedBy(g.at.server, g.at.hosts) })
	})
}

// noteUnguardedTargets warns of a forward_auth that is meant for Gatehouse, but asks a
// server of this config which has no guard.
func (w *walker) noteUnguardedTargets(at place, upstreams []upstream) {
	for _, u := range upstreams {
		isOurs := slices.ContainsFunc(w.servers, func(server *caddyhttp.Server) bool { return u.servedBy(server, w.sites[server]) })
		hasGuard := slices.ContainsFunc(w.askable, func(g *guard) bool { return !g.asks && u.servedBy(g.at.server, w.sites[g.at.server]) })
		if isOurs && !hasGuard {
			w.unguardedTargets = append(w.unguardedTargets, verifiers.Finding{
				Subject: "upstream " + u.name, Status: verifiers.Warning,
				Detail: "is asked by the forward_auth at " + at.String() + ", but has no guard, so its 200 lets anybody through",
				Remedy: "give that site `gatehouse { forward_auth }`, or correct the port",
			})
		}
	}
}

// isForwardAuth reports whether h is what Caddy makes of its forward_auth directive.
func isForwardAuth(h *reverseproxy.Handler) bool {
	namesRequest := h.Headers != nil && h.Headers.Request != nil && h.Headers.Request.Set.Get("X-Forwarded-Uri") != ""
	return namesRequest && slices.ContainsFunc(h.HandleResponse, handlesSuccess)
}

func handlesSuccess(response caddyhttp.ResponseHandler) bool { return isSuccess(response.Match) }

func isSuccess(match *caddyhttp.ResponseMatcher) bool {
	return match != nil && len(match.StatusCode) > 0 &&
		!slices.ContainsFunc(match.StatusCode, func(code int) bool { return code != 2 && code/100 != 2 })
}

func copiesIdentity(route caddyhttp.Route) bool {
	return slices.ContainsFunc(route.Handlers, func(h caddyhttp.MiddlewareHandler) bool {
		if h, ok := h.(*headers.Handler); ok && h.Request != nil {
			for _, values := range h.Request.Set {
				if strings.Contains(strings.Join(values, ""), "{http.reverse_proxy.header.X-Gatehouse-") {
					return true
				}
			}
		}
		return false
	})
}

func (w *walker) rewrite(h *rewrite.Rewrite, classes []class) []class {
	var changed part
	target, _, hasQuery := strings.Cut(h.URI, "?")
	edits := h.StripPathPrefix+h.StripPathSuffix != "" || len(h.URISubstring)+len(h.PathRegexp) > 0
	if h.Method != "" {
		changed |= methodPart
	}
	if target != "" || edits {
		changed |= pathPart
	}
	if hasQuery || h.Query != nil || len(h.URISubstring) > 0 || strings.Contains(target, "{") {
		changed |= queryPart
	}
	classes = forget(classes, changed)
	if changed&pathPart != 0 {
		classes = each(classes, func(c *class) { c.rewritten = true })
	}
	if _, rest := pathStem(target); !edits && rest == "" && strings.HasPrefix(target, "/") && !strings.Contains(target, "#") && caddyhttp.CleanPath(target, true) == target {
		classes = learn(classes, fact{w.tests.of(&caddyhttp.MatchPath{strings.ToLower(target)}), true})
	}
	return union(classes)
}

func changedBy(ops *headers.HeaderOps) part {
	if ops == nil {
		return 0
	}
	names := slices.Concat(ops.Delete, slices.Collect(maps.Keys(ops.Set)), slices.Collect(maps.Keys(ops.Add)), slices.Collect(maps.Keys(ops.Replace)))
	if slices.ContainsFunc(names, func(name string) bool {
		return http.CanonicalHeaderKey(name) == "Host" || name == "*" || strings.Contains(name, "{")
	}) {
		return hostPart | otherPart
	}
	return otherPart
}

func (w *walker) noteStops(h caddyhttp.MiddlewareHandler, at place, classes []class) {
	var noted []*guard
	for _, c := range classes {
		// An inner guard's headers outlast it.
		g := cmp.Or(c.outrun, c.guard)
		if g == nil || g.asks || slices.Contains(noted, g) {
			continue
		}
		noted = append(noted, g)
		stop := Stop{Guard: g.handler, Handler: h, Route: at.String()}
		// Named routes are provisioned last, in any order, and an intercept before what it wraps.
		stop.Early = g.at.named() || c.outrun != nil && slices.Contains(at.steps, interceptStep)
		if proxy, ok := h.(*reverseproxy.Handler); ok {
			stop.Loops = slices.ContainsFunc(upstreamsOf(proxy), func(u upstream) bool {
				return slices.ContainsFunc(w.servers, func(server *caddyhttp.Server) bool { return u.servedBy(server, w.sites[server]) })
			})
		}
		w.stops = append(w.stops, stop)
	}
}
