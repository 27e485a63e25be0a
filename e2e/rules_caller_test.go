package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

func TestRulesSeeTheCaller(t *testing.T) {
	t.Parallel()
	g := start(t, config{app: alice + bob + app, site: `
		map {http.auth.user.id} {tier} {
			Alice gold
			default basic
		}
		@machines {
			vars {http.auth.user.method} client_credentials
			path /people/* /news
		}
		@helpdesk {
			expression {http.auth.user.roles}.contains("helpdesk")
			path /audit/*
		}
		@basic {
			vars {tier} basic
			path /search
		}
		@notAlice {
			not vars {http.auth.user.id} Alice
			path /diary
		}
		gatehouse {
			public /news identify
			public /diary
			require @machines admin
			require @helpdesk auditor
			require @notAlice owner
			rate_limit @basic 1 1h
		}
		reverse_proxy BACKEND`})
	alices, bobs, apps := g.aliceToken(), g.bobToken(), g.appToken()
	for _, c := range []struct {
		path, token string
		status      int
	}{
		{"/people/7", apps, 403}, {"/people/7", bobs, 200},
		{"/news", "", 200}, {"/news", bobs, 200}, {"/news", apps, 403},
		{"/audit/x", alices, 403}, {"/audit/x", bobs, 200},
		{"/diary", "", 401}, {"/diary", bobs, 403}, {"/diary", alices, 200},
		{"/search", bobs, 200}, {"/search", bobs, 429}, {"/search", alices, 200}, {"/search", alices, 200},
	} {
		g.get(c.path, c.token).is(c.status)
	}
	g.get("/audit/x", alices, "Impersonating-User-Id", endUser).is(http.StatusForbidden)
	equal(t, len(g.warnings("")), 0)
}

func TestACallersNameIsNoWildcard(t *testing.T) {
	t.Parallel()
	names, accounts := []string{"*", "b?b", "%62ob"}, bob
	for _, name := range names {
		accounts += block("technician "+name, "password_hash "+hash(bobPassword))
	}
	g := start(t, config{app: accounts, site: "@others not path /users/{http.auth.user.id}/*/data /users/{http.auth.user.id}/*\n" +
		block("gatehouse", "require @others admin") + "reverse_proxy BACKEND"})
	g.get("/users/bob/a/data", g.bobToken()).is(http.StatusOK)
	for _, name := range names {
		token := g.signIn(name, bobPassword).token()
		g.get("/users/bob/a/data", token).is(http.StatusForbidden)
		g.rawPath("GET", "/users/%62ob/a/data", token).is(http.StatusForbidden)
	}
}

func TestARuleForAHostThatTheSiteLacksIsWarnedOf(t *testing.T) {
	t.Parallel()
	port := testbed.Port(t)
	site := func(hosts string) config {
		head := fmt.Sprintf("http://api.example.test:%d, http://*.apps.example.test:%[1]d", port)
		return config{after: block(head, "bind 127.0.0.1", "@admin host "+hosts, block("gatehouse", "require @admin admin"), "reverse_proxy BACKEND")}
	}
	g := start(t, site("api.exmaple.test"))
	contains(t, g.cli("check"), "require (host api.exmaple.test) admin", "api.example.test")
	for _, hosts := range []string{"API.example.test", "*.example.test", "one.apps.example.test", "other.test api.example.test", "{http.request.host}"} {
		g.reload(site(hosts))
		equal(t, len(g.warnings("require")), 0)
	}
}

// The manual's tiers, as they stand on the page.
func TestRateLimitTiers(t *testing.T) {
	t.Parallel()
	site := strings.NewReplacer("6000 1m", "3 1h", "600 1m", "2 1h", "60 1m", "1 1h", "localhost:9000", "BACKEND").Replace(inside(t, "rate-limits.md", "tiers.example.com"))
	premium := block("technician carol", "password_hash "+hash(bobPassword), "roles editor premium")
	g := start(t, config{app: bob + premium + block("application reporting", "secret_hash "+digest(appSecret)), site: site})
	for allowed, token := range []string{1: g.bobToken(), 2: g.signIn("carol", bobPassword).token(), 3: g.signInClient("reporting", appSecret).token()}[1:] {
		for range allowed + 1 {
			g.works(token)
		}
		g.get("/x", token).is(http.StatusTooManyRequests)
	}
	equal(t, len(g.warnings("")), 0)
}

func TestEachRulesMatchesAreCounted(t *testing.T) {
	t.Parallel()
	c := config{app: bob, directive: "public /open\nrequire /api/*/admin/* admin\nrequire /users/:id admin\nrate_limit /open 100 1m"}
	g := start(t, c)
	contains(t, g.process.Output(), "write `/users/*`")
	contains(t, g.cli("check"), "require /users/:id admin", "write `/users/*`")
	g.get("/open", "").is(http.StatusOK)
	g.get("/api/v2/admin/users/7", g.bobToken()).is(http.StatusForbidden)
	g.get("/api/v2/admin/users/7", "").is(http.StatusUnauthorized)
	g.cli("explain", "GET", "/open")
	for rule, count := range map[string]int{"public /open": 1, "rate_limit /open 100 1m": 1, "require /api/*/admin/* admin": 2, "require /users/:id admin": 0} {
		sample := fmt.Sprintf("caddy_gatehouse_rule_matches_total{route=\"site 127.0.0.1:%d\",rule=%q} %d\n", g.port, rule, count)
		contains(t, g.adminCall(http.MethodGet, "/metrics", "").body, sample)
	}
}

func TestIdentityHeadersAreChosen(t *testing.T) {
	t.Parallel()
	g := start(t, config{app: alice, directive: "identity_headers user roles"})
	alices := g.aliceToken()
	equal(t, g.get("/x", alices, forgedIdentity...).seen().identity(), map[string]string{"User": "Alice", "Roles": "admin,helpdesk"})

	g.reload(config{app: alice, directive: "identity_headers off"})
	equal(t, g.get("/x", alices, forgedIdentity...).seen().identity(), map[string]string{})
	equal(t, g.get("/x", alices, "Impersonating-User-Id", endUser).seen().identity(), map[string]string{"On-Behalf-Of": endUser, "Impersonating-User-Id": endUser})

	g.reload(config{app: alice, directive: "identity_headers off\nforward_auth\nassertion backend"})
	answer := g.get("/", alices, append(forgedIdentity, "X-Forwarded-Uri", "/x")...).is(http.StatusOK).header
	equal(t, answer.Values("X-Gatehouse-User"), []string{""})
	contains(t, string(payloadOf(t, answer.Get("X-Gatehouse-Assertion"))), `"sub":"Alice"`)

	contains(t, g.tryReload(config{directive: "identity_headers user,roles"}), "write off, or some of user, type")
	contains(t, g.tryReload(config{directive: "identity_headers off user"}), "either off")
}

func TestARequestCanBeTracedToItsCredential(t *testing.T) {
	t.Parallel()
	g := start(t, config{app: alice, site: "log\n" + block("gatehouse", "require /admin/* admin") +
		block("reverse_proxy BACKEND", `header_up X-Key "{http.auth.user.key_name} {http.auth.user.token_id}"`)})
	key := decode[struct{ ID, Token string }](t, g.cli("token", "create", "--account", "alice", "--lifetime", "1h", "--name", "nightly", "--role", "helpdesk", "--json"))
	equal(t, g.get("/x", key.Token).seen().Header.Get("X-Key"), "nightly "+key.ID)
	g.awaitLog(`"auth_method":"api_key","token_id":"` + key.ID + `","key_name":"nightly"`)

	g.get("/admin/x", key.Token).is(http.StatusForbidden)
	g.audit("forbidden", 1)
	for line := range strings.Lines(g.process.Output()) {
		if strings.Contains(line, `"msg":"forbidden"`) {
			contains(t, line, `"token_id":"`+key.ID+`"`, `"key_name":"nightly"`, `"roles":"helpdesk"`, `"rule":"require /admin/* admin"`)
		}
	}
}
