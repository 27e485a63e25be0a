package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

// An explanation is what `explain --json` prints.
type explanation struct {
	Status                                int
	Guarded                               bool
	Route, Reason                         string
	Rules, Accounts, Upstreams, Uncertain []string
}

func (g *gateway) explain(args ...string) explanation {
	g.t.Helper()
	return decode[explanation](g.t, g.cli(append([]string{"explain", "--json"}, args...)...))
}

const explainedSite = `
	handle /api/* {
		@blue header X-Tenant blue
		@office {
			client_ip 10.0.0.0/8
			path /api/menu
		}
		gatehouse {
			public /api/health
			public @office
			require /api/admin/* admin
			require @blue blue
			rate_limit * 1 1h
		}
		reverse_proxy BACKEND
	}
	handle /files/* {
		reverse_proxy BACKEND
	}
	handle /locked/* {
		basic_auth {
			nobody $2a$04$.....................................................
		}
		reverse_proxy BACKEND
	}
	handle /more/* {
		gatehouse {
			rate_limit * 1 1h
		}
		respond more
	}`

func TestExplain(t *testing.T) {
	t.Parallel()
	job := block("application job", "secret_hash "+digest(appSecret), "roles admin", "allow 10.1.0.0/16")
	g := start(t, config{app: alice + bob + job + block("technician gone", "email gone@example.com", "roles admin", "disabled"), site: explainedSite})
	admin := g.url + "/api/admin/users"

	who := g.explain("GET", admin)
	equal(t, who, explanation{
		Status: 401, Guarded: true, Route: fmt.Sprintf("site 127.0.0.1:%d > path /api/*", g.port), Reason: who.Reason,
		Rules: []string{"require /api/admin/* admin", "rate_limit * 1 1h"}, Accounts: []string{"Alice", "job"},
	})
	equal(t, g.explain("GET", admin, "--from", "192.0.2.9").Accounts, []string{"Alice"})
	contains(t, g.cli("explain", "get", "/api/admin/users", "--account", "BOB"),
		"bob, by the method password, with no roles", "require /api/admin/* admin (not met)", "403. This request needs the role admin.", "shares its count")

	key := decode[struct{ ID string }](t, g.cli("token", "create", "--account", "alice", "--lifetime", "1h", "--name", "narrow", "--role", "helpdesk", "--json"))
	for _, c := range []struct {
		status int
		args   []string
	}{
		{200, []string{"GET", admin, "--account", "alice"}},
		{403, []string{"GET", admin, "--token", key.ID}},
		{200, []string{"GET", "/api/x", "--token", key.ID}},
		{200, []string{"GET", admin, "--role", "editor", "--role", "admin"}},
		{403, []string{"GET", admin, "--role", ""}},
		{401, []string{"GET", admin, "--account", "gone"}},
		{403, []string{"GET", admin, "--account", "job", "--from", "10.2.0.1"}},
		{403, []string{"GET", "/api/x", "--account", "alice", "--header", "x-tenant: blue"}},
		{403, []string{"GET", admin, "--account", "alice", "--header", "Impersonating-User-Id: " + endUser}},
		{400, []string{"GET", "/api/x/%2e%2e/admin", "--account", "alice"}},
		{200, []string{"GET", "/api/menu", "--from", "10.0.0.7"}},
		{401, []string{"GET", "/api/menu"}},
		{200, []string{"POST", "/api/token"}},
	} {
		if got := g.explain(c.args...); got.Status != c.status {
			t.Errorf("%q: got %+v, want %d", c.args, got, c.status)
		}
	}
	g.cli("token", "revoke", "--account", "alice")
	contains(t, g.cli("explain", "GET", "/api/x", "--account", "alice"), "200.")

	open := g.explain("GET", g.url+"/files/a")
	equal(t, open.Guarded, false)
	contains(t, open.Reason, "No guard stands before the backend", g.backend.address)
	contains(t, fmt.Sprint(g.explain("GET", "/locked/a").Uncertain), "`authentication` may answer")
	contains(t, g.explain("GET", "/nowhere").Reason, "No route serves it")

	// None of this reached the backend, used up the limit of one request, or was audited.
	equal(t, g.backend.requests.Load(), 0)
	lacks(t, g.process.Output(), `"msg":"forbidden"`)
	g.get("/api/x", g.aliceToken()).is(http.StatusOK)

	for complaint, args := range map[string][]string{
		"only one of them":          {"GET", admin, "--account", "bob", "--role", "a"},
		"there is no account":       {"GET", admin, "--account", "nobody"},
		"the method comes before":   {admin, "GET"},
		"the URL cannot be read":    {"GET", "api/x"},
		"'Name: value'":             {"GET", admin, "--header", "X-Tenant=blue"},
		"not one IP address":        {"GET", admin, "--from", "10.0.0.0/8"},
		"name it with --token":      {"GET", admin, "--header", "Authorization: Bearer " + g.bobToken()},
		"there is no token with th": {"GET", admin, "--token", strings.Repeat("0", len(key.ID))},
	} {
		contains(t, g.cliFails(append([]string{"explain"}, args...)...), complaint)
	}
}

func TestExplainUnderForwardAuth(t *testing.T) {
	t.Parallel()
	g := start(t, asked(t, alice+bob, "expect allow GET /api/health anonymous", "expect deny GET /api/admin/x as helpdesk"))
	for _, target := range []string{"https://api.example.com/api/admin/x", g.url + "/api/admin/x", "/api/admin/x"} {
		equal(t, g.explain("GET", target).Accounts, []string{"Alice"})
	}
	g.get("/", "", "X-Forwarded-Uri", "/api/health", "X-Forwarded-Method", "GET").is(http.StatusOK)
	contains(t, g.tryReload(asked(t, bob, "expect deny GET /api/health anonymous")), "The request is public")
}

func TestAFalseExpectationKeepsAConfigFromLoading(t *testing.T) {
	t.Parallel()
	site := func(lines ...string) config {
		return config{app: bob, after: block("&(proxy)", "reverse_proxy BACKEND"), site: block("handle /api/*", block("gatehouse", lines...), "invoke proxy") +
			block("handle /files/*", "invoke proxy") + "respond /secret 403"}
	}
	g := start(t, site(
		"public /api/health", "require /api/admin/* admin",
		"expect allow GET /api/health anonymous", "expect deny GET /api/x anonymous", "expect allow GET /api/x as",
		"expect deny DELETE /api/admin/x?y=1 as helpdesk editor", "expect allow get /api/admin/x as admin", "expect deny GET /secret anonymous",
	))
	bobs := g.bobToken()
	for line, reason := range map[string]string{
		"expect deny GET /api/admin/x as helpdesk": "no rule requires a role",
		"expect allow GET /api/x anonymous":        "Result: 401",
		"expect deny GET /files/a anonymous":       "No guard stands before the backend",
		"expect deny GET /admin/x as helpdesk":     "No route serves it",
	} {
		complaint := g.tryReload(site("require /admin/* admin", line))
		caddyfile, _, _ := strings.Cut(readFile(t, g.path("Caddyfile")), line)
		number := fmt.Sprint("Caddyfile:", strings.Count(caddyfile, "\n")+1, ":")
		contains(t, complaint, number, "`"+line+"` is false", reason)
		g.get("/api/admin/x", bobs).is(http.StatusForbidden) // the running config has stayed

		validation := g.exec("", "validate", "--config", "Caddyfile")
		equal(t, validation.code, 1)
		contains(t, validation.stderr, number, reason)
	}
	g.stop()
	started := g.exec("", "run", "--config", "Caddyfile")
	equal(t, started.code, 1)
	contains(t, started.stderr, "is false")
	lacks(t, started.stderr, "server running")
}

func TestExpectationsHoldForEachHostOfASite(t *testing.T) {
	t.Parallel()
	port := testbed.Port(t)
	sites := func(expectation string) config {
		head := fmt.Sprintf("http://a.test:%d, http://*.b.test:%[1]d", port)
		return config{after: block(head, "@b host *.b.test", block("gatehouse", "public @b", expectation), "reverse_proxy BACKEND")}
	}
	g := start(t, sites("expect allow GET /x as"))
	contains(t, g.tryReload(sites("expect deny GET /x anonymous")), "The request is public")
	contains(t, g.tryReload(sites("expect allow GET /x anonymous")), "Result: 401")
	contains(t, g.tryReload(config{site: "invoke guard", after: block("&(guard)", block("gatehouse", "expect deny GET /x anonymous"))}), "snippet")
	contains(t, g.cliFails("explain", "GET", "/x"), "give a whole URL")
	equal(t, g.explain("GET", fmt.Sprintf("http://x.b.test:%d/x", port)).Status, http.StatusOK)
}
