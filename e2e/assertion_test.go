package e2e

import (
	"strings"
	"testing"

	"github.com/coreos/go-oidc/v3/oidc"
)

type claims struct {
	Sub, Aud, Type, Method, Email string
	Roles                         []string
	Act                           struct{ Sub string }
}

// verify checks an assertion against the gateway's keys, with a library that did not sign it.
func (g *gateway) verify(assertion string) (c claims) {
	g.t.Helper()
	keys := oidc.NewRemoteKeySet(g.t.Context(), g.url+"/api/token/jwks")
	token, err := oidc.NewVerifier("gatehouse", keys, &oidc.Config{ClientID: "backend", SupportedSigningAlgs: []string{oidc.ES256}}).Verify(g.t.Context(), assertion)
	must(g.t, err)
	equal(g.t, token.Expiry.Sub(token.IssuedAt).Minutes(), 5)
	must(g.t, token.Claims(&c))
	return c
}

func (g *gateway) assertion(token string, header ...string) string {
	g.t.Helper()
	return g.get("/x", token, header...).seen().identity()["Assertion"]
}

func TestAssertion(t *testing.T) {
	t.Parallel()
	g := start(t, config{directive: "assertion backend"})
	g.cliWith("ann's password", "account", "add", "Änn", "--password-stdin", "--email", "ann@example.com", "--role", "a", "--role", "b")
	token := g.signIn("änn", "ann's password").token()
	first := g.assertion(token)
	equal(t, g.verify(first), claims{Sub: "Änn", Aud: "backend", Type: "technician", Method: "password", Email: "ann@example.com", Roles: []string{"a", "b"}})
	equal(t, g.assertion(token), first)

	acting := g.verify(g.assertion(token, "Impersonating-User-Id", guid))
	equal(t, []string{acting.Sub, acting.Act.Sub, acting.Email, acting.Roles[0]}, []string{guid, "Änn", "", "self-service"})
	g.cli("account", "set", "änn", "--role", "b")
	equal(t, g.verify(g.assertion(token)).Roles, []string{"b"})

	type keySet struct{ Keys []map[string]string }
	before := g.assertion(token)
	g.cli("key", "rotate")
	after := g.assertion(token)
	lacks(t, after, before[:60])
	g.kill()
	g.run()
	g.verify(before)
	g.verify(after)
	published := decode[keySet](t, g.get("/api/token/jwks", "").is(200).body).Keys
	equal(t, []string{published[0]["d"], published[1]["d"]}, []string{"", ""})

	private := decode[struct{ Current struct{ D string } }](t, readFile(t, g.path("caddy/gatehouse/assertion-keys.json"))).Current.D
	lacks(t, readFile(t, g.storeFile())+g.cli("backup", "-"), private)
}

func TestABearerAssertionIsInNoLog(t *testing.T) {
	t.Parallel()
	guard := block("&(guard)", block("gatehouse", "assertion backend bearer"))
	g := start(t, config{global: "debug", app: alice, site: "log\n" + block("route", "invoke guard", "rewrite /old /x", "reverse_proxy BACKEND"), after: guard})
	token := g.aliceToken()
	identity := g.get("/old", token).seen().identity()
	assertion, isBearer := strings.CutPrefix(identity["Authorization"], "Bearer ")
	equal(t, isBearer && identity["Assertion"] == "" && g.verify(assertion).Sub == "Alice", true)
	if _, err := g.try("GET", "/broken", "", "Authorization", "bearer "+token); err == nil {
		t.Fatal("the broken reply came whole")
	}
	g.dead(assertion)

	before := g.get("/api/token/jwks", "").body
	contains(t, before, decode[struct{ Kid string }](t, g.cli("key", "rotate", "--json")).Kid)
	between := decode[struct{ Keys []struct{ Kid string } }](t, g.get("/api/token/jwks", "").body).Keys
	contains(t, g.cli("key", "rotate", "--leaked"), "withdrawn")
	lacks(t, g.get("/api/token/jwks", "").body, between[0].Kid, between[1].Kid, between[2].Kid)
	g.stop()
	contains(t, g.process.Output(), "rewrote request", "aborting with incomplete response")
	lacks(t, g.process.Output(), assertion[len(assertion)-40:])
}
