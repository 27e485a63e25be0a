package guard

import (
	"context"
	"encoding/base64"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/testbed/rig"
)

func TestTheBackendsTokenEndpointIsNotProxied(t *testing.T) {
	s := newSite(t)
	s.Rules.Public = rulesUnder("/")
	s.get("/api/token;x", "").passes("", "")
	s.BackendSignInPaths = []string{"/api/token"}
	s.get("/api/token;x", "").refused(400, "for a sign-in")
	s.get("/api/token", s.tokenOf("ann")).refused(400)
	s.get("/api/tokens", "").passes("", "")
}

func TestARevokedRelayedTokenIsNotKeptInAnyForm(t *testing.T) {
	s := newSite(t)
	s.Rules.Public = rulesUnder("/")
	s.Rules.KeepAuthorization = s.Rules.Public
	s.ConfigHasRelay = func() bool { return true }
	id, _ := access.IDOf("back/end==")
	_, err := s.store.Mark(t.Context(), access.RelayedMark(id), s.clock.Now(), s.clock.Now().Add(time.Hour))
	rig.Must(t, err)
	forms := func(token, escaped string) []string {
		basic := func(pair string) string { return "Basic " + base64.StdEncoding.EncodeToString([]byte(pair)) }
		return []string{
			token, "Bearer " + token, "Token " + token, "Token token=" + token, `Token a="b", token="` + token + `"`, "Bearer x " + token,
			"Key id:" + token, "OAuth oauth_token=" + escaped, basic("user:" + token), basic(token + ":x-oauth-basic"),
		}
	}
	for _, header := range forms("back/end==", "back%2Fend%3D%3D") {
		s.get("/hook", header).passes("", "")
	}
	for _, header := range forms("for/eign==", "for%2Feign%3D%3D") {
		s.get("/hook", header).passes("", header)
	}
}

type secretSource struct{}

func (secretSource) Authorization(context.Context) (string, error) { return "Bearer secret", nil }

func (secretSource) Refused(string) {}

func (secretSource) Sign(context.Context, access.Identity, string, time.Time) (string, error) {
	return "Bearer signed", nil
}

func TestARequestThatMayBeEchoedGetsNoCredential(t *testing.T) {
	s := newSite(t)
	s.BackendTokens = []BackendToken{{Source: secretSource{}}}
	s.Signer = secretSource{}
	token := s.tokenOf("ann")
	rig.Equal(t, s.get("/x", token).passes("ann", "Bearer secret").arrived.Get(AssertionHeader), "signed")
	s.get("/x", token, "X-HTTP-Method-Override", "TRACE").passes("ann", "")

	r := httptest.NewRequest(http.MethodTrace, "/x", nil)
	r.Header.Set("Authorization", token)
	rig.Equal(t, s.send(s.Guard, r, nil).passes("ann", "").arrived.Get(AssertionHeader), "")
}
