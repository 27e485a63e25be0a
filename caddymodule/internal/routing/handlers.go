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
	"authentication":        otherPart,
	"map":                   otherPart,
	"tracing":               otherPart,
	"vars":                  otherPart,
	"copy_response_headers": 0,
	"encode":                0,
	"log_append":            0,
	"push":                  0,
	"request_body":          0,
	"templates":             0,
	"timeouts":              0,
}

// A proxy is a reverse_proxy at one place.
type proxy struct {
	at place
	// laterGuards has the guards that its requests would meet if it passed them on.
	laterGuards []*guard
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
		passed := w.routes(h.Routes, at, w.addFallback(classes, at.in(errorsStep), h.Errors.Routes))
		// Unlike a server's, these error routes go on to the handlers that follow.
		return union(passed, w.routes(h.Errors.Routes, at.in(errorsStep), forget(classes, allButHost)))
	case *caddyhttp.Invoke:
		return w.invoke(h.Name, at, classes)
	case *intercept.Intercept:
		var lists []caddyhttp.RouteList
		for _, response := range h.HandleResponse {
			lists = append(lists, response.Routes)
			w.routes(response.Routes, at.in(interceptStep), forget(classes, allButHost))
		}
		return w.addFallback(classes, at.in(interceptStep), lists...)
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
	}
	if slices.Contains([]string{"static_response", "error", "copy_response", "metrics"}, name) {
		return w.serve(classes, false)
	}
	// A plugin may answer, or change anything and pass the request on.
	return forget(w.serve(classes, true), allButHost)
}

// serve notes that a handler may answer the classes, and returns those that go on.
func (w *walker) serve(classes []class, passesOn bool) (passed []class) {
	w.sendToFallbacks(classes)
	for _, c := range classes {
		if c.guard != nil {
			c.guard.inUse = true
		}
		if passesOn || c.answeredBy != nil {
			passed = append(passed, c)
		}
	}
	return passed
}

// proxy records the classes' arrival at a reverse_proxy's upstreams, and returns those
// that go on. A forward_auth to Gatehouse counts as a guard instead.
func (w *walker) proxy(h *reverseproxy.Handler, at place, classes []class) []class {
	passed := w.serve(classes, false)
	upstreams := upstreamsOf(h)
	live := slices.DeleteFunc(slices.Clone(classes), func(c class) bool { return c.answeredBy != nil })
	asks := w.asksGuard(h, upstreams)
	if asks {
		passed = nil
		w.noteUnguardedTargets(at, upstreams)
	} else {
		p := &proxy{at: at}
		first := len(w.arrivals)
		for _, c := range live {
			for _, u := range upstreams {
				a := arrival{guardState: c.guardState, proxy: p, upstream: u}
				if !slices.Contains(w.arrivals[first:], a) {
					w.arrivals = append(w.arrivals, a)
				}
			}
			if c.guard == nil {
				passed = append(passed, class{guardState: guardState{answeredBy: p}, conditions: c.conditions, groups: c.groups})
			}
		}
	}
	for _, response := range h.HandleResponse {
		entering := live
		if asks && isSuccess(response.Match) {
			entering = w.guard(&guard{handler: h, at: at.in("forward_auth"), remote: true}, classes)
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
	if slices.ContainsFunc(h.HandleResponse[success].Routes, copiesIdentity) {
		return true
	}
	return slices.ContainsFunc(w.allGuards, func(g *guard) bool {
		return !g.remote && slices.ContainsFunc(upstreams, func(u upstream) bool { return u.servedBy(g.at.server, g.at.hosts) })
	})
}

// noteUnguardedTargets warns of a forward_auth that is meant for Gatehouse, but asks a
// server of this config which has no guard.
func (w *walker) noteUnguardedTargets(at place, upstreams []upstream) {
	for _, u := range upstreams {
		isOurs := w.isOwnServer(u)
		hasGuard := slices.ContainsFunc(w.allGuards, func(g *guard) bool {
			return !g.remote && u.servedBy(g.at.server, w.sites[g.at.server])
		})
		if isOurs && !hasGuard {
			w.unguardedTargets = append(w.unguardedTargets, verifiers.Finding{
				Subject: "upstream " + u.name,
				Status:  verifiers.Warning,
				Detail:  "is asked by the forward_auth at " + at.String() + ", but has no guard, so its 200 lets anybody through",
				Remedy:  "give that site `gatehouse { forward_auth }`, or correct the port",
			})
		}
	}
}

// isOwnServer reports whether an upstream is a server of this config.
func (w *walker) isOwnServer(u upstream) bool {
	return slices.ContainsFunc(w.servers, func(server *caddyhttp.Server) bool { return u.servedBy(server, w.sites[server]) })
}

// isForwardAuth reports whether h is what Caddy makes of its forward_auth directive.
func isForwardAuth(h *reverseproxy.Handler) bool {
	namesRequest := h.Headers != nil && h.Headers.Request != nil && h.Headers.Request.Set.Get("X-Forwarded-Uri") != ""
	return namesRequest && slices.ContainsFunc(h.HandleResponse, handlesSuccess)
}

func handlesSuccess(response caddyhttp.ResponseHandler) bool { return isSuccess(response.Match) }

// isSuccess reports whether a matcher takes only 2xx replies. Caddy writes 2xx as 2.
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
	edits := h.StripPathPrefix != "" || h.StripPathSuffix != "" || len(h.URISubstring) > 0 || len(h.PathRegexp) > 0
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
		classes = mapClasses(classes, func(c *class) { c.rewritten = true })
	}
	if !edits && isFixedPath(target) {
		path := w.matchers.of(&caddyhttp.MatchPath{strings.ToLower(target)})
		classes = restrict(classes, condition{path, true})
	}
	return union(classes)
}

// isFixedPath reports whether a rewrite's target is one clean path, with no placeholder.
func isFixedPath(target string) bool {
	_, variable := pathStem(target)
	isPath := strings.HasPrefix(target, "/") && !strings.Contains(target, "#")
	return variable == "" && isPath && caddyhttp.CleanPath(target, true) == target
}

// changedBy returns the parts of a request that header operations may change.
func changedBy(ops *headers.HeaderOps) part {
	if ops == nil {
		return 0
	}
	names := slices.Concat(ops.Delete, slices.Collect(maps.Keys(ops.Set)), slices.Collect(maps.Keys(ops.Add)), slices.Collect(maps.Keys(ops.Replace)))
	mayBeHost := func(name string) bool {
		return http.CanonicalHeaderKey(name) == "Host" || name == "*" || strings.Contains(name, "{")
	}
	if slices.ContainsFunc(names, mayBeHost) {
		return hostPart | otherPart
	}
	return otherPart
}

// noteStops records a Stop for each guard whose headers h gets to see.
func (w *walker) noteStops(h caddyhttp.MiddlewareHandler, at place, classes []class) {
	var noted []*guard
	for _, c := range classes {
		// An inner guard's headers outlast it.
		g := cmp.Or(c.exitedGuard, c.guard)
		if g == nil || g.remote || slices.Contains(noted, g) {
			continue
		}
		noted = append(noted, g)
		stop := Stop{Guard: g.handler, Handler: h, Route: at.String()}
		// Named routes are provisioned last, in any order, and an intercept before what it wraps.
		inIntercept := c.exitedGuard != nil && slices.Contains(at.steps, interceptStep)
		stop.Early = g.at.named() || inIntercept
		if proxy, ok := h.(*reverseproxy.Handler); ok {
			stop.Loops = slices.ContainsFunc(upstreamsOf(proxy), w.isOwnServer)
		}
		w.stops = append(w.stops, stop)
	}
}
