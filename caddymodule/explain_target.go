package caddymodule

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse/gatehouse/caddymodule/internal/routing"
)

// A target is where a dry run enters Caddy.
type target struct {
	server *caddyhttp.Server
	host   string
	https  bool
	// port is the one that the server gets the request on, or 0 for a Unix socket.
	port int
	// asked is set if the request stands for one that another proxy asks this directive about.
	asked *routing.Directive
	// note tells of a guess.
	note string
}

// targetOf finds the server that a URL is for. The URL may be just a path.
func (app *App) targetOf(u *url.URL) (target, error) {
	if u.Host == "" {
		return app.onlySite()
	}
	t := target{host: u.Host, https: u.Scheme == "https"}
	port := portOf(u, app.httpApp())
	listening := app.serversOn(port)
	for _, server := range listening {
		// Servers on one port differ in the address that they are bound to.
		if len(listening) == 1 || app.namesSite(server, u.Hostname()) || isBoundTo(server, u.Hostname()) {
			t.server, t.port = server, port
			return t, nil
		}
	}
	// A proxy or a container may stand between the URL's port and ours.
	var candidates []routing.Directive
	for _, directive := range app.directives {
		isNew := !slices.ContainsFunc(candidates, func(other routing.Directive) bool { return other.Server == directive.Server })
		takesHost := slices.ContainsFunc(directive.Sites, func(site string) bool { return site == "" || matchesHost(site, u.Hostname()) })
		if isNew && takesHost {
			candidates = append(candidates, directive)
		}
	}
	if len(listening) > 0 || len(candidates) != 1 {
		return t, fmt.Errorf("cannot tell which server gets %s on port %d; %s", u.Hostname(), port, app.listSites())
	}
	t = siteOf(candidates[0], u.Host, app.httpApp())
	t.note = fmt.Sprintf("Nothing listens on port %d, so the request is taken to come to the %s.", port, serverSubject(t.server))
	return t, nil
}

// onlySite is for a path without a host.
func (app *App) onlySite() (target, error) {
	if len(app.directives) == 0 {
		return target{}, errors.New("no site has the gatehouse directive; give a whole URL")
	}
	first := app.directives[0]
	for _, other := range app.directives {
		if other.Server != first.Server || !slices.Equal(other.Sites, first.Sites) {
			return target{}, errors.New("a path alone will not do here, so give a whole URL; " + app.listSites())
		}
	}
	return targetsOf(first, app.httpApp())[0], nil
}

// siteOf returns the target for a request to a directive's site.
func siteOf(directive routing.Directive, host string, httpApp *caddyhttp.App) target {
	t := target{server: directive.Server, host: host, port: portsOf(directive.Server)[0]}
	t.https = len(t.server.TLSConnPolicies) > 0 && !listensOn(t.server, cmp.Or(httpApp.HTTPPort, caddyhttp.DefaultHTTPPort))
	if directive.Handler.(*Handler).ForwardAuth {
		t.asked = &directive
	}
	return t
}

// targetsOf returns a target for each host and port of a directive's site.
func targetsOf(directive routing.Directive, httpApp *caddyhttp.App) (targets []target) {
	for _, site := range directive.Sites {
		for _, port := range portsOf(directive.Server) {
			t := siteOf(directive, exampleHost(site), httpApp)
			t.port = port
			clientsOmitPort := port == 0 || port == caddyhttp.DefaultHTTPPort || port == caddyhttp.DefaultHTTPSPort
			if !clientsOmitPort {
				t.host += ":" + strconv.Itoa(port)
			}
			targets = append(targets, t)
		}
	}
	return targets
}

// portsOf returns the first port of each address that a server listens on, and never none.
func portsOf(server *caddyhttp.Server) (ports []int) {
	for _, listen := range server.Listen {
		address, err := caddy.ParseNetworkAddress(listen)
		if err == nil && !slices.Contains(ports, int(address.StartPort)) {
			ports = append(ports, int(address.StartPort))
		}
	}
	if len(ports) == 0 {
		return []int{0}
	}
	return ports
}

// exampleHost returns a host that a site's address matches.
func exampleHost(site string) string {
	host := strings.ReplaceAll(caddy.NewReplacer().ReplaceAll(site, ""), "*", "any")
	if strings.Contains(host, ":") {
		return "[" + host + "]"
	}
	return cmp.Or(host, "any.invalid") // it must match no other site of the server
}

func (app *App) httpApp() *caddyhttp.App {
	loaded, _ := app.ctx.AppIfConfigured("http")
	if httpApp, ok := loaded.(*caddyhttp.App); ok {
		return httpApp
	}
	return new(caddyhttp.App)
}

func portOf(u *url.URL, httpApp *caddyhttp.App) int {
	if port, err := strconv.Atoi(u.Port()); err == nil {
		return port
	}
	if u.Scheme == "https" {
		return cmp.Or(httpApp.HTTPSPort, caddyhttp.DefaultHTTPSPort)
	}
	return cmp.Or(httpApp.HTTPPort, caddyhttp.DefaultHTTPPort)
}

func (app *App) serversOn(port int) (servers []*caddyhttp.Server) {
	all := app.httpApp().Servers
	for _, name := range slices.Sorted(maps.Keys(all)) {
		if listensOn(all[name], port) {
			servers = append(servers, all[name])
		}
	}
	return servers
}

func listensOn(server *caddyhttp.Server, port int) bool {
	return slices.ContainsFunc(server.Listen, func(listen string) bool {
		address, err := caddy.ParseNetworkAddress(listen)
		return err == nil && !address.IsUnixNetwork() && int(address.StartPort) <= port && port <= int(address.EndPort)
	})
}

func isBoundTo(server *caddyhttp.Server, host string) bool {
	return slices.ContainsFunc(server.Listen, func(listen string) bool {
		bound, _, _ := net.SplitHostPort(listen)
		return bound == host || (isLoopback(bound) && host == "localhost")
	})
}

// namesSite reports whether one of a server's guarded sites has that host.
func (app *App) namesSite(server *caddyhttp.Server, host string) bool {
	return slices.ContainsFunc(app.directives, func(directive routing.Directive) bool {
		return directive.Server == server && slices.ContainsFunc(directive.Sites, func(site string) bool { return matchesHost(site, host) })
	})
}

func matchesHost(site, host string) bool {
	return slices.EqualFunc(strings.Split(site, "."), strings.Split(host, "."), func(want, got string) bool {
		return want == "*" || strings.EqualFold(want, got)
	})
}

const maxSitesListed = 10

func (app *App) listSites() string {
	var routes []string
	for _, directive := range app.directives {
		if !slices.Contains(routes, directive.Route) && len(routes) < maxSitesListed {
			routes = append(routes, directive.Route)
		}
	}
	return "there are guards at " + cmp.Or(strings.Join(routes, ", and at "), "no site")
}
