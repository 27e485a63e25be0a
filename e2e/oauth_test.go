package e2e

import (
	"testing"
)

func TestAMisspeltRoleScopeGivesNoToken(t *testing.T) {
	t.Parallel()
	g := start(t, config{app: alice})
	signIn := passwordForm("alice", alicePassword)
	for _, scope := range []string{"openid%2Brole:helpdesk", "role%253Ahelpdesk", "roles:helpdesk"} {
		contains(t, g.post("/api/token", signIn+"&scope="+scope).fails(400, "invalid_scope"), "role:<name>")
	}
	lacks(t, g.post("/api/token", signIn+"&scope=openid+roles").is(200).body, "scope")
}

func TestRevokingAProvidersTokenIsUnsupported(t *testing.T) {
	t.Parallel()
	i, stranger := startIssuer(t, "", "public"), startIssuer(t, "", "public")
	g := start(t, config{app: annByEmail + i.block("audience web", "resource api"), directive: "accept token sso"})
	token := i.sign(forAPI)
	g.signOut(token).fails(400, "unsupported_token_type")
	g.works(token)
	g.signOut(i.sign()).fails(400, "unsupported_token_type")
	g.signOut(stranger.sign(forAPI)).is(200)
}

// The manual says so: the limits of two guards are not taken in one step.
func TestAnOuterGuardCountsWhatAnInnerOneRefuses(t *testing.T) {
	t.Parallel()
	inner := block("handle /inner", block("gatehouse", "rate_limit * 1 1h"), "reverse_proxy BACKEND")
	g := start(t, config{app: bob, site: block("route", block("gatehouse", "rate_limit * 3 1h"), inner, "reverse_proxy BACKEND")})
	token := g.bobToken()
	g.get("/inner", token).is(200)
	g.get("/inner", token).is(429)
	g.get("/x", token).is(200)
	g.get("/x", token).is(429)
}

func TestDisableWarnsOfAManagedIdentitysCachedToken(t *testing.T) {
	t.Parallel()
	i := startIssuer(t, "https://login.microsoftonline.com/aaaabbbb-0000-cccc-1111-dddd2222eeee/v2.0", "pairwise")
	g := start(t, config{app: i.block("resource api", "application sync oid=7"), directive: "accept sso"})
	g.cli("account", "add", "sync", "--application", "--no-secret")
	cached := i.sign(payload{"aud": "api", "azp": "client", "oid": "7", "email": nil})
	g.works(cached)
	contains(t, g.cli("account", "disable", "sync"), "Azure managed identity", "24 hours")
	g.cli("account", "enable", "sync")
	g.notAccepted(cached, "issued before")
}
