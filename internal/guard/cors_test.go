package guard

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/gatehouse/gatehouse/internal/testbed/rig"
)

func corsReply(cors *CORS, origin string, backend http.Header) http.Header {
	r := httptest.NewRequest(http.MethodGet, "/x", nil)
	r.Header.Set("Origin", origin)
	recorder := httptest.NewRecorder()
	w := cors.Wrap(recorder, r)
	for name, values := range backend {
		w.Header()[name] = values
	}
	w.WriteHeader(http.StatusOK)
	return recorder.Header()
}

func TestAWildcardTakesSubdomainsOnly(t *testing.T) {
	cors := newCORS(t, "https://*.Preview.example.com:443/", "http://*.localhost:3000", "https://*.amazonaws.com")
	for origin, allowed := range map[string]bool{
		"https://a.preview.example.com":   true,
		"https://a.b.preview.example.com": true,
		"http://app.localhost:3000":       true,

		"https://preview.example.com":               false,
		"https://.preview.example.com":              false,
		"https://*.preview.example.com":             false,
		"https://apreview.example.com":              false,
		"http://a.preview.example.com":              false,
		"https://a.preview.example.com:8443":        false,
		"https://a.preview.example.com.evil.test":   false,
		"https://evil.test/a.preview.example.com":   false,
		"https://evil.test:1@a.preview.example.com": false,
		"http://app.localhost":                      false,
		"https://stranger.s3.amazonaws.com":         false,
		"null":                                      false,
	} {
		if got := corsReply(cors, origin, nil).Get("Access-Control-Allow-Origin"); (got == origin) != allowed {
			t.Errorf("%s is answered with %q", origin, got)
		}
	}
}

func TestAWildcardThatWouldTakeStrangersIsRefused(t *testing.T) {
	for _, origin := range []string{"https://*.com", "https://*.co.uk", "https://*.github.io", "https://*.vercel.app:8443", "https://*.internal", "https://*.ck"} {
		_, err := NewCORS([]string{origin}, false, false)
		rig.Fails(t, err, "anybody can get a name")
	}
	for _, origin := range []string{
		"https://*", "https://*.", "https://*.com.", "https://*example.com", "https://a.*.example.com", "https://*.*.example.com",
		"https://pr-*.example.com", "https://example.*", "http://*.0.0.1", "*.example.com", "https://example.com:*", "null",
	} {
		_, err := NewCORS([]string{origin}, false, false)
		rig.Fails(t, err, "https://*.example.com")
	}
}

func TestAPageCanReadTheHeadersOfAReply(t *testing.T) {
	backend := http.Header{"Mcp-Session-Id": {"1"}, "Etag": {`"x"`}, "Set-Cookie": {"a=b"}, "Content-Type": {"text/plain"}}
	cors := newCORS(t, "*", otherSite)
	listed, stranger := corsReply(cors, otherSite, backend), corsReply(cors, "https://third.example", backend)
	rig.Equal(t, listed.Get("Access-Control-Expose-Headers"), "WWW-Authenticate, Retry-After, Etag, Mcp-Session-Id")
	rig.Equal(t, listed.Get("Access-Control-Allow-Credentials"), "true")
	rig.Equal(t, stranger.Get("Access-Control-Allow-Origin"), "*")
	rig.Equal(t, stranger.Get("Access-Control-Allow-Credentials"), "")
}
