package grant

import (
	"net/http/httptest"
	"strings"
	"testing"
)

func TestMetadataSaysOnlyWhatIsOffered(t *testing.T) {
	const (
		keys      = `{"issuer":"@","jwks_uri":"@/token/jwks","response_types_supported":[],`
		secrets   = `"client_secret_basic","client_secret_post"`
		endpoints = `"revocation_endpoint":"@/token/revoke","revocation_endpoint_auth_methods_supported":["none"],` +
			`"introspection_endpoint":"@/token/introspect","introspection_endpoint_auth_methods_supported":[` + secrets + `],` +
			`"authorization_endpoint":"@/token/authorize","code_challenge_methods_supported":["S256"],` +
			`"subject_types_supported":["public"],"id_token_signing_alg_values_supported":["ES256"]}`
	)
	for name, c := range map[string]struct {
		offer            Offer
		server, resource string
	}{
		"everything": {
			Offer{Tokens: true, Passwords: true, Providers: []string{"https://id"}, Scopes: []string{"a", "b"}},
			keys + `"grant_types_supported":["client_credentials","password"],"token_endpoint":"@/token","token_endpoint_auth_methods_supported":[` + secrets + `,"none"],` + endpoints,
			`{"resource":"@","authorization_servers":["https://id","@"],"bearer_methods_supported":["header"],"scopes_supported":["a","b"]}`,
		},
		"no passwords": {
			Offer{Tokens: true},
			keys + `"grant_types_supported":["client_credentials"],"token_endpoint":"@/token","token_endpoint_auth_methods_supported":[` + secrets + `],` + endpoints,
			`{"resource":"@","authorization_servers":["@"],"bearer_methods_supported":["header"]}`,
		},
		"a provider's tokens and assertions": {
			Offer{Passwords: true, Assertions: true, Providers: []string{"https://id"}},
			keys + `"grant_types_supported":[]}`,
			`{"resource":"@","authorization_servers":["https://id"],"bearer_methods_supported":["header"]}`,
		},
		"Windows alone": {Offer{Passwords: true}, "", `{"resource":"@","bearer_methods_supported":[]}`},
	} {
		c.offer.URL, c.offer.BasePath = "https://example.com:8443/api", "/api"
		m, err := NewMetadata(c.offer)
		if err != nil {
			t.Fatal(err)
		}
		for document, want := range map[Endpoint]string{serverMetadata: c.server, resourceMetadata: c.resource} {
			w := httptest.NewRecorder()
			if found := m.paths[string(document)+"/api"]; found != "" {
				m.write(w, found)
			}
			if got := strings.ReplaceAll(w.Body.String(), c.offer.URL, "@"); got != want {
				t.Errorf("%s:\n got %s\nwant %s", name, got, want)
			}
		}
	}
}

func TestCheckURL(t *testing.T) {
	for _, good := range []string{"https://a.example", "https://a.example/", "http://[::1]:8080/api", "https://a.example/my%20api/v1.2"} {
		if err := CheckURL(good); err != nil {
			t.Error(err)
		}
	}
	for _, bad := range []string{
		"", "/api", "a.example/api", "ftp://a.example", "https://", "https://u:p@a.example", "https://a.example?", "https://a.example/#x", "https://*.example",
		`https://a".example`, "https://a.example/my api", "https://a.example/a\r\nb", "https://ä.example", "https://a.example/a/../b", "https://a.example//api",
	} {
		if CheckURL(bad) == nil {
			t.Errorf("%q is taken", bad)
		}
	}
}
