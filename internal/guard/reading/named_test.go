package reading

import (
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"
)

func TestTheHostsOfAQuestion(t *testing.T) {
	for own, want := range map[string][]string{
		"127.0.0.1:9000":      {"a.example", "b.example", "c.example"},
		"[::ffff:1.2.3.4]:90": {"a.example", "b.example", "c.example"},
		"gatehouse:9000":      {"a.example", "b.example", "c.example"},
		"b.example":           {"b.example", "a.example", "c.example"},
		"kept.example:8443":   {"kept.example:8443", "a.example", "b.example", "c.example"},
	} {
		r := httptest.NewRequest(http.MethodGet, "/", nil)
		r.Host = own
		r.Header.Set("X-Forwarded-Host", "a.example, b.example")
		r.Header.Set("X-Original-Url", "https://c.example/x")
		if problem := BecomeOriginal(r); problem != "" {
			t.Fatal(problem)
		}
		readings := Readings{Named: true}
		readings.Read(r, r.URL)
		if !slices.Equal(readings.Hosts, want) {
			t.Errorf("asked at %s: got %q, want %q", own, readings.Hosts, want)
		}
	}
}

func TestTheMethodOfAQuestion(t *testing.T) {
	for _, c := range []struct{ own, forwarded, original, want string }{
		{"GET", "", "", "GET"},
		{"GET", "", "PUT", "PUT"},
		{"HEAD", "POST", "", "POST"},
		{"PROPFIND", "GET", "", "PROPFIND"},
		{"GET", "GET", "CONNECT", "CONNECT"},
	} {
		r := httptest.NewRequest(c.own, "/", nil)
		r.Header.Set("X-Forwarded-Uri", "/x")
		r.Header.Set("X-Forwarded-Method", c.forwarded)
		r.Header.Set("X-Original-Method", c.original)
		if problem := BecomeOriginal(r); problem != "" || r.Method != c.want {
			t.Errorf("%+v: got %s %s", c, r.Method, problem)
		}
	}
}
