package guard

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/gatehouse/gatehouse/internal/testbed/rig"
	"github.com/gatehouse/gatehouse/tokenstore"
)

const apiKey = "X-Api-Key"

func basic(user, password string) string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(user+":"+password))
}

func bare(authorization string) string { return strings.TrimPrefix(authorization, "Bearer ") }

// newCarrierSite reads tokens in every place that there is.
func newCarrierSite(t *testing.T) *site {
	s := newSite(t)
	s.Carriers = Carriers{Basic: true, Ticket: true, KeyHeaders: []string{apiKey, "Api-Key"}}
	return s
}

// do takes header names and values in turn. The request's host is example.com.
func (s *site) do(method, target string, header ...string) outcome {
	r := httptest.NewRequest(method, target, nil)
	for pair := range slices.Chunk(header, 2) {
		r.Header.Add(pair[0], pair[1])
	}
	return s.send(s.Guard, r, nil)
}

func TestBasicCarriesAToken(t *testing.T) {
	s := newCarrierSite(t)
	ann, bob := bare(s.tokenOf("ann")), bare(s.tokenOf("bob"))
	for _, header := range []string{
		basic("anybody", ann), basic("bob", ann), basic("", ann), basic(ann, ""), basic(bob, ann), basic("x", ann+"\n"),
		strings.TrimRight(basic("x", ann), "="), "basic  " + basic("x", ann)[len("Basic "):],
	} {
		s.get("/x", header).passes("ann", "")
	}
	for _, header := range []string{basic("ann", "her password"), basic(ann, "x"), basic("", ""), "Basic !", "Basic"} {
		s.get("/x", header).refused(401, "never takes an account's password", "Basic realm")
	}
	s.Accept.SSO = true
	s.get("/x", basic("x", bare(annsJWT))).refused(401)
	s.get("/x", "", apiKey, bare(annsJWT)).refused(401)
}

func TestAKeyHeaderCarriesATokenAndIsRemoved(t *testing.T) {
	s := newCarrierSite(t)
	s.Rules.Public = rulesUnder("/public")
	ann := s.tokenOf("ann")
	for user, o := range map[string]outcome{
		"ann":         s.get("/x", "", apiKey, bare(ann)),
		"ann, twice":  s.get("/x", ann, apiKey, bare(ann), "Api-Key", bare(ann)),
		"ann, basic":  s.get("/x", basic("x", bare(ann)), apiKey, bare(ann)),
		"ann, copied": s.get("/x", "", apiKey, ann),
		"ann, blank":  s.get("/x", ann, apiKey, ""),
		"ann, unread": s.get("/x", "Token theirs", apiKey, bare(ann)),
		", public":    s.get("/public", "", apiKey, bare(ann)),
	} {
		user, _, _ = strings.Cut(user, ",")
		arrived := o.passes(user, "").arrived
		rig.Equal(t, slices.Concat(arrived[apiKey], arrived["Api-Key"]), nil)
	}
}

func TestACacheIsToldThatAReplyDependsOnTheKey(t *testing.T) {
	s := newCarrierSite(t)
	rig.Equal(t, s.get("/x", "", apiKey, bare(s.tokenOf("ann"))).Header().Get("Vary"), "X-Api-Key, Api-Key")
}

func TestTwoDifferentCredentialsAreRefused(t *testing.T) {
	s := newCarrierSite(t)
	s.Accept.Windows = true
	ann, bob := s.tokenOf("ann"), bare(s.tokenOf("bob"))
	for _, o := range []outcome{
		s.get("/x", ann, apiKey, bob),
		s.get("/x", ann, apiKey, "nonsense"),
		s.get("/x", basic("x", bare(ann)), apiKey, bob),
		s.get("/x", annsTicket, apiKey, bob),
		s.get("/x", "", apiKey, bare(ann), apiKey, bob),
		s.get("/x", "", apiKey, bare(ann), "Api-Key", bob),
		s.get(s.ticketed(ann, "/x"), ann),
		s.get(s.ticketed(ann, "/x")+"&gatehouse_ticket=other", ""),
	} {
		o.refused(400, "two different credentials", "invalid_request")
	}
	// A place that is not read has no credential.
	s.Carriers = Carriers{}
	s.get("/x?gatehouse_ticket=x", ann, apiKey, bob).passes("ann", "")
}

func TestAMisplacedKeyIsToldWhereToGo(t *testing.T) {
	s := newSite(t)
	key := bare(s.tokenOf("ann"))
	const bearer = "Authorization: bearer"
	for _, o := range []outcome{
		s.get("/x", "", apiKey, key).refused(401, "the header X-Api-Key, which is not read", bearer),
		s.get("/x", "Bearer unused", apiKey, key).refused(401, "the header X-Api-Key", bearer),
		s.get("/x?api_key="+key, "").refused(401, "the URL", bearer),
		s.get("/x", key).refused(401, "in a form that is not read", bearer),
		s.get("/x", basic("x", key)).refused(401, "in a form that is not read", bearer),
		s.get("/x?gatehouse_ticket=x", "").refused(401, "takes no tickets", bearer),
	} {
		rig.Equal(t, strings.Contains(o.Body.String(), key), false)
	}
	s.Carriers = Carriers{Basic: true, KeyHeaders: []string{"Api-Key"}}
	s.get("/x", "", apiKey, key).refused(401, "or in the header Api-Key, or as the password of Basic")
	s.get("/x", "", apiKey, "theirs").refused(401, "Sign in first")
}

func TestKeepAuthorizationForwardsNoTokenInAnyCarrier(t *testing.T) {
	s := newCarrierSite(t)
	s.Rules = Rules{Public: rulesUnder("/"), KeepAuthorization: rulesUnder("/"), Identify: rulesUnder("/who")}
	ann := bare(s.tokenOf("ann"))
	relayed := s.record(tokenstore.Token{Account: "ann", Backend: "https://a", Hash: sha256.Sum256([]byte("opaque"))})
	rig.Must(t, s.store.PutTokens(t.Context(), []tokenstore.Token{relayed}))
	theirs := basic("hook", "secret")

	rig.Equal(t, s.get("/x", theirs, apiKey, "theirs").passes("", theirs).arrived.Get(apiKey), "theirs")
	rig.Equal(t, s.get("/who", theirs, apiKey, ann).passes("ann", theirs).arrived.Get(apiKey), "")
	for _, token := range []string{ann, "opaque"} {
		rig.Equal(t, s.get("/x", "", apiKey, token).passes("", "").arrived.Get(apiKey), "")
		rig.Equal(t, s.get("/x", "", apiKey, "theirs", apiKey, token).passes("", "").arrived.Get(apiKey), "")
	}
	// Another directive may accept Basic.
	s.Carriers.Basic = false
	for _, header := range []string{basic("x", ann), basic(ann, ""), basic(ann, "x"), basic("x", "opaque")} {
		s.get("/x", header).passes("", "")
	}
}

func TestARelayedTokenReachesItsBackendAsABearerToken(t *testing.T) {
	s := newCarrierSite(t)
	s.Backend = "https://a"
	relayed := s.issue(tokenstore.Token{Account: "ann", Backend: s.Backend})
	s.get("/x", basic("x", bare(relayed))).passes("ann", relayed)
	s.get("/x", "", apiKey, bare(relayed)).passes("ann", relayed)
}

func TestAnInnerGuardReadsItsOwnKeyHeader(t *testing.T) {
	s := newSite(t)
	s.BackendTokens = []BackendToken{{Source: &source{token: "Bearer backend"}}}
	inner := s.newGuard()
	inner.Carriers.KeyHeaders = []string{apiKey}
	first := s.get("/x", s.tokenOf("ann"), apiKey, bare(s.tokenOf("bob")))
	s.send(inner, first.request, first.pass).passes("bob", "")

	// The outer guard's backend token is not the client's to keep.
	inner.Rules = Rules{Public: rulesUnder("/"), KeepAuthorization: rulesUnder("/")}
	first = s.get("/x", s.tokenOf("ann"), apiKey, "theirs")
	s.send(inner, first.request, first.pass).passes("", "")
}

func TestTheOrderOfChallenges(t *testing.T) {
	s := newCarrierSite(t)
	schemes := func(o outcome) (names []string) {
		for _, challenge := range o.refused(401).Header().Values("WWW-Authenticate") {
			names = append(names, strings.Fields(challenge)[0])
		}
		return names
	}
	rig.Equal(t, schemes(s.get("/x", "")), []string{"Basic", "Bearer"})
	rig.Equal(t, schemes(s.get("/x", basic("x", "y"))), []string{"Basic", "Bearer"})
	// A browser would show its dialog.
	rig.Equal(t, schemes(s.get("/x", "Bearer dead")), []string{"Bearer"})
	rig.Equal(t, schemes(s.get("/x", "", apiKey, "dead")), []string{"Bearer"})
	rig.Equal(t, schemes(s.get("/x?gatehouse_ticket=dead", "")), []string{"Bearer"})
	s.Accept.Windows = true
	rig.Equal(t, schemes(s.get("/x", "")), []string{"Negotiate", "Basic", "Bearer"})
	s.Metadata = "https://example.com/.well-known/oauth-protected-resource"
	rig.Equal(t, schemes(s.get("/v2/mcp", "")), []string{"Bearer", "Negotiate", "Basic"})
	rig.Equal(t, schemes(s.get("/v2/", "")), []string{"Basic", "Bearer", "Negotiate"})
}

func TestARefusalRepeatsItsTextAsError(t *testing.T) {
	var body envelope
	rig.Must(t, json.Unmarshal(newSite(t).get("/x", "").Body.Bytes(), &body))
	rig.Equal(t, body, envelope{ErrorCode: http.StatusUnauthorized, ErrorText: signInFirst, Error: signInFirst})
}
