package reading

import (
	"net/http"
	"net/http/httptest"
	"testing"
)

func TestMayReach(t *testing.T) {
	reaches := func(endpoint, target string, header http.Header) bool {
		r := httptest.NewRequest(http.MethodPost, target, nil)
		r.Header = header
		return MayReach(r, r.URL, []string{endpoint})
	}
	for _, target := range []string{
		"/api/token", "/API//Token/", "/api/token;x", "/api;x/token", "/api/token.", "/api/token%20", "/api/%2574oken", "/api/token%3Fx",
		"/api%5Ctoken", "/api/(S(x))/token", "/api/token::$DATA", "/api/token.json", "/api/to%E2%84%AAen", "/token", "/v1/api/token",
	} {
		if !reaches("/api/token", target, nil) {
			t.Errorf("%s is not taken for the endpoint", target)
		}
	}
	if !reaches("/api/token", "/api/x", http.Header{"X-Original-Url": {"/api/token"}}) {
		t.Error("X-Original-URL is not followed")
	}
	for _, target := range []string{"/", "/api", "/api/tokens", "/api/token/7", "/api/users/7/token", "/api/x?to=/api/token", "/other/token"} {
		if reaches("/api/token", target, nil) {
			t.Errorf("%s is taken for the endpoint", target)
		}
	}
	if reaches("/token", "/users/7/token", nil) || !reaches("/token", "/token;x", nil) {
		t.Error("an endpoint at the root is misjudged")
	}
}

func TestMayBeEchoed(t *testing.T) {
	for _, c := range []struct {
		method, target, override string
		want                     bool
	}{
		{"TRACE", "/", "", true},
		{"trace", "/", "", true},
		{"TRACK", "/", "", true},
		{"POST", "/", "trace", true},
		{"POST", "/?_method=TRACE", "", true},
		{"POST", "/trace", "PUT", false},
		{"GET", "/", "", false},
	} {
		r := httptest.NewRequest(c.method, c.target, nil)
		r.Header.Set("X-HTTP-Method-Override", c.override)
		if MayBeEchoed(r) != c.want {
			t.Errorf("%+v", c)
		}
	}
}
