package e2e

import (
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

// allowedCheck finds the lines by which today's recipes require a guard's own yes.
var allowedCheck = regexp.MustCompile(`(?m)^\s*respond @unanswered .*\n`)

// throughAnyRecipe runs a test behind the manual's recipes. With released, they are as
// they were before they required X-Gatehouse-Allowed.
func throughAnyRecipe(t *testing.T, g *gateway, released bool, test func(t *testing.T, front *gateway)) {
	nginx, caddy := example(t, "proxies.md", "nginx"), inside(t, "proxies.md", "api.example.com")
	if released {
		contains(t, nginx, "proxy_pass http://$gh_backend;")
		nginx = strings.Replace(nginx, "proxy_pass http://$gh_backend;", "proxy_pass http://"+g.backend.address+";", 1)
		equal(t, allowedCheck.MatchString(caddy), true)
		caddy = allowedCheck.ReplaceAllString(caddy, "")
	}
	t.Run("nginx", func(t *testing.T) { test(t, g.startNginxWith(t, nginx)) })
	t.Run("caddy", func(t *testing.T) { test(t, start(t, config{site: g.inRecipe(caddy)})) })
}

// moveSite gives the gateway's site another address, which the test's config cannot.
func (g *gateway) moveSite(host string) {
	text := readFile(g.t, g.path("Caddyfile"))
	writeFile(g.t, g.path("Caddyfile"), strings.Replace(text, fmt.Sprint("http://:", g.port), fmt.Sprint("http://", host, ":", g.port), 1))
}

func TestAnAuthRequestThatReachesNoGuardIsRefused(t *testing.T) {
	t.Parallel()
	guard := block("gatehouse", "forward_auth")
	for name, c := range map[string]struct{ host, site string }{
		"the site has a host":      {"127.0.0.1", guard},
		"inside a handle":          {"", block("handle /api/*", guard)},
		"with a matcher":           {"", block("gatehouse /api/*", "forward_auth")},
		"beside a respond":         {"", block("handle /api/*", guard) + block("handle", "respond ok")},
		"beside a file server":     {"", block("handle /api/*", guard) + block("handle", "rewrite * /Caddyfile", "file_server")},
		"beside a plain guard":     {"", block("handle /api/*", guard) + block("handle", block("gatehouse", "public /", "public /_gatehouse"), "respond ok")},
		"an error route says fine": {"", block("handle /api/*", guard) + block("handle", "error 404") + block("handle_errors", "respond fine 200")},
	} {
		t.Run(name, func(t *testing.T) {
			g := newGateway(t, config{app: bob, site: c.site})
			g.moveSite(c.host)
			g.run()
			equal(t, len(g.warnings("server")), 0)
			throughAnyRecipe(t, g, true, func(t *testing.T, front *gateway) {
				front.get("/api/x", "").refuses(http.StatusServiceUnavailable, "reached no guard")
				equal(t, g.backend.requests.Load(), 0)
			})
			g.awaitLog("reached no guard")
			contains(t, g.cli("check"), "reached no guard", "http://:PORT")
		})
	}
}

func TestAPlainGuardServesItsOwnTrafficBesideForwardAuth(t *testing.T) {
	t.Parallel()
	g := start(t, config{app: bob, site: block("handle /ask", block("gatehouse", "forward_auth", "require /x admin")) +
		block("handle", "gatehouse", "reverse_proxy BACKEND")})
	bobs, named := g.bobToken(), []string{"X-Forwarded-Uri", "/x", "X-Forwarded-Method", "GET"}
	g.works(bobs)
	g.get("/ask", bobs, named...).is(http.StatusForbidden)
	g.get("/", "", named...).is(http.StatusUnauthorized)
	g.get("/", bobs, named...).refuses(http.StatusServiceUnavailable, "reached no guard")
}

func TestARefusalIsNeverTurnedIntoAYes(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		handling string
		status   int
	}{
		"a page of one's own":  {block("handle_response @refused", "respond sorry"), http.StatusServiceUnavailable},
		"another status":       {"replace_status @refused 200", http.StatusServiceUnavailable},
		"an error route":       {block("handle_response @refused", "error 404"), http.StatusServiceUnavailable},
		"a page with a status": {block("handle_response @refused", "header -Content-Length", "respond sorry 403"), http.StatusForbidden},
	} {
		t.Run(name, func(t *testing.T) {
			g := start(t, config{app: bob, site: block("route", block("intercept", "@refused status 4xx", c.handling), block("gatehouse", "forward_auth")) +
				block("handle_errors", "respond fine 200")})
			g.get("/", "", "X-Forwarded-Uri", "/x").is(c.status)
			g.get("/", g.bobToken(), "X-Forwarded-Uri", "/x").is(http.StatusOK)
		})
	}
}

func TestOtherRequestsToAForwardAuthServer(t *testing.T) {
	t.Parallel()
	g := start(t, config{app: bob, site: block("handle /ask", block("gatehouse", "forward_auth")) + "respond /up ok\n" + block("handle_errors", "respond fine 200")})
	named := []string{"X-Forwarded-Uri", "/x", "X-Forwarded-Method", "GET"}
	equal(t, g.get("/ask", "", named...).is(http.StatusUnauthorized).header.Get("X-Gatehouse-Allowed"), "")
	equal(t, g.get("/up", "").is(http.StatusOK).body, "ok")
	g.get("/up", "", "X-Original-Url", "/up").is(http.StatusOK) // as behind some load balancers
	g.get("/up", "", named...).is(http.StatusServiceUnavailable)
	g.get("/nowhere", "").is(http.StatusNotFound)
	// Caddy sends this one to the error routes before any other.
	g.raw("GET /ask HTTP/1.1\nHost: ...\nX-Forwarded-Uri: /x\nX-Forwarded-Method: GET\n\n").is(http.StatusServiceUnavailable)
}

// Here no backstop can help, and only the recipes' own check refuses the request.
func TestTheRecipesTakeOnlyAGuardsYes(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]config{
		"no guard at all":  {site: "respond ok"},
		"in a named route": {site: "invoke /api/* guard", after: block("&(guard)", block("gatehouse", "forward_auth"))},
	} {
		t.Run(name, func(t *testing.T) {
			g := start(t, c)
			throughAnyRecipe(t, g, false, func(t *testing.T, front *gateway) {
				front.get("/api/x", "", "X-Gatehouse-Allowed", "yes").is(http.StatusServiceUnavailable)
				equal(t, g.backend.requests.Load(), 0)
			})
			if c.after != "" {
				contains(t, g.process.Output(), "a proxy takes for a yes")
				contains(t, g.cli("check"), "a proxy takes for a yes")
			}
		})
	}
}

func TestAForwardAuthThatAsksAnUnguardedServerIsWarnedOf(t *testing.T) {
	t.Parallel()
	port := testbed.Port(t)
	g := start(t, config{
		site:  block("forward_auth "+testbed.Address(port), "uri /", "copy_headers X-Gatehouse-User") + "reverse_proxy BACKEND",
		after: block(fmt.Sprint("http://:", port), "respond ok"),
	})
	g.get("/x", "").seen()
	contains(t, g.cli("check"), "has no guard, so its 200 lets anybody through")
}
