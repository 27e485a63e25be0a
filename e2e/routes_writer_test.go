package e2e

import (
	"fmt"
	"strings"

	"pgregory.net/rapid"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

// lastResort answers or fails where nothing else does. Caddy's intercept panics if the
// handlers after it do neither.
const lastResort = "file_server\n"

// routePorts are the gateway's three, one where nothing listens, and the backends'.
type routePorts struct {
	main, second, ask, down int
	a, b, php               string
}

// A routeWriter draws a Caddyfile from the constructs that bring a request to a proxy.
type routeWriter struct {
	*rapid.T
	routePorts
	names int
	// named has the named routes.
	named string
	// sealed has the sites that were drawn, and whether each starts with a guard for every request.
	sealed map[string]bool
	// rules, if set, draws each guard's rules and the named matchers that they need.
	rules func(*routeWriter) (matchers, rules string)
}

func (w *routeWriter) pick(options ...string) string {
	return rapid.SampledFrom(options).Draw(w.T, "")
}

func (w *routeWriter) oneIn(n int) bool { return rapid.IntRange(1, n).Draw(w.T, "") == n }

func (w *routeWriter) config() config {
	site := w.site("main")
	other, second := "respond other", "respond second"
	if w.oneIn(3) {
		other = w.site("other")
	}
	if w.oneIn(4) {
		second = w.site("second")
	}
	asked := w.askedSite()
	return config{app: alice + bob, site: site, after: block(fmt.Sprint("http://other.test:", w.main), other) +
		block(fmt.Sprint("http://:", w.second), second) + asked + w.named}
}

// askedSite is the one that forward_auth asks. Often it is written so that auth requests miss its guard.
func (w *routeWriter) askedSite() string {
	guard := block("gatehouse", "forward_auth", "require /api/admin/* admin")
	host, site := "", guard
	switch w.pick("sound", "sound", "host", "handle", "fallback", "error route", "named route") {
	case "host":
		host = "127.0.0.1"
	case "handle":
		site = block("handle /api/*", guard)
	case "fallback":
		site = block("handle /api/*", guard) + block("handle", w.pick("respond ok", "rewrite * /index.php\nfile_server"))
	case "error route":
		site = block("handle /api/*", guard) + block("handle", "error 404") + block("handle_errors", "respond fine 200")
	case "named route":
		site = "invoke " + w.pick("", "/api/*") + " " + w.name("header A b\n"+guard)
	}
	return block(fmt.Sprint("http://", host, ":", w.ask), site)
}

func (w *routeWriter) site(name string) string {
	site, errorGuards := w.body(2)+lastResort, []string{"", w.guard("")}
	w.sealed[name] = w.oneIn(4)
	if w.sealed[name] {
		first := w.guard("")
		if w.oneIn(2) {
			first = "invoke " + w.name(w.pick("", "header A b")+"\n"+first)
		}
		site = block("route", first, block("handle", site))
		errorGuards = append(errorGuards, "gatehouse") // it forgets the site's rules
	}
	if w.oneIn(3) {
		guard := w.pick(errorGuards...)
		site += block("handle_errors "+w.pick("", "502", "4xx"), guard, w.proxy("", 0))
	}
	return site
}

// name makes a named route.
func (w *routeWriter) name(body string) string {
	w.names++
	name := fmt.Sprint("r", w.names)
	w.named += block("&("+name+")", body)
	return name
}

// body is mostly a guard and a proxy, with other things about them, in Caddy's order
// or in the written one.
func (w *routeWriter) body(depth int) string {
	var lines []string
	if !w.oneIn(4) {
		lines = append(lines, w.matched(w.guard))
	}
	for range rapid.IntRange(0, 3).Draw(w.T, "") {
		lines = append(lines, w.extra(depth))
	}
	if !w.oneIn(5) {
		lines = append(lines, w.matched(func(matcher string) string { return w.proxy(matcher, depth) }))
	}
	if w.oneIn(6) {
		lines = rapid.Permutation(lines).Draw(w.T, "")
	}
	if w.oneIn(3) {
		return block("route", lines...)
	}
	return strings.Join(lines, "\n") + "\n"
}

// matched writes a directive, at times with a matcher.
func (w *routeWriter) matched(directive func(matcher string) string) string {
	if !w.oneIn(3) {
		return directive("")
	}
	w.names++
	name := fmt.Sprint("@m", w.names)
	matcher := w.pick("path /api/*", "path /api/*", "path /api/admin/*", "path /api* /old", "not path /api/health", "method GET", "host localhost", "path_regexp ^/api/")
	return name + " " + matcher + "\n" + directive(name)
}

func (w *routeWriter) guard(matcher string) string {
	if w.rules != nil {
		matchers, rules := w.rules(w)
		return matchers + block("gatehouse "+matcher, rules)
	}
	return block("gatehouse "+matcher, "public /api/health", "require /api/admin/* admin")
}

func (w *routeWriter) proxy(matcher string, depth int) string {
	head, port := "reverse_proxy "+matcher+" ", w.pick(w.a, w.a, w.b)
	switch w.pick("plain", "plain", "plain", "plain", "down", "response", "dynamic", "placeholder", "php") {
	case "down":
		return head + testbed.Address(w.down)
	case "response":
		return block(head+"127.0.0.1:"+port, block("handle_response", w.inner(depth)))
	case "dynamic":
		return block(head, "dynamic a 127.0.0.1 "+port)
	case "placeholder":
		return block(head+"127.0.0.1:{header.X-Port}", "header_up X-By-Placeholder yes")
	case "php":
		return "php_fastcgi " + matcher + " 127.0.0.1:" + w.php
	}
	return head + w.pick("127.0.0.1:", "localhost:", "http://127.0.0.1:", ":") + port
}

func (w *routeWriter) inner(depth int) string {
	if depth == 0 {
		return w.pick("respond inner", "request_header A b", w.guard(""), "reverse_proxy 127.0.0.1:"+w.b)
	}
	return w.body(depth - 1)
}

func (w *routeWriter) extra(depth int) string {
	switch kind := w.pick("handle", "handle", "invoke", "line", "handle_path", "route", "intercept", "forward_auth", "templates"); kind {
	case "handle", "route":
		return block(kind+" "+w.pick("/api/*", "", "/api/admin/*", "/old"), w.inner(depth))
	case "handle_path":
		return block("handle_path /v1/*", w.inner(depth))
	case "invoke":
		return "invoke " + w.pick("", "/api/*") + " " + w.name(w.pick("header A b", "vars a b")+"\n"+w.inner(depth))
	case "intercept":
		return block("intercept", "@caught status "+w.pick("401 403", "2xx"), block("handle_response @caught", w.inner(depth), lastResort))
	case "forward_auth":
		// A backend can tell from the copies whether a yes was a guard's.
		return block("forward_auth "+w.pick("", "/api/*")+" "+testbed.Address(w.ask), "uri /ask", "copy_headers X-Gatehouse-User Server>X-Asked X-Gatehouse-Allowed>X-Allowed")
	case "templates":
		return block("handle /page", "templates", "header Content-Type text/html", "respond `{{httpInclude \"/api/x\"}}`")
	}
	return w.pick("rewrite /old /api/x", "uri strip_prefix /v1", "method POST", "request_header Host localhost", "error /old 502", "respond /api/health ok", "file_server /old")
}
