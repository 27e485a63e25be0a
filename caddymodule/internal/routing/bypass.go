// Package routing follows requests through Caddy's provisioned routes, in two ways.
//
// Walk finds bypasses: routes that reach a guarded upstream without passing its guard. It
// runs no handler or matcher. It starts with one class of all requests, and splits that
// at each matcher into the requests that match and those that do not.
//
// Follow takes one request through the real matchers, for `explain`.
package routing

import (
	"cmp"
	"maps"
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse/gatehouse/verifiers"
)

// A Policy is what the walk needs to know of a guard.
type Policy struct {
	// Answers means that the guard answers requests itself, and calls no next handler.
	Answers bool
	// Roles means that it has a require rule, and Open that it lets everybody through.
	Roles, Open bool
}

// A PolicyFunc tells guards from other handlers.
type PolicyFunc func(caddyhttp.MiddlewareHandler) (policy Policy, isGuard bool)

// A Report is what a walk found, in an order that depends on the config alone.
type Report struct {
	Findings []verifiers.Finding
	// Guards has the guards of each server that has any.
	Guards     map[*caddyhttp.Server][]caddyhttp.MiddlewareHandler
	Directives []Directive
	Stops      []Stop
	// Placeholders has the names of those that `map` handlers define.
	Placeholders []string
}

// A Stop is a handler that sees requests with the headers that a guard gave them.
type Stop struct {
	Guard, Handler caddyhttp.MiddlewareHandler
	// Route says where Handler is.
	Route string
	// Early means that Caddy provisions Handler before Guard.
	Early bool
	// Loops means that Handler proxies to a server of this config.
	Loops bool
}

// Walk inspects an app whose handlers are provisioned.
func Walk(app *caddyhttp.App, policy PolicyFunc) Report {
	var servers []*caddyhttp.Server
	for _, name := range slices.Sorted(maps.Keys(app.Servers)) {
		servers = append(servers, app.Servers[name])
	}
	// A first walk without requests only lists the guards. The second needs the list, to
	// know whether a forward_auth asks one of them.
	listing := newWalker(servers, policy, nil)
	listing.walk(nil)
	w := newWalker(servers, policy, listing.guards)
	w.walk([]class{{}})

	report := Report{Findings: w.findings(), Guards: map[*caddyhttp.Server][]caddyhttp.MiddlewareHandler{}, Stops: w.stops}
	report.Directives = w.directives()
	report.Placeholders = w.placeholders
	for _, g := range listing.guards {
		report.Guards[g.at.server] = append(report.Guards[g.at.server], g.handler)
	}
	return report
}

// An arrival is a class of requests at an upstream.
type arrival struct {
	guardState
	proxy    *proxy
	upstream upstream
}

// A cause explains one kind of bypass. It returns an empty detail if a is not of its kind.
// guarded has all the arrivals that a guard protects.
type cause func(a arrival, guarded []arrival) (detail, remedy string)

// causes are in the order of how much they explain.
var causes = []cause{skippedGuard, lateGuard, afterExitedGuard, otherRoute, weakerGuard}

// findings returns at most one finding for each upstream and route, from the first cause
// that applies.
func (w *walker) findings() (findings []verifiers.Finding) {
	var guarded []arrival
	for _, a := range w.arrivals {
		if a.protected {
			guarded = append(guarded, a)
		}
	}
	reported := map[[2]string]bool{}
	for _, cause := range causes {
		for _, a := range w.arrivals {
			key := [2]string{a.upstream.key, a.proxy.at.String()}
			if detail, remedy := cause(a, guarded); detail != "" && !reported[key] {
				reported[key] = true
				findings = append(findings, verifiers.Finding{
					Subject: "upstream " + a.upstream.name,
					Status:  verifiers.Warning,
					Detail:  detail,
					Remedy:  remedy,
				})
			}
		}
	}
	findings = append(findings, w.unguardedTargets...)
	slices.SortStableFunc(findings, func(a, b verifiers.Finding) int { return cmp.Compare(a.Subject, b.Subject) })
	return findings
}

func (a arrival) unguarded() string { return "is reached with no guard at " + a.proxy.at.String() }

// skippedGuard reports a guard that Caddy skips because of its route's group.
func skippedGuard(a arrival, _ []arrival) (detail, remedy string) {
	if a.guard != nil || a.skipped == nil {
		return "", ""
	}
	return a.unguarded() + ": Caddy skips the guard at " + a.skipped.at.String() + ", since an earlier route has used up the group of its `handle`",
		"move `gatehouse` out of that `handle`, or make the named route a snippet and `import` it"
}

// lateGuard reports a guard that comes after the proxy and guards nothing. If the guard
// does protect something else, the proxy is taken to be public on purpose.
func lateGuard(a arrival, _ []arrival) (detail, remedy string) {
	idle := slices.IndexFunc(a.proxy.laterGuards, func(g *guard) bool { return !g.inUse })
	if a.guard != nil || idle < 0 {
		return "", ""
	}
	return a.unguarded() + ": the guard at " + a.proxy.laterGuards[idle].at.String() + " comes after the proxy", "write `gatehouse` before the proxy, in the same block"
}

// afterExitedGuard reports a proxy in an error or intercept route, which runs after the
// guard has returned.
func afterExitedGuard(a arrival, _ []arrival) (detail, remedy string) {
	if a.guard != nil || a.exitedGuard == nil || !a.wasProtected {
		return "", ""
	}
	return a.unguarded() + ", which runs outside the guard at " + a.exitedGuard.at.String() + ": identity headers can be forged there, and revocation ends no stream",
		a.proxy.at.remedy()
}

// otherRoute reports an unguarded route to an upstream that is guarded elsewhere.
func otherRoute(a arrival, guarded []arrival) (detail, remedy string) {
	if a.guard != nil {
		return "", ""
	}
	remedy = a.proxy.at.remedy()
	// A guard that this very proxy is sometimes behind explains the most.
	for _, g := range guarded {
		if g.proxy == a.proxy && g.upstream == a.upstream {
			return a.unguarded() + ", by requests that miss the guard at " + g.guard.at.String(), remedy
		}
	}
	for _, g := range guarded {
		if g.upstream.key == a.upstream.key {
			return a.unguarded() + ", although it is guarded at " + g.guard.at.String(), remedy
		}
	}
	for _, g := range guarded {
		if a.upstream.mayBe(g.upstream) {
			return a.unguarded() + ", and may stand for " + g.upstream.name + ", which is guarded at " + g.guard.at.String(), remedy
		}
	}
	return "", ""
}

// weakerGuard reports an error or intercept route whose guard lacks the require rules of
// the guard that the request has left.
func weakerGuard(a arrival, _ []arrival) (detail, remedy string) {
	if a.guard == nil || a.exitedRoleGuard == nil {
		return "", ""
	}
	return "is reached at " + a.proxy.at.String() + " without the `require` rules of the guard at " + a.exitedRoleGuard.at.String(),
		"give that block a `gatehouse` with the same rules"
}
