package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"
)

func TestARelaysTokenEndpointIsNeverProxied(t *testing.T) {
	t.Parallel()
	a := startAlloy(t, false)
	g := start(t, config{site: a.site(a.relay("enroll"), "base_path /auth", "public /api/externalToken*")})
	token := g.post("/auth/token", passwordForm("ann", "theirs")).token()
	for _, path := range []string{"/api/token", "/API/Token/", "/api/token;x", "/api/token.", "/api/token%20", "/api/externalToken", "/auth/token;x"} {
		g.post(path, passwordForm("root", "theirs"), "Authorization", "bearer "+token).refuses(400, "for a sign-in")
	}
	g.post("/api/externalToken", "grant_type=client_credentials").is(400)
	g.post("/api/x", passwordForm("root", "theirs"), "Authorization", "bearer "+token, "X-Original-URL", "/api/token").is(400)
	equal(t, [2]int64{a.signIns.Load(), a.requests.Load()}, [2]int64{1, 0})
	g.get("/api/users/7/token", token).is(200)
}

func TestRelayedTokensAreRemovedOnAnotherDirectivesPublicRoute(t *testing.T) {
	t.Parallel()
	a := startAlloy(t, false)
	hooks := block("handle /hooks/*", block("gatehouse", "public * keep_authorization"), "reverse_proxy BACKEND")
	g := start(t, config{site: hooks + block("handle /api/*", a.site(a.relay("enroll")))})
	live, revoked := g.signIn("ann", "theirs").token(), g.signIn("ann", "theirs").token()
	g.signOut(revoked).is(200)
	forwarded := func(header string) string {
		return g.post("/hooks/x", "", "Authorization", header).seen().Header.Get("Authorization")
	}
	for _, scheme := range []string{"Bearer ", "Token ", "Token token=", ""} {
		equal(t, forwarded(scheme+live)+forwarded(scheme+revoked), "")
		equal(t, forwarded(scheme+"the-hook's-own"), scheme+"the-hook's-own")
	}
}

func TestARefusalWithAWebPageIsThrottled(t *testing.T) {
	t.Parallel()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusUnauthorized)
		fmt.Fprint(w, "<html>401 - Unauthorized</html>")
	}))
	t.Cleanup(server.Close)
	g := start(t, config{directive: block("relay "+server.URL+"/api", "enroll")})
	g.signIn("ann", "guess").fails(400, "invalid_grant")
	for guesses := 1; g.signIn("ann", fmt.Sprint("guess", guesses)).status != 429; guesses++ {
		if guesses > 30 {
			t.Fatal("guessing has no limit")
		}
	}
}

func TestTraceShowsNoBackendToken(t *testing.T) {
	t.Parallel()
	a := startAlloy(t, false)
	g := start(t, config{app: bob, directive: a.backendToken("for *", "client gateway theirs")})
	token := g.bobToken()
	contains(t, g.get("/x", token).body, "alloy.")
	lacks(t, g.do("TRACE", "/x", "", "Authorization", "bearer "+token).is(200).body, "alloy.")
}
