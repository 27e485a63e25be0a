package routing

import (
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse/gatehouse/verifiers"
)

// A guard is a gatehouse handler, or a forward_auth that asks one, at one place.
type guard struct {
	Policy
	handler caddyhttp.MiddlewareHandler
	at      place
	// remote is set for a forward_auth, whose rules are elsewhere.
	remote bool
	// inUse means that something serves the requests that it lets through.
	inUse bool
	// classes are the requests that come to it.
	classes []class
}

// A fallback is routes that take over after the handlers inside them have returned:
// error routes, and the routes of intercept.
type fallback struct {
	routes []caddyhttp.RouteList
	at     place
	// entry is the requests' state when they entered its scope. They have it again in its routes.
	entry  guardState
	caught []class
}

type walker struct {
	servers []*caddyhttp.Server
	sites   map[*caddyhttp.Server][]string
	policy  PolicyFunc
	// allGuards has all guards of the config, and guards those that were met so far.
	allGuards, guards []*guard

	matchers  matcherCache
	lists     int
	fallbacks []*fallback
	arrivals  []arrival
	stops     []Stop

	placeholders     []string
	unguardedTargets []verifiers.Finding
}

func newWalker(servers []*caddyhttp.Server, policy PolicyFunc, allGuards []*guard) *walker {
	w := &walker{
		servers:   servers,
		sites:     map[*caddyhttp.Server][]string{},
		policy:    policy,
		allGuards: allGuards,
		matchers:  matcherCache{},
	}
	for _, server := range servers {
		for _, route := range server.Routes {
			w.sites[server] = append(w.sites[server], place{}.under(route.MatcherSets).hosts...)
		}
	}
	return w
}

func (w *walker) walk(start []class) {
	for _, server := range w.servers {
		at := place{server: server}
		classes := start
		if server.Errors != nil {
			// Caddy refuses some requests, such as one with a long method, before any route.
			w.routes(server.Errors.Routes, at.in(errorsStep), start)
			classes = w.addFallback(start, at.in(errorsStep), server.Errors.Routes)
		}
		w.routes(server.Routes, at, classes)
		// The inner fallbacks go first, since their own errors reach the outer ones.
		for len(w.fallbacks) > 0 {
			last := len(w.fallbacks) - 1
			c := w.fallbacks[last]
			w.fallbacks = w.fallbacks[:last]
			for _, routes := range c.routes {
				w.routes(routes, c.at, union(c.caught))
			}
		}
	}
}

// routes returns the classes that go on to whatever follows the list.
func (w *walker) routes(list caddyhttp.RouteList, at place, classes []class) []class {
	w.lists++
	number := w.lists
	for _, route := range list {
		var here []class
		here, classes = w.bySite(route, classes)
		classes = append(classes, w.route(route, number, at, here)...)
	}
	return classes
}

// bySite sets aside the classes of other hosts. It only saves time: a server's error
// routes get classes from each of its sites.
func (w *walker) bySite(route caddyhttp.Route, classes []class) (here, elsewhere []class) {
	if len(classes) <= maxClasses || len(place{}.under(route.MatcherSets).hosts) == 0 {
		return classes, nil
	}
	site := condition{w.matchers.of(route.MatcherSets[0][0]), true}
	elsewhere = make([]class, 0, len(classes))
	for _, c := range classes {
		if c.allows(site) {
			here = append(here, c)
		} else {
			elsewhere = append(elsewhere, c)
		}
	}
	return here, elsewhere
}

func (w *walker) route(route caddyhttp.Route, list int, at place, classes []class) []class {
	// Caddy runs one route of a group. free classes have taken none of this group yet, done
	// ones have taken one in this list, and clashing ones have in another list.
	var free, done, clashing []class
	for _, c := range classes {
		i := slices.IndexFunc(c.groups, func(g group) bool { return g.name == route.Group })
		switch {
		case i < 0:
			free = append(free, c)
		case c.groups[i].list == list:
			done = append(done, c)
		default:
			clashing = append(clashing, c)
		}
	}
	matched, missed := w.matchers.split(free, route.MatcherSets)
	inside := matched
	guardsBefore := len(w.guards)
	if route.Group != "" {
		inside = mapClasses(inside, func(c *class) { c.groups = appendCopy(c.groups, group{route.Group, list}) })
	}
	at = at.under(route.MatcherSets)
	for _, handler := range route.Handlers {
		inside = w.handler(handler, at, inside)
	}
	if route.Terminal {
		inside = nil
	}
	if len(clashing) > 0 && len(w.guards) > guardsBefore {
		meant, others := w.matchers.split(clashing, route.MatcherSets)
		clashing = append(mapClasses(meant, func(c *class) { c.skipped = w.guards[guardsBefore] }), others...)
	} else if slices.EqualFunc(inside, matched, class.equal) {
		return classes // the route made no difference, so its matchers divide nothing
	}
	return union(inside, missed, done, clashing)
}

func (w *walker) invoke(name string, at place, classes []class) []class {
	route := at.server.NamedRoutes[name]
	step := namedStep + name
	if route == nil {
		return nil
	}
	// A route that invokes itself is walked once more, for any request at all.
	if first := slices.Index(at.steps, step); first >= 0 {
		classes = union(mapClasses(forget(classes, allParts), func(c *class) { c.groups = nil }))
		if slices.Contains(at.steps[first+1:], step) {
			return classes
		}
	}
	return w.routes(caddyhttp.RouteList{*route}, at.in(step), classes)
}

// guard returns the classes as they are behind g.
func (w *walker) guard(g *guard, classes []class) (passed []class) {
	w.guards = append(w.guards, g)
	for _, c := range classes {
		if c.answeredBy != nil {
			if !g.Answers && !g.Open {
				c.answeredBy.laterGuards = append(c.answeredBy.laterGuards, g)
			}
			continue
		}
		g.classes = append(g.classes, c)
		if c.guard != nil {
			c.guard.inUse = true
		}
		c.guard = g
		c.protected = c.protected || !g.Open
		c.exitedGuard = nil
		c.wasProtected = false
		c.skipped = nil
		if g.Roles {
			c.roleGuard = g
		}
		if g.Roles || g.Open || g.remote {
			c.exitedRoleGuard = nil
		}
		passed = append(passed, c)
	}
	if g.Answers {
		return nil
	}
	w.sendToFallbacks(passed)
	return union(passed)
}

// addFallback puts the classes under new fallbacks, whose routes are walked at the end.
func (w *walker) addFallback(classes []class, at place, routes ...caddyhttp.RouteList) []class {
	made := map[guardState]*fallback{}
	return mapClasses(classes, func(c *class) {
		if c.answeredBy != nil {
			return
		}
		if made[c.guardState] == nil {
			made[c.guardState] = &fallback{routes: routes, at: at, entry: c.guardState}
			w.fallbacks = append(w.fallbacks, made[c.guardState])
		}
		c.fallback = made[c.guardState]
	})
}

// sendToFallbacks hands requests that may fail or be answered here to all their fallbacks.
func (w *walker) sendToFallbacks(classes []class) {
	for _, c := range forget(classes, allButHost) {
		if c.answeredBy != nil {
			continue
		}
		for f := c.fallback; f != nil; f = f.entry.fallback {
			caught := class{guardState: f.entry, conditions: c.conditions, groups: c.groups}
			if c.guard != caught.guard {
				caught.exitedGuard = c.guard
				caught.wasProtected = c.protected
			}
			if caught.roleGuard == nil && c.roleGuard != nil {
				caught.exitedRoleGuard = c.roleGuard
			}
			f.caught = append(f.caught, caught)
		}
	}
}
