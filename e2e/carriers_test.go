package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

// The rules of Basic and of key headers are tested beside the guard.
func TestBasicAndKeyHeaders(t *testing.T) {
	t.Parallel()
	g := start(t, config{app: alice + bob, directive: "accept token basic\nkey_header x-api-key"})
	token := g.aliceToken()
	for _, header := range [][]string{{"X-API-Key", token}, {"Authorization", basic("git:" + token)}, {"Authorization", "bearer " + token, "X-API-Key", token}} {
		arrived := g.get("/x", "", header...)
		equal(t, arrived.seen().identity(), g.get("/x", token).seen().identity())
		lacks(t, arrived.body, token, "X-Api-Key")
	}
	g.get("/x", g.bobToken(), "X-API-Key", token).is(400)
	contains(t, g.get("/x", "", "Authorization", basic("alice:"+alicePassword)).is(401).body, "never takes an account's password")
	g.do("POST", "/x", "", "Authorization", basic("git:"+token), "Origin", "https://other.example").is(403)
	equal(t, g.audit("forbidden", 1)[0].Account, "Alice")
}

// everyPath sends a secret down each path on which Caddy logs a request.
const everyPath = `log
log second {
	format console
}
rewrite /old /x?{query}
redir /moved /x?{query}
handle /unguarded {
	reverse_proxy BACKEND
}
handle /unguarded-down {
	reverse_proxy CLOSED
}
handle /unguarded-php {
	reverse_proxy CLOSED {
		transport fastcgi
	}
}
handle {
	gatehouse {
		accept token ticket
		key_header X-API-Key
		public /public
		public /hook keep_authorization
		require /admin nobody
	}
	reverse_proxy /down CLOSED
	reverse_proxy BACKEND
}`

func TestNoLogGetsAKeyOrATicket(t *testing.T) {
	t.Parallel()
	paths := []string{
		"/x", "/old", "/moved", "/public", "/hook", "/admin", "/down", "/broken", "/api/token", "/api/token/jwks",
		"/unguarded", "/unguarded-down", "/unguarded-php",
	}
	// A relayed token has no form by which a log could tell it.
	const formless = "a-formless-secret"
	site := strings.ReplaceAll(everyPath, "CLOSED", testbed.Address(testbed.Port(t)))
	for _, global := range []string{"debug", block("log default", "level debug", "format gatehouse_lazy")} {
		g := start(t, config{app: alice, global: global, site: site})
		token := g.aliceToken()
		// Caddy provisions its apps in a random order.
		for range 4 {
			for _, path := range paths {
				for _, header := range [][]string{{"X-API-Key", token}, {"X-API-Key", formless}, {"X-Unread", token}} {
					_, _ = g.try(http.MethodGet, path, "", header...) // it may break off
				}
				_, _ = g.try(http.MethodGet, g.ticketed(token, path), "")
			}
			g.reload(g.config)
		}
		equal(t, len(g.warnings("key_header")), 0)
		g.stop()
		logged := g.process.Output()
		lacks(t, logged, token, formless, "ght_")
		contains(t, logged, `"X-Api-Key":["REDACTED"]`, `"HTTP_X_API_KEY":"REDACTED"`, "gatehouse_ticket=REDACTED", "rewrote request", "http.log.error", "upstream roundtrip")
	}
}

func TestWithoutTheAdminAPIAKeyHeaderNeedsLogFilters(t *testing.T) {
	t.Parallel()
	filter := block("format filter", "request>headers>X-Api-Key delete")
	g := newGateway(t, config{})
	write := func(global, siteLog string) {
		g.write(config{app: alice, global: global, site: block("log", siteLog) + block("gatehouse", "key_header X-API-Key") + "reverse_proxy BACKEND"})
		caddyfile := strings.Replace(readFile(t, g.path("Caddyfile")), "admin "+testbed.Address(g.admin), "admin off", 1)
		writeFile(t, g.path("Caddyfile"), caddyfile)
	}
	refusal := func() string {
		r := g.exec("", "validate", "--config", "Caddyfile")
		equal(t, r.code, 1)
		return r.stderr
	}
	write("", filter)
	contains(t, refusal(), "request>headers>X-Api-Key delete", "`log default { … }`")
	write(block("log default", filter), "format console")
	contains(t, refusal(), "request>headers>X-Api-Key delete", "the `log` block of each site")

	write(block("log default", filter), filter)
	g.run()
	token := g.aliceToken()
	g.get("/x", "", "X-API-Key", token).is(200)
	g.stop()
	contains(t, g.process.Output(), `"uri":"/x"`)
	lacks(t, g.process.Output(), token, "cannot tell")
}

func TestAKeyHeaderUnderForwardAuthIsWarnedOf(t *testing.T) {
	t.Parallel()
	g := start(t, config{app: alice, site: block("gatehouse", "forward_auth", "key_header X-API-Key")})
	contains(t, fmt.Sprint(g.warnings("key_header X-Api-Key")), "remove the header after its auth request")
	answer := g.get("/", "", "X-Forwarded-Uri", "/x", "X-API-Key", g.aliceToken()).is(200).header
	equal(t, answer.Get("X-Gatehouse-User"), "Alice")
}

func TestBasicAndTicketsThroughEachProxy(t *testing.T) {
	t.Parallel()
	throughEachProxy(t, asked(t, alice, "accept token basic ticket"), func(t *testing.T, _, front *gateway) {
		token := front.aliceToken()
		contains(t, strings.Join(front.get("/x", "").is(401).header.Values("WWW-Authenticate"), ", "), "Basic realm", "Bearer realm")
		identity := front.get("/x", "", "Authorization", basic("git:"+token)).seen().identity()
		equal(t, [2]string{identity["User"], identity["Authorization"]}, [2]string{"Alice", ""})
		front.do("POST", "/x", "", "Authorization", basic("git:"+token), "Origin", "https://other.example").is(403)

		target := front.ticketed(token, "/x")
		equal(t, front.get(target, "").seen().identity()["User"], "Alice")
		front.get(target, "").is(401)
		front.do("POST", front.ticketed(token, "/x"), "", "X-Forwarded-Method", "GET").is(401)
		front.get("/admin?gatehouse_ticket="+front.ticket(token, "/x"), "", "X-Forwarded-Uri", "/x", "X-Original-Uri", "/x").is(401)
	})
}
