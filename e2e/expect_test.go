package e2e

import (
	"fmt"
	"testing"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

func TestExpectDenyHoldsOnlyIfEveryKindOfCallerIsRefused(t *testing.T) {
	t.Parallel()
	site := func(matcher string) config {
		return config{site: "@some " + matcher + "\n" + block("gatehouse", "require @some admin", "expect deny GET /x as helpdesk") + "reverse_proxy BACKEND"}
	}
	g := start(t, site("path /x"))
	for matcher, passer := range map[string]string{
		"not vars {http.auth.user.method} api_key":  "by the method api_key",
		"not vars {http.auth.user.method} sso":      "by the method sso",
		"vars {http.auth.user.type} technician":     "by the method client_credentials",
		"not vars {http.auth.user.method} workload": "by the method workload",
	} {
		contains(t, g.tryReload(site(matcher)), "is false", passer)
	}
}

func TestExpectUnderForwardAuthSeesTheSitesVariables(t *testing.T) {
	t.Parallel()
	site := func(expectation string) config {
		return config{site: block("map {path} {area}", "~^/docs/ open", "default closed") + "vars stage test\n" +
			"@open expression `{area} == 'open' && {vars.stage} == 'test'`\n" + block("gatehouse", "forward_auth", "public @open", expectation)}
	}
	g := start(t, site("expect deny GET /x anonymous"))
	g.get("/", "", "X-Forwarded-Uri", "/docs/a", "X-Forwarded-Method", "GET").is(200)
	contains(t, g.tryReload(site("expect deny GET /docs/a anonymous")), "The request is public")
}

func TestExpectationsHoldOnEachPortOfASite(t *testing.T) {
	t.Parallel()
	outer, inner := testbed.Port(t), testbed.Port(t)
	site := func(placeholder, expectation string) config {
		return config{after: block(fmt.Sprintf("http://:%d, http://:%d", outer, inner), "bind 127.0.0.1",
			fmt.Sprintf("@inner vars %s %d", placeholder, inner), block("gatehouse", "public @inner", expectation), "reverse_proxy BACKEND")}
	}
	g := start(t, site("{http.request.local.port}", "expect allow GET /x as"))
	equal(t, g.explain("GET", fmt.Sprintf("http://localhost:%d/x", inner)).Status, 200)
	equal(t, g.explain("GET", fmt.Sprintf("http://localhost:%d/x", outer)).Status, 401)
	for _, placeholder := range []string{"{http.request.local.port}", "{http.request.port}"} {
		contains(t, g.tryReload(site(placeholder, "expect deny GET /x anonymous")), "The request is public")
	}
}
