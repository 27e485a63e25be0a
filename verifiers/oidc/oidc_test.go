package oidc

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/golang-jwt/jwt/v5"

	"github.com/gatehouse/gatehouse/verifiers"
)

// An issuer is a provider that can be made to misbehave, with its own clock. The
// e2e tests use one that we did not write.
type issuer struct {
	t   *testing.T
	url string
	now time.Time

	mu      sync.Mutex
	name    string
	keysURL string
	// more is further members of the discovery document, and jwks is set by as.
	more, jwks  string
	keys        map[string]*ecdsa.PrivateKey
	published   []string
	down        bool
	discoveries int
}

func newIssuer(t *testing.T) *issuer {
	i := &issuer{t: t, now: time.Unix(1_800_000_000, 0), keys: map[string]*ecdsa.PrivateKey{}, published: []string{"first"}}
	for _, id := range []string{"first", "second"} {
		i.keys[id], _ = ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	}
	server := httptest.NewServer(i)
	t.Cleanup(server.Close)
	i.url, i.name, i.keysURL = server.URL, server.URL, server.URL+"/keys"
	return i
}

func (i *issuer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	i.mu.Lock()
	defer i.mu.Unlock()
	if r.URL.Path != "/keys" {
		i.discoveries++
	}
	switch {
	case i.down:
		http.Error(w, strings.Repeat("down ", 1000), http.StatusBadGateway)
	case r.URL.Path == "/keys":
		keys := []string{`{"kty":"of the future"}`}
		for _, id := range i.published {
			key, _ := json.Marshal(jose.JSONWebKey{Key: i.keys[id].Public(), KeyID: id})
			keys = append(keys, string(key))
		}
		fmt.Fprintf(w, `{"keys":[%s]}`, strings.Join(keys, ","))
	default:
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprintf(w, `{"issuer":%q,"jwks_uri":%q%s}`, i.name, i.keysURL, i.more)
	}
}

func (i *issuer) change(change func()) {
	i.mu.Lock()
	defer i.mu.Unlock()
	change()
}

// as has it stand in for an issuer that a test must not contact.
func (i *issuer) as(name string) *issuer {
	i.url, i.name, i.jwks = name, name, i.keysURL
	return i
}

func (i *issuer) provider(config Config) *Provider {
	config.JWKS = cmp.Or(config.JWKS, i.jwks)
	config.Issuer, config.Audiences, config.Now = i.url, []string{"web", "desktop"}, func() time.Time { return i.now }
	p, err := New(config)
	if err != nil {
		i.t.Fatal(err)
	}
	return p
}

// claims are good ones, with changes. A nil value removes a claim.
func (i *issuer) claims(changes jwt.MapClaims) jwt.MapClaims {
	all := jwt.MapClaims{"iss": i.name, "aud": "web", "exp": i.now.Unix() + 300, "iat": i.now.Unix(), "email": "ann@example.com", "email_verified": true}
	maps.Copy(all, changes)
	maps.DeleteFunc(all, func(_ string, value any) bool { return value == nil })
	return all
}

func (i *issuer) token(keyID string, changes jwt.MapClaims) string {
	token := jwt.NewWithClaims(jwt.SigningMethodES256, i.claims(changes))
	token.Header["kid"] = keyID
	signed, _ := token.SignedString(i.keys[keyID])
	return signed
}

func expect(t *testing.T, p *Provider, token string, want error) {
	t.Helper()
	if _, err := p.Verify(t.Context(), token); !errors.Is(err, want) {
		t.Errorf("got %v, want %v", err, want)
	}
}

func TestClaims(t *testing.T) {
	i := newIssuer(t)
	now, trusting := i.now.Unix(), Config{TrustEmail: true}
	guests := Config{EmailClaim: "upn", FallbackClaims: []string{"email"}, TrustEmail: true}
	always := Config{TrustEmail: true, TrustUnverified: true, Domains: []string{"example.com"}}
	for name, c := range map[string]struct {
		config  Config
		changes jwt.MapClaims
		good    bool
	}{
		"second audience":            {changes: jwt.MapClaims{"aud": []string{"other", "desktop"}}, good: true},
		"other audience":             {changes: jwt.MapClaims{"aud": "other"}},
		"no audience":                {changes: jwt.MapClaims{"aud": nil}},
		"issued to another":          {changes: jwt.MapClaims{"aud": []string{"other", "web"}, "azp": "other"}},
		"expired within skew":        {changes: jwt.MapClaims{"exp": now - 59}, good: true},
		"expired":                    {changes: jwt.MapClaims{"exp": now - 61}},
		"no expiry":                  {changes: jwt.MapClaims{"exp": nil}},
		"early within skew":          {changes: jwt.MapClaims{"nbf": now + 59, "iat": now + 59}, good: true},
		"early":                      {changes: jwt.MapClaims{"nbf": now + 61}},
		"from the future":            {changes: jwt.MapClaims{"iat": now + 61}},
		"other issuer":               {changes: jwt.MapClaims{"iss": i.url + "/other"}},
		"verified as a string":       {changes: jwt.MapClaims{"email_verified": "true"}, good: true},
		"unverified":                 {changes: jwt.MapClaims{"email_verified": false}},
		"silent":                     {changes: jwt.MapClaims{"email_verified": nil}},
		"silent and trusted":         {trusting, jwt.MapClaims{"email_verified": nil}, true},
		"unverified but trusted":     {trusting, jwt.MapClaims{"email_verified": false}, false},
		"the same as a string":       {trusting, jwt.MapClaims{"email_verified": "false"}, false},
		"no email":                   {changes: jwt.MapClaims{"email": nil}},
		"upn":                        {Config{EmailClaim: "upn"}, jwt.MapClaims{"email": nil, "upn": "ann@example.com"}, true},
		"upn beside another email":   {Config{EmailClaim: "upn"}, jwt.MapClaims{"email": "eve@example.com", "upn": "ann@example.com"}, false},
		"issued to another alone":    {changes: jwt.MapClaims{"azp": "other"}},
		"Entra ID's yes":             {changes: jwt.MapClaims{"email_verified": nil, "xms_edov": true}, good: true},
		"Entra ID's no":              {trusting, jwt.MapClaims{"email_verified": nil, "xms_edov": false}, false},
		"own domain":                 {Config{Domains: []string{"EXAMPLE.com"}}, nil, true},
		"domain that ends alike":     {Config{Domains: []string{"ample.com"}}, nil, false},
		"domain after another @":     {Config{Domains: []string{"example.com"}}, jwt.MapClaims{"email": "x@evil.test@example.com"}, false},
		"another @ and no domains":   {changes: jwt.MapClaims{"email": "x@evil.test@example.com"}},
		"two addresses":              {changes: jwt.MapClaims{"email": "x,ann@example.com"}},
		"a name and an address":      {changes: jwt.MapClaims{"email": "x <ann@example.com"}},
		"no domain":                  {changes: jwt.MapClaims{"email": "ann@"}},
		"Kelvin sign":                {changes: jwt.MapClaims{"email": "\u212aate@example.com"}},
		"long s in the domain":       {Config{Domains: []string{"site.example"}}, jwt.MapClaims{"email": "ann@\u017fite.example"}, false},
		"list of one":                {changes: jwt.MapClaims{"email": []string{"ann@example.com"}}, good: true},
		"list of two":                {changes: jwt.MapClaims{"email": []string{"ann@example.com", "eve@example.com"}}},
		"guest without upn":          {guests, jwt.MapClaims{"upn": ""}, true},
		"upn comes first":            {guests, jwt.MapClaims{"upn": "ann@example.com", "email": "eve@example.com"}, true},
		"bad upn is not passed over": {guests, jwt.MapClaims{"upn": "ann"}, false},
		"trusted always":             {always, jwt.MapClaims{"email_verified": false}, true},
		"trusted always, elsewhere":  {always, jwt.MapClaims{"email_verified": false, "email": "ann@evil.test"}, false},
		"verified by an object":      {trusting, jwt.MapClaims{"email_verified": struct{}{}}, false},
		"lacks the pin claim":        {Config{SubjectClaim: "employee"}, nil, false},
		"domain before another @":    {Config{Domains: []string{"example.com"}}, jwt.MapClaims{"email": "a@example.com@evil.example"}, false},
	} {
		person, err := i.provider(c.config).Verify(t.Context(), i.token("first", c.changes))
		if (c.good && person.Email != "ann@example.com") || (!c.good && !errors.Is(err, verifiers.ErrRejected)) {
			t.Errorf("%s: %+v, %v", name, person, err)
		}
	}
}

func TestGroupOverageIsNoticed(t *testing.T) {
	i := newIssuer(t)
	token := i.token("first", jwt.MapClaims{"_claim_names": map[string]string{"groups": "src1"}, "_claim_sources": map[string]struct{}{"src1": {}}})
	if person, err := i.provider(Config{}).Verify(t.Context(), token); err != nil || !person.GroupsLeftOut {
		t.Errorf("%+v, %v", person, err)
	}
}

func TestForgeries(t *testing.T) {
	i := newIssuer(t)
	p := i.provider(Config{})
	public, _ := i.keys["first"].PublicKey.Bytes()
	unsigned, _ := jwt.NewWithClaims(jwt.SigningMethodNone, i.claims(nil)).SignedString(jwt.UnsafeAllowNoneSignatureType)
	symmetric, _ := jwt.NewWithClaims(jwt.SigningMethodHS256, i.claims(nil)).SignedString(public)
	token := jwt.NewWithClaims(jwt.SigningMethodES256, i.claims(nil))
	token.Header["kid"] = "first"
	misnamed, _ := token.SignedString(i.keys["second"])
	token.Header["typ"] = "at+jwt"
	accessToken, _ := token.SignedString(i.keys["first"])
	for _, forged := range []string{"", "a.b.c", unsigned, symmetric, misnamed, accessToken} {
		expect(t, p, forged, verifiers.ErrRejected)
	}
}

func TestKeyRotation(t *testing.T) {
	i := newIssuer(t)
	p := i.provider(Config{})
	expect(t, p, i.token("first", nil), nil)
	i.change(func() { i.published = []string{"first", "second"} })
	for range 50 {
		expect(t, p, i.token("second", nil), verifiers.ErrRejected)
	}
	if i.discoveries != 1 {
		t.Errorf("%d fetches within the cool-down", i.discoveries)
	}
	i.now = i.now.Add(coolDown)
	expect(t, p, i.token("second", nil), nil)

	i.change(func() { i.published = []string{"second"} })
	i.now = i.now.Add(time.Hour)
	expect(t, p, i.token("first", nil), verifiers.ErrRejected)
}

func TestOutage(t *testing.T) {
	i := newIssuer(t)
	i.down = true
	p := i.provider(Config{})
	for range 60 {
		expect(t, p, i.token("first", nil), verifiers.ErrUnavailable)
		i.now = i.now.Add(time.Second)
	}
	if finding := p.Check(t.Context()); i.discoveries > 7 || finding.Status != verifiers.Fault || len(finding.Detail) > 400 {
		t.Errorf("%d fetches in a minute; %+v", i.discoveries, finding)
	}
	i.change(func() { i.down = false })
	i.now = i.now.Add(maxBackOff)
	expect(t, p, i.token("first", nil), nil)

	i.change(func() { i.down = true })
	i.now = i.now.Add(24 * time.Hour)
	expect(t, p, i.token("first", nil), nil)
	expect(t, p, i.token("second", nil), verifiers.ErrUnavailable)
}

func TestDiscoveryIsNotBelievedBlindly(t *testing.T) {
	for want, change := range map[string]func(*issuer){
		"calls itself":               func(i *issuer) { i.name += "/other" },
		"neither https nor loopback": func(i *issuer) { i.keysURL = "ftp://127.0.0.1/keys" },
	} {
		i := newIssuer(t)
		change(i)
		if _, err := i.provider(Config{}).Verify(t.Context(), i.token("first", nil)); !errors.Is(err, verifiers.ErrUnavailable) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestIssuers(t *testing.T) {
	for _, bad := range []string{
		"", "accounts.google.com", "http://example.com", "http://localhost.example.com", "https://example.com/.well-known/openid-configuration",
		"https://login.microsoftonline.com/common/v2.0", "https://login.microsoftonline.com/organizations/v2.0", "https://sts.windows.net/{tenantid}/",
	} {
		if CheckIssuer(bad) == nil {
			t.Errorf("%q is taken", bad)
		}
	}
	for configured, claimed := range map[string]string{"https://accounts.google.com": "accounts.google.com", "https://x.auth0.com": "https://x.auth0.com/", "http://[::1]:80/": "http://[::1]:80"} {
		if p, err := New(Config{Issuer: configured, Audiences: []string{"a"}}); err != nil || !p.Issues(claimed) || p.Issues(claimed+"x") {
			t.Errorf("%s and %s: %v", configured, claimed, err)
		}
	}

	i := newIssuer(t).as("https://accounts.google.com")
	i.name = "accounts.google.com"
	p := i.provider(Config{Domains: []string{"example.com"}})
	expect(t, p, i.token("first", jwt.MapClaims{"hd": "example.com"}), nil)
	expect(t, p, i.token("first", nil), verifiers.ErrRejected)
}
