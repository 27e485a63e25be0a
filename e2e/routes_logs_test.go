package e2e

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/fcgi"
	"strings"
	"testing"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

// complainingListener has a FastCGI server start each reply with a record for stderr.
type complainingListener struct{ net.Listener }

func (l complainingListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err == nil {
		_, _ = io.WriteString(conn, "\x01\x07\x00\x01\x00\x04\x00\x00oops")
	}
	return conn, err
}

// Each config is run, to show that the assertion is logged exactly where a warning says
// so, and that the warning's remedy keeps it out.
func TestWhatLogsTheAssertionIsWarnedOf(t *testing.T) {
	t.Parallel()
	php := "127.0.0.1:" + new(recorder).listen(t, func(l net.Listener, h http.Handler) error { return fcgi.Serve(complainingListener{l}, h) })
	fastCGI := func(option string) string {
		return "GUARD\n" + block("reverse_proxy "+php, block("transport fastcgi", option))
	}
	const proxy = "reverse_proxy BACKEND\n"
	inner := testbed.Port(t)
	for name, c := range map[string]struct {
		config
		cause string
	}{
		"named route":          {config{site: "invoke g\n" + proxy, after: block("&(g)", "GUARD")}, "a guard in a named route"},
		"intercept":            {config{site: block("intercept", block("handle_response", proxy)) + block("handle", "GUARD", "respond 200")}, "inside `intercept`"},
		"capture_stderr":       {config: config{site: fastCGI("capture_stderr")}},
		"FastCGI, debug":       {config: config{global: "debug", site: fastCGI("")}},
		"rewrite, debug":       {config: config{global: "debug", site: "GUARD\n" + block("handle", "rewrite /x", proxy)}},
		"early rewrite, debug": {config{global: "debug", site: "invoke g\n" + block("route", "rewrite /x", proxy), after: block("&(g)", "GUARD")}, "a rewrite logs"},
		"httpInclude": {config{site: "log\nGUARD\n" + block("handle /broken", "templates", "header Content-Type text/html", "respond `{{httpInclude \"/x\"}}`") + proxy},
			"httpInclude"},
		"own server":     {config{site: "GUARD\nreverse_proxy " + testbed.Address(inner), after: block(fmt.Sprint("http://:", inner), "log", "respond 200")}, "a server of this Caddy"},
		"header_up":      {config{site: "GUARD\n" + block("reverse_proxy BACKEND", "header_up X-Token {header.X-Gatehouse-Assertion}")}, "copied"},
		"request_header": {config{site: "GUARD\nrequest_header X-Token {header.X-Gatehouse-Assertion}\n" + proxy}, "copied"},

		"proxy, debug":           {config: config{global: "debug", site: "log\nrewrite /broken?a\nGUARD\n" + proxy}},
		"proxy in a named route": {config: config{site: "GUARD\ninvoke p", after: block("&(p)", proxy)}},
		"FastCGI":                {config: config{site: fastCGI("")}},
		"rewrite, other debug":   {config: config{global: block("log tls", "level debug", "include tls"), site: "GUARD\n" + block("handle", "rewrite /x", proxy)}},
	} {
		for _, form := range []string{"", "bearer"} {
			if form == "bearer" && c.cause == "" {
				continue
			}
			t.Run(name+" "+form, func(t *testing.T) {
				guard := strings.NewReplacer("GUARD", block("gatehouse", "assertion backend "+form))
				g := start(t, config{app: alice, global: c.global, site: guard.Replace(c.site), after: guard.Replace(c.after)})
				// The token comes from a site that none of the above stands in the way of.
				signIn := g.config
				signIn.site, signIn.after = "", ""
				tested := g.config
				g.reload(signIn)
				token := g.aliceToken()
				g.reload(tested)
				testbed.Eventually(t, "the replaced socket is closed", func() bool { return testbed.Listeners(inner) <= 1 })
				_, _ = g.try(http.MethodGet, "/broken", "", "Authorization", "bearer "+token) // it may break off
				equal(t, g.metric(`caddy_gatehouse_requests_total{result="allowed"}`) > 0, true)
				warnings := g.warnings("assertion backend")
				g.stop()

				leaks := c.cause != "" && form == ""
				equal(t, [2]bool{strings.Contains(g.process.Output(), `"eyJ`), len(warnings) > 0}, [2]bool{leaks, leaks})
				if leaks {
					contains(t, fmt.Sprint(warnings), c.cause, "write `assertion backend bearer`")
				}
			})
		}
	}
}
