package e2e

import (
	"net/url"
	"strings"
	"testing"
)

const guid = "0F8FAD5B-D9CB-469F-A165-70867728950E"

// Every log is on, at debug level, while each kind of secret goes through.
func TestAuditTrailHoldsNoSecret(t *testing.T) {
	t.Parallel()
	p := startProvider(t)
	g := start(t, config{
		global: "debug", app: alice + app + p.block("corp", "enroll Support") + block("limits", "account_address_failures 2"),
		site: "log\n" + block("gatehouse", "assertion backend", "require /secret nobody") + "reverse_proxy BACKEND",
	})
	const typedAsName, stored, changed = "Tr0ub4dor-as-name", "stored-password-1", "stored-password-2"
	token, idToken := g.aliceToken(), p.idToken("web")
	g.exchange(idToken).token()
	g.post("/api/token", "grant_type=client_credentials", "Authorization", basic("my-app:"+appSecret)).token()
	assertion := g.get("/x", token).seen().identity()["Assertion"]
	if _, err := g.try("GET", "/broken", "", "Authorization", "bearer "+token); err == nil {
		t.Fatal("the broken reply came whole")
	}
	g.get("/secret?q=1", token).is(403)
	g.get("/x", token, "Impersonating-User-Id", guid).is(200)
	g.signIn(typedAsName, "wrong-password-1").is(400)
	g.signIn("alice", "wrong-password-2", "X-Forwarded-For", "203.0.113.9").is(400)
	g.signIn("alice", "wrong-password-2").is(400)
	g.signOut(token).is(200)
	g.cliWith(stored, "account", "add", "ann", "--password-stdin")
	g.signIn("ann", stored).token()
	g.cliWith(changed, "account", "passwd", "ann", "--password-stdin")
	g.addApplication("job")

	const local = "127.0.0.1"
	equal(t, g.audit("change", 4), []record{
		{Event: "change", Account: "test-user@zitadel.ch", Method: "sso", ClientIP: local, Action: "enroll"},
		{Event: "change", Account: "ann", Method: "admin", ClientIP: local, Action: "add"},
		{Event: "change", Account: "ann", Method: "admin", ClientIP: local, Action: "passwd"},
		{Event: "change", Account: "job", Method: "admin", ClientIP: local, Action: "add"},
	})
	equal(t, g.audit("sign_in", 4), []record{
		{Event: "sign_in", Account: "Alice", Method: "password", ClientIP: local},
		{Event: "sign_in", Account: "test-user@zitadel.ch", Method: "sso", ClientIP: local},
		{Event: "sign_in", Account: "my-app", Method: "client_credentials", ClientIP: local},
		{Event: "sign_in", Account: "ann", Method: "password", ClientIP: local},
	})
	wrong := record{Event: "sign_in_failed", Account: "Alice", Method: "password", ClientIP: local, Reason: "wrong password"}
	equal(t, g.audit("sign_in_failed", 3), []record{{Event: "sign_in_failed", Method: "password", ClientIP: local, Reason: "unknown account"}, wrong, wrong})
	equal(t, g.audit("lock_out", 1), []record{{Event: "lock_out", Account: "Alice", Method: "password", ClientIP: local, Reason: "account_address_failures"}})
	equal(t, g.audit("forbidden", 1), []record{{Event: "forbidden", Account: "Alice", Method: "password", ClientIP: local, Reason: "This request needs the role nobody.", Request: "GET /secret"}})
	equal(t, g.audit("impersonation", 1), []record{{Event: "impersonation", Account: "Alice", Method: "password", ClientIP: local, OnBehalfOf: guid, Request: "GET /x"}})
	equal(t, g.audit("revocation", 2), []record{
		{Event: "revocation", Account: "Alice", Method: "password", ClientIP: local, Action: "sign_out"},
		{Event: "revocation", Account: "ann", Method: "admin", ClientIP: local, Action: "passwd"},
	})

	log := g.process.Output()
	contains(t, log, `"msg":"event","name":"sign_in"`, `"msg":"event","name":"lock_out"`, `"msg":"event","name":"revocation"`,
		"upstream roundtrip", "aborting with incomplete response", `"X-Gatehouse-User":["Alice"]`, `"user_id":"Alice"`)
	lacks(t, log, token[4:], idToken[len(idToken)-40:], assertion[len(assertion)-40:], "X-Gatehouse-Assertion", alicePassword, url.QueryEscape(alicePassword),
		appSecret, basic("my-app:" + appSecret)[6:], typedAsName, "tr0ub4dor", "wrong-password", stored, changed, hash(alicePassword), "$argon2id")
}

func TestABrokenReplyIsLoggedWithItsRequestButNoAssertion(t *testing.T) {
	t.Parallel()
	for _, proxy := range []string{"", "header_up -X-Gatehouse-User"} {
		g := start(t, config{app: alice, site: block("gatehouse", "assertion backend") + block("reverse_proxy BACKEND", proxy)})
		if _, err := g.try("GET", "/broken", "", "Authorization", "bearer "+g.aliceToken()); err == nil {
			t.Fatal("the broken reply came whole")
		}
		g.stop()
		log := g.process.Output()
		_, line, _ := strings.Cut(log, "aborting with incomplete response")
		line, _, _ = strings.Cut(line, "\n")
		contains(t, line, `"upstream":"`+g.backend.address, `"uri":"/broken"`, `"X-Gatehouse-Method":["password"]`, `"error":`)
		lacks(t, log, "X-Gatehouse-Assertion")
	}
}

func TestAuditLogCanHaveItsOwnFile(t *testing.T) {
	t.Parallel()
	g := start(t, config{app: alice, global: block("log audit", "output file audit.log", "include gatehouse.audit")})
	g.aliceToken()
	g.stop()
	contains(t, readFile(t, g.path("audit.log")), `"event":"sign_in"`)
	lacks(t, g.process.Output(), "sign_in")
}

func TestMetricsSurviveReloads(t *testing.T) {
	t.Parallel()
	g := start(t, config{app: alice})
	token := g.aliceToken()
	g.works(token)
	g.reload(g.config)
	g.works(token)
	g.dead("nonsense")
	g.signIn("alice", "wrong").is(400)
	for name, want := range map[string]float64{
		`requests_total{result="allowed"}`:                   2,
		`requests_total{result="unauthorized"}`:              1,
		`sign_ins_total{method="password",result="success"}`: 1,
		`sign_ins_total{method="password",result="refused"}`: 1,
	} {
		equal(t, g.metric("caddy_gatehouse_"+name), want)
	}
	lacks(t, g.adminCall("GET", "/metrics", "").body, "Alice", "alice")
}
