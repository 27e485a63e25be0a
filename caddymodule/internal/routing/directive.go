package routing

import (
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// A Directive is one gatehouse handler, with what the routes say about its requests.
type Directive struct {
	Handler caddyhttp.MiddlewareHandler
	// Route says where it is. For one in a named route, that is the first place to invoke it.
	Route string
	// Sites has the hosts of the innermost host matcher around each of its places, and ""
	// for a place without one.
	Sites  []string
	Server *caddyhttp.Server

	classes []class
}

// Directives lists those of one server, whose handlers are provisioned.
func Directives(server *caddyhttp.Server, policy PolicyFunc) []Directive {
	w := newWalker([]*caddyhttp.Server{server}, policy, nil)
	w.walk(nil)
	return w.directives()
}

func (w *walker) directives() (all []Directive) {
	positions := map[caddyhttp.MiddlewareHandler]int{}
	for _, g := range w.guards {
		if g.remote {
			continue
		}
		if _, seen := positions[g.handler]; !seen {
			positions[g.handler] = len(all)
			all = append(all, Directive{Handler: g.handler, Route: g.at.String(), Server: g.at.server})
		}
		directive := &all[positions[g.handler]]
		directive.classes = append(directive.classes, g.classes...)
		sites := g.at.innermostHosts
		if len(sites) == 0 {
			sites = []string{""}
		}
		for _, site := range sites {
			if !slices.Contains(directive.Sites, site) {
				directive.Sites = append(directive.Sites, site)
			}
		}
	}
	return all
}

// Gets reports false only if requests come to the directive, and none with a path that
// matches the pattern.
func (d Directive) Gets(pattern string) bool {
	matching := condition{matcherCache{}.of(&caddyhttp.MatchPath{strings.ToLower(pattern)}), true}
	return len(d.classes) == 0 || slices.ContainsFunc(d.classes, func(c class) bool {
		return c.rewritten || c.allows(matching) // rules also see the path from before a rewrite
	})
}

// PathPrefix returns /api for a directive inside `handle /api/*`, or "" if there is no such prefix.
func (d Directive) PathPrefix() (prefix string) {
	for _, c := range d.classes {
		for _, f := range c.conditions {
			if f.holds && f.name == "path" && strings.HasSuffix(f.patterns[0], "*") {
				stem, _ := pathStem(f.patterns[0])
				prefix = strings.TrimSuffix(stem, "/")
			}
		}
	}
	return prefix
}
