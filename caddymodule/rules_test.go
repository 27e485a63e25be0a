package caddymodule

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"pgregory.net/rapid"

	"github.com/gatehouse/gatehouse/caddymodule/internal/matchset"
	"github.com/gatehouse/gatehouse/internal/guard"
	"github.com/gatehouse/gatehouse/internal/guard/reading"
	_ "github.com/gatehouse/gatehouse/internal/testbed/seeded"
)

func requestFor(target string) *http.Request {
	r := httptest.NewRequestWithContext(context.Background(), http.MethodGet, target, nil)
	return caddyhttp.PrepareRequest(r, caddy.NewReplacer(), nil, new(caddyhttp.Server))
}

func pathsJSON(patterns ...string) json.RawMessage {
	text, _ := json.Marshal(patterns)
	return text
}

func TestAFinalStarCoversTheRestForRestrictionsOnly(t *testing.T) {
	for _, c := range []struct {
		pattern, path string
		may, must     bool
	}{
		{"/api/*/admin/*", "/api/v2/admin/users/7", true, false},
		{"/api/*/admin/*", "/API/v2//Admin/users/7", true, false},
		{"/api/*/admin/*", "/api/v2/admin", true, false},
		{"/api/*/admin/*", "/api/v2/admin/users", true, true},
		{"/api/*/admin/*", "/api/v2/x/admin/users", false, false},
		{"/api/*/admin/*", "/api/v2/administrators/7", false, false},
		{"/api/*/admin*", "/api/v2/administrators/7", true, false},
		{"/api/admin/**", "/api/admin/a/b", true, false},
		{"/api/admin/**", "/api/admins/a", false, false},
		{"/api/*/admin/**", "/api/v2/admin/a/b/c", true, false},
		{"*/admin/**", "/a/b/admin/c/d", true, false},
		{"/api/v[12]/*", "/api/v2/a/b", true, false},
		{"/api/v?/*", "/api/v3/a/b", true, false},
		{"/a%20b/*", "/a%20b/c/d", true, false},
		{"/*/{http.request.method}/*", "/x/get/a/b", true, false},
		{"/api/*/pay", "/api/7/pay/more", false, false},
		{"/api/*", "/api/a/b", true, true},
	} {
		matcher, err := newPathMatcher(pathsJSON(c.pattern))
		must(t, err)
		r, readings := requestFor(c.path), new(reading.Readings)
		readings.Read(r, r.URL)
		may, _ := matcher.May(r, readings)
		always, _ := matcher.Must(r, readings)
		if may != c.may || always != c.must {
			t.Errorf("%s and %s: May is %t, and Must %t", c.pattern, c.path, may, always)
		}
	}
}

// The reference asks every rule in turn, since none of its rules has a prefix.
func TestTheIndexOfRulesMissesNone(t *testing.T) {
	words := []string{"/", "/", "/", "/", "api", "api", "API", "a", "admin", "Admin", "é", "É", "ı", "ſ", "s", "i", ".", ";x", "%20", "%2F", "%2f", "%61"}
	draw := func(t *rapid.T, more ...string) string {
		return "/" + strings.Join(rapid.SliceOfN(rapid.SampledFrom(slices.Concat(words, more)), 0, 4).Draw(t, ""), "")
	}
	matched, skipped := 0, 0
	rapid.Check(t, func(t *rapid.T) {
		indexed, reference := new(guard.Guard), new(guard.Guard)
		for i := range 30 {
			patterns := []string{draw(t, "*", "?", "[a-c]") + rapid.SampledFrom([]string{"", "*", "/*", "/**"}).Draw(t, "")}
			if i%5 == 0 {
				patterns = append(patterns, draw(t, "*"))
			}
			matcher, err := newPathMatcher(pathsJSON(patterns...))
			if err != nil {
				t.Fatal(err)
			}
			prefixes := matchset.Set{"path": pathsJSON(patterns...)}.PathPrefixes()
			indexed.Rules.AddRequire(&guard.Rule{Matcher: matcher, Text: fmt.Sprint(i, patterns), PathPrefixes: prefixes})
			reference.Rules.AddRequire(&guard.Rule{Matcher: matcher, Text: fmt.Sprint(i, patterns)})
		}
		for range 30 {
			target, named := draw(t), rapid.SampledFrom([]string{"", "", draw(t)}).Draw(t, "")
			applying := func(g *guard.Guard) (texts []string) {
				r := requestFor(target)
				r.Header.Set("X-Original-Url", named)
				for _, rule := range g.Try(new(guard.DryRun), httptest.NewRecorder(), r, guard.Origin{URL: r.URL}).Rules {
					texts = append(texts, rule.Text)
				}
				return texts
			}
			got, want := applying(indexed), applying(reference)
			if !slices.Equal(got, want) {
				t.Fatalf("%s, naming %q: got %q, want %q", target, named, got, want)
			}
			matched, skipped = matched+len(want), skipped+30-len(want)
		}
	})
	if matched < 1000 || skipped < 1000 {
		t.Errorf("%d rules matched and %d did not, which is too few to mean much", matched, skipped)
	}
}

func TestRulesThatCannotMatchAreWarnedOf(t *testing.T) {
	const guardOf = "gatehouse { | require /admin/* admin | }"
	for caddyfile, want := range map[string]string{
		":80 { | handle /api/* { | " + guardOf + " | } | }":                                           "as in `/api/admin/*`",
		":80 { | gatehouse /api/* { | rate_limit /search 1 1s | } | }":                                "as in `/api/search`",
		":80 { | handle /api/* { | gatehouse { | public /health | } | } | }":                          "as in `/api/health`",
		":80 { | handle /admin* { | respond a | } | handle { | " + guardOf + " | } | }":               "move the rule",
		":80 { | gatehouse { | require /users/{id}/pay admin | } | }":                                 "write `/users/*/pay`",
		":80 { | gatehouse { | require /users/{uuid}/pay admin | } | }":                               "write `/users/*/pay`",
		":80 { | @m method POST,PUT | gatehouse { | require @m admin | } | }":                         "write `method POST PUT`",
		":80 { | @m header X-Gatehouse-User bob | gatehouse { | require @m admin | } | }":             "{http.auth.user.id}",
		":80 { | @m vars {http.auth.user.id} bob | gatehouse { | public @m identify | } | }":          "before the caller is known",
		":80 { | @m `{http.auth.user.group} == 'a'` | gatehouse { | require @m admin | } | }":         "there is no placeholder",
		":80 { | handle_path /api/* { | " + guardOf + " | } | }":                                      "",
		":80 { | handle /api/* { | gatehouse { | require /api admin | } | } | }":                      "",
		":80 { | rewrite * /index.php | " + guardOf + " | }":                                          "",
		":80 { | handle /ask { | gatehouse { | forward_auth | require /admin/* admin | } | } | }":     "",
		":80 { | handle /api/* { | " + guardOf + " | } | handle /admin/* { | " + guardOf + " | } | }": "",
		":80 { | map {host} {tenant} { | default a | } | gatehouse { | require /{tenant}/* a | } | }": "",
	} {
		t.Run(caddyfile, func(t *testing.T) {
			got := slices.DeleteFunc(inspect(t, caddyfileOf(t, caddyfile), ""), func(line string) bool { return strings.HasPrefix(line, "server") })
			if len(got) != min(len(want), 1) || !strings.Contains(fmt.Sprint(got), want) {
				t.Errorf("got %q, want %q", got, want)
			}
		})
	}
}
