// Package routing follows requests through Caddy's provisioned routes. Walk follows all at once,
// in classes, to find the routes that reach a guarded upstream and miss the guard; it runs no
// handler or matcher. Follow takes one request through the real matchers, for `explain`.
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
	// Answers means that it calls no next handler.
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
	// A walk without requests lists the guards, which a forward_auth may ask.
	census := newWalker(servers, policy, nil)
	census.walk(nil)
	w := newWalker(servers, policy, census.guards)
	w.walk([]class{{}})

	report := Report{Findings: w.findings(), Guards: map[*caddyhttp.Server][]caddyhttp.MiddlewareHandler{}, Stops: w.stops}
	report.Directives, report.Placeholders = w.directives(), w.placeholders
	for _, g := range census.guards {
		report.Guards[g.at.server] = append(report.Guards[g.at.server], g.handler)
	}
	return report
}

// An arrival is a class of requests at an upstream.
type arrival struct {
	standing
	proxy    *proxy
	upstream upstream
}

// findings gives one finding for an upstream and a route: that of the first cause
// that applies.
func (w *walker) findings() (findings []verifiers.Finding) {
	var guarded []arrival
	for _, a := range w.arrivals {
		if a.protected {
			guarded = append(guarded, a)
		}
	}
	reported := map[[2]string]bool{}
	for _, cause := range []func(arrival, []arrival) (detail, remedy string){skippedGuard, lateGuard, outrunGuard, otherRoute, weakerGuard} {
		for _, a := range w.arrivals {
			key := [2]string{a.upstream.key, a.proxy.at.String()}
			if detail, remedy := cause(a, guarded); detail != "" && !reported[key] {
				reported[key] = true
				findings = append(findings, verifiers.Finding{Subject: "upstream " + a.upstream.name, Status: verifiers.Warning, Detail: detail, Remedy: remedy})
			}
		}
	}
	findings = append(findings, w.unguardedTargets...)
	slices.SortStableFunc(findings, func(a, b verifiers.Finding) int { return cmp.Compare(a.Subject, b.Subject) })
	return findings
}

func (a arrival) unguarded() string { return "is reached with no guard at " + a.proxy.at.String() }

func skippedGuard(a arrival, _ []arrival) (detail, remedy string) {
	if a.guard != nil || a.skipped == nil {
		return "", ""
	}
	return a.unguarded() + ": Caddy skips the guard at " + a.skipped.at.String() + ", since an earlier route has used up the group of its `handle`",
		"move `gatehouse` out of that `handle`, or make the named route a snippet and `import` it"
}

// lateGuard spares a proxy that stands before a guard with other work to do, which
// is how a route leaves one upstream open on purpose.
func lateGuard(a arrival, _ []arrival) (detail, remedy string) {
	idle := slices.IndexFunc(a.proxy.before, func(g *guard) bool { return !g.busy })
	if a.guard != nil || idle < 0 {
		return "", ""
	}
	return a.unguarded() + ": the guard at " + a.proxy.before[idle].at.String() + " comes after the proxy", "write `gatehouse` before the proxy, in the same block"
}

func outrunGuard(a arrival, _ []arrival) (detail, remedy string) {
	if a.guard != nil || a.outrun == nil || !a.wasProtected {
		return "", ""
	}
	return a.unguarded() + ", which runs outside the guard at " + a.outrun.at.String() + ": identity headers can be forged there, and revocation ends no stream",
		a.proxy.at.remedy()
}

func otherRoute(a arrival, guarded []arrival) (detail, remedy string) {
	if a.guard != nil {
		return "", ""
	}
	// A guard that this very proxy is sometimes behind explains the most.
	i := slices.IndexFunc(guarded, func(g arrival) bool { return g.proxy == a.proxy && g.upstream == a.upstream })
	if i >= 0 {
		return a.unguarded() + ", by requests that miss the guard at " + guarded[i].guard.at.String(), a.proxy.at.remedy()
	}
	if i = slices.IndexFunc(guarded, func(g arrival) bool { return g.upstream.key == a.upstream.key }); i >= 0 {
		return a.unguarded() + ", although it is guarded at " + guarded[i].guard.at.String(), a.proxy.at.remedy()
	}
	if i = slices.IndexFunc(guarded, func(g arrival) bool { return a.upstream.mayBe(g.upstream) }); i >= 0 {
		return a.unguarded() + ", and may stand for " + guarded[i].upstream.name + ", which is guarded at " + guarded[i].guard.at.String(), a.proxy.at.remedy()
	}
	return "", ""
}

func weakerGuard(a arrival, _ []arrival) (detail, remedy string) {
	if a.guard == nil || a.owed == nil {
		return "", ""
	}
	return "is reached at " + a.proxy.at.String() + " without the `require` rules of the guard at " + a.owed.at.String(),
		"give that block a `gatehouse` with the same rules"
}
