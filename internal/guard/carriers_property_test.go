package guard

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"pgregory.net/rapid"

	_ "github.com/gatehouse/gatehouse/internal/testbed/seeded"
)

// Whichever places a directive reads, and whatever is put in them:
//   - a request that needs a caller passes only with exactly one distinct credential in the places that are read
//   - it then has that credential's account
//   - no token or ticket gets to the backend through Authorization or a place that is read
func TestAnyMixOfCarriers(t *testing.T) {
	s := newSite(t)
	s.Rules = Rules{
		Public:            rulesUnder("/public"),
		KeepAuthorization: rulesUnder("/public/keep"),
		Identify:          rulesUnder("/public/keep/who"),
	}
	tokens := map[string]string{"ann": bare(s.tokenOf("ann")), "bob": bare(s.tokenOf("bob")), "nobody": "gh1_" + strings.Repeat("x", 43)}
	holder := rapid.SampledFrom([]string{"ann", "ann", "bob", "nobody"})
	rapid.Check(t, func(t *rapid.T) {
		s.Carriers = Carriers{Basic: rapid.Bool().Draw(t, "basic"), Ticket: rapid.Bool().Draw(t, "ticket")}
		readsKeys := rapid.Bool().Draw(t, "key header")
		if readsKeys {
			s.Carriers.KeyHeaders = []string{apiKey}
		}
		path := rapid.SampledFrom([]string{"/x", "/x", "/x", "/public", "/public/keep", "/public/keep/who"}).Draw(t, "path")
		header, read := http.Header{}, map[string]string{} // the holder of each credential that is read
		switch name := holder.Draw(t, "in Authorization"); rapid.SampledFrom([]string{"", "Bearer", "Basic"}).Draw(t, "scheme") {
		case "Bearer":
			header.Set("Authorization", "Bearer "+tokens[name])
			read[tokens[name]] = name
		case "Basic":
			header.Set("Authorization", basic("x", tokens[name]))
			if s.Carriers.Basic {
				read[tokens[name]] = name
			}
		}
		for _, name := range rapid.SliceOfN(holder, 0, 2).Draw(t, "in the key header") {
			header.Add(apiKey, tokens[name])
			if readsKeys {
				read[tokens[name]] = name
			}
		}
		target := path
		if s.Carriers.Ticket && rapid.Bool().Draw(t, "with a ticket") {
			target = s.ticketed("Bearer "+tokens["bob"], path)
			read[target] = "bob"
		}
		r := httptest.NewRequest(http.MethodGet, target, nil)
		r.Header = header
		o := s.send(s.Guard, r, nil)

		if !readsKeys {
			delete(o.arrived, apiKey)
		}
		forwarded := fmt.Sprint(o.arrived, r.URL, r.RequestURI)
		if o.arrived != nil && (strings.Contains(forwarded, "gh1_") || strings.Contains(forwarded, "ght_") || o.arrived["Authorization"] != nil) {
			t.Fatalf("the backend got %s", forwarded)
		}
		if path != "/x" {
			return
		}
		wantStatus, wantUser := http.StatusUnauthorized, ""
		for _, name := range read {
			if len(read) > 1 {
				wantStatus = http.StatusBadRequest
			} else if name != "nobody" {
				wantStatus, wantUser = http.StatusOK, name
			}
		}
		if user := o.arrived.Get("X-Gatehouse-User"); o.Code != wantStatus || user != wantUser {
			t.Fatalf("got %d as %q, want %d as %q", o.Code, user, wantStatus, wantUser)
		}
	})
}
