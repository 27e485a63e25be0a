package guard

import (
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"

	"github.com/gatehouse/gatehouse/internal/testbed/rig"
)

const otherSite = "https://other.example"

func newCORS(t *testing.T, origins ...string) *CORS {
	cors, err := NewCORS(origins, false, true)
	rig.Must(t, err)
	return cors
}

func TestAnotherSitesPageCannotActWithAmbientCredentials(t *testing.T) {
	s := newCarrierSite(t)
	s.Accept.Windows = true
	token := s.tokenOf("ann")
	for _, c := range []struct {
		forged         bool
		method, target string
		header         []string
	}{
		{true, "POST", "/x", []string{"Origin", otherSite}},
		{true, "POST", "/x", []string{"Origin", "null"}},
		{true, "POST", "/x", []string{"Origin", "http://example.com:81"}},
		{true, "PROPPATCH", "/x", []string{"Origin", otherSite, "Sec-Fetch-Site", "cross-site"}},
		{true, "POST", "/x", []string{"Origin", "https://www.example.com", "Sec-Fetch-Site", "same-site"}},
		{true, "POST", "/x", []string{"Origin", otherSite, "X-Forwarded-Host", "other.example"}},
		{true, "GET", "/x", []string{"Origin", otherSite, "Upgrade", "WebSocket"}},
		{true, "GET", "/x", []string{"Origin", otherSite, "X-HTTP-Method-Override", "DELETE"}},
		{true, "GET", "/x?_method=delete", []string{"Sec-Fetch-Site", "cross-site"}},

		{false, "POST", "/x", nil},
		{false, "GET", "/x", []string{"Upgrade", "websocket"}},
		{false, "GET", "/x", []string{"Origin", otherSite, "Sec-Fetch-Site", "cross-site"}},
		{false, "GET", "/x", []string{"Origin", "http://example.com", "Upgrade", "websocket"}},
		{false, "POST", "/x", []string{"Origin", "https://public.example", "Sec-Fetch-Site", "same-origin"}},
	} {
		send := func(authorization string) outcome {
			return s.do(c.method, c.target, slices.Concat(c.header, []string{"Authorization", authorization})...)
		}
		for _, ambient := range []string{annsTicket, basic("x", bare(token))} {
			if c.forged {
				send(ambient).refused(403, "another origin")
			} else {
				send(ambient).passes("ann", "")
			}
		}
		send(token).passes("ann", "")
	}

	overHTTP2 := httptest.NewRequest(http.MethodGet, "/ws", nil)
	overHTTP2.Method, overHTTP2.ProtoMajor = http.MethodConnect, 2
	overHTTP2.Header = http.Header{":protocol": {"websocket"}, "Origin": {otherSite}, "Authorization": {annsTicket}}
	s.send(s.Guard, overHTTP2, nil).refused(403, "another origin")
}

func TestOnlyAListedOriginIsTrusted(t *testing.T) {
	s := newCarrierSite(t)
	post := func(origin string) outcome {
		return s.do("POST", "/x", "Origin", origin, "Authorization", basic("x", bare(s.tokenOf("ann"))))
	}
	s.CORS = newCORS(t, "*", otherSite, "https://*.preview.example.org")
	post(otherSite).passes("ann", "")
	post("https://pr-7.preview.example.org").passes("ann", "")
	post("https://third.example").refused(403)

	// An inner guard goes by the outer one's list, unless it has its own.
	inner := s.newGuard()
	first := post(otherSite)
	s.send(inner, first.request, first.pass).passes("ann", "")
	inner.CORS = newCORS(t, "https://admin.example")
	first = post(otherSite)
	s.send(inner, first.request, first.pass).refused(403, "another origin")
}

func TestTheCrossSiteCheckUnderForwardAuth(t *testing.T) {
	s := newSite(t)
	s.Accept.Windows, s.ForwardAuth = true, true
	ask := func(origin string, header ...string) int {
		r := httptest.NewRequest(http.MethodGet, "http://gatehouse.internal/", nil)
		r.Header = http.Header{"Authorization": {annsTicket}, "Origin": {origin}, "X-Forwarded-Uri": {"/x"}, "X-Forwarded-Host": {"api.example"}}
		for pair := range slices.Chunk(header, 2) {
			r.Header.Add(pair[0], pair[1])
		}
		w := httptest.NewRecorder()
		s.Answer(w, r, Origin{URL: r.URL, Address: s.address})
		return w.Code
	}
	rig.Equal(t, ask(otherSite, "X-Forwarded-Method", "GET"), 200)
	rig.Equal(t, ask(otherSite, "X-Forwarded-Method", "POST"), 403)
	rig.Equal(t, ask(otherSite), 403)
	rig.Equal(t, ask(otherSite, "X-Forwarded-Method", "GET", "Sec-WebSocket-Version", "13"), 403)
	rig.Equal(t, ask("https://api.example", "X-Forwarded-Method", "POST"), 200)
	s.CORS = newCORS(t, otherSite)
	rig.Equal(t, ask(otherSite, "X-Forwarded-Method", "POST"), 200)
}
