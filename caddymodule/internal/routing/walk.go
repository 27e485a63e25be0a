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
	// asks is set for a forward_auth, whose rules are elsewhere.
	asks bool
	// busy means that something serves the requests that it lets through.
	busy bool
	// classes are the requests that come to it.
	classes []class
}

// A catcher is routes that take over from the handlers further in, once those have
// returned: error routes, and those of intercept.
type catcher struct {
	routes []caddyhttp.RouteList
	at     place
	// entry is how requests stood when they came to it, and so stand again in its routes.
	entry  standing
	caught []class
}

type walker struct {
	servers []*caddyhttp.Server
	sites   map[*caddyhttp.Server][]string
	policy  PolicyFunc
	// askable has all guards of the config, and guards those that were met so far.
	askable, guards []*guard

	tests    tests
	lists    int
	catchers []*catcher
	arrivals []arrival
	stops    []Stop

	placeholders     []string
	unguardedTargets []verifiers.Finding
}

func newWalker(servers []*caddyhttp.Server, policy PolicyFunc, askable []*guard) *walker {
	w := &walker{servers: servers, sites: map[*caddyhttp.Server][]string{}, policy: policy, askable: askable, tests: tests{}}
	for _, server := range servers {
		for _, route := range server.Routes {
			w.sites[server] = append(w.sites[server], place{}.under(route.MatcherSets).hosts...)
		}
	}
	return w
}

func (w *walker) walk(start []class) {
	for _, server := range w.servers {
		at, classes := place{server: server}, start
		if server.Errors != nil {
			// Caddy refuses some requests, such as one with a long method, before any route.
			w.routes(server.Errors.Routes, at.in(errorsStep), start)
			classes = w.catch(start, at.in(errorsStep), server.Errors.Routes)
		}
		w.routes(server.Routes, at, classes)
		// The inner ones go first, since their errors are for the outer.
		for len(w.catchers) > 0 {
			last := len(w.catchers) - 1
			c := w.catchers[last]
			w.catchers = w.catchers[:last]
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
	site := fact{w.tests.of(route.MatcherSets[0][0]), true}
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
	var free, done, clashing []class
	for _, c := range classes {
		switch i := slices.IndexFunc(c.groups, func(g group) bool { return g.name == route.Group }); {
		case i < 0:
			free = append(free, c)
		case c.groups[i].list == list:
			done = append(done, c)
		default:
			clashing = append(clashing, c)
		}
	}
	matched, missed := w.tests.split(free, route.MatcherSets)
	inside, guardsBefore := matched, len(w.guards)
	if route.Group != "" {
		inside = each(inside, func(c *class) { c.groups = with(c.groups, group{route.Group, list}) })
	}
	at = at.under(route.MatcherSets)
	for _, handler := range route.Handlers {
		inside = w.handler(handler, at, inside)
	}
	if route.Terminal {
		inside = nil
	}
	if len(clashing) > 0 && len(w.guards) > guardsBefore {
		meant, others := w.tests.split(clashing, route.MatcherSets)
		clashing = append(each(meant, func(c *class) { c.skipped = w.guards[guardsBefore] }), others...)
	} else if slices.EqualFunc(inside, matched, class.equal) {
		return classes // the route made no difference, so its matchers divide nothing
	}
	return union(inside, missed, done, clashing)
}

func (w *walker) invoke(name string, at place, classes []class) []class {
	route, step := at.server.NamedRoutes[name], namedStep+name
	if route == nil {
		return nil
	}
	// A route that invokes itself is walked once more, for any request at all.
	if first := slices.Index(at.steps, step); first >= 0 {
		classes = union(each(forget(classes, allParts), func(c *class) { c.groups = nil }))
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
		if c.answered != nil {
			if !g.Answers && !g.Open {
				c.answered.before = append(c.answered.before, g)
			}
			continue
		}
		g.classes = append(g.classes, c)
		if c.guard != nil {
			c.guard.busy = true
		}
		c.guard, c.protected, c.outrun, c.wasProtected, c.skipped = g, c.protected || !g.Open, nil, false, nil
		if g.Roles {
			c.strict = g
		}
		if g.Roles || g.Open || g.asks {
			c.owed = nil
		}
		passed = append(passed, c)
	}
	if g.Answers {
		return nil
	}
	w.raise(passed)
	return union(passed)
}

// catch puts the classes under new catchers, whose routes are walked at the end.
func (w *walker) catch(classes []class, at place, routes ...caddyhttp.RouteList) []class {
	made := map[standing]*catcher{}
	return each(classes, func(c *class) {
		if c.answered != nil {
			return
		}
		if made[c.standing] == nil {
			made[c.standing] = &catcher{routes: routes, at: at, entry: c.standing}
			w.catchers = append(w.catchers, made[c.standing])
		}
		c.catcher = made[c.standing]
	})
}

// raise hands requests that may fail or be answered here to their catchers.
func (w *walker) raise(classes []class) {
	for _, c := range forget(classes, allParts&^hostPart) {
		for catcher := c.catcher; catcher != nil && c.answered == nil; catcher = catcher.entry.catcher {
			caught := class{catcher.entry, c.facts, c.groups}
			if c.guard != caught.guard {
				caught.outrun, caught.wasProtected = c.guard, c.protected
			}
			if caught.strict == nil && c.strict != nil {
				caught.owed = c.strict
			}
			catcher.caught = append(catcher.caught, caught)
		}
	}
}
