package matchset

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
)

func parse(t *testing.T, text string) (set Set) {
	t.Helper()
	if !strings.HasPrefix(text, `{"`) && text != "{}" {
		text = fmt.Sprintf(`{"path": [%q]}`, text)
	}
	if err := json.Unmarshal([]byte(text), &set); err != nil {
		t.Fatal(err)
	}
	return set
}

func contextOf(restricts bool) Context {
	return Context{
		Restricts: restricts, Siblings: []string{"/both/", "/both/*"},
		Defined:      func(name string) bool { return name == "tenant" },
		CallerFields: map[string][]string{"id": nil, "roles": nil, "method": {"password", "sso_token"}},
	}
}

// remedies has mistakes in a `require`, each with a part of its remedy.
var remedies = map[string]string{
	"/api/users/{id}/pay":                "`/api/users/*/pay`",
	"/api/users/{id:[0-9]{4}}/pay":       "`/api/users/*/pay`",
	"/api/users/${id}/pay":               "`/api/users/*/pay`",
	"/api/users/{http.request.uuid}/pay": "`/api/users/*/pay`",
	"/files/{http.request.uri.path}":     "`/files/*`",
	"/files/{rest...}":                   "`/files/*`",
	"/api/users/:id/pay":                 "`/api/users/*/pay`",
	`/api/users/:id(\d+)/pay`:            "`/api/users/*/pay`",
	"/api/:org/:id?":                     "`/api/*/*`",
	"/api/users/<int:id>/pay":            "`/api/users/*/pay`",
	"/api/users/[id]/pay":                "`/api/users/*/pay`",
	"/docs/[...slug]":                    "`/docs/*`",
	"/static/*filepath":                  "`/static/*`",
	"/api/admin/...":                     "`/api/admin/*`",
	"/api/admin/.*":                      "`/api/admin/*`",
	"/api/admin/(.*)":                    "`/api/admin/*`",
	"/api/export?all=1":                  "`/api/export`",
	"/api/export?all":                    "`/api/export`",
	"/app#/admin":                        "`/app`",
	"/api/admin/":                        "`/api/admin/*`",
	"/":                                  "`*`",
	"api/admin/*":                        "`/api/admin/*`",
	"./admin/*":                          "`/admin/*`",
	"api/users/:id?x=1":                  "`/api/users/*`",
	"https://example.com/admin/*":        "`/admin/*`",
	"'/admin/*'":                         "`/admin/*`",
	"/admin/*,":                          "`/admin/*`",
	"/api//admin/*":                      "`/api/admin/*`",
	"/api/../admin/*":                    "`/admin/*`",
	`/api\admin`:                         "`/api/admin`",
	"/a/*,/b/*":                          "`path /a/* /b/*`",
	"/api/{users,groups}/*":              "`path /api/users/* /api/groups/*`",
	"^/api/admin":                        "`path_regexp ^/api/admin`",
	`/api/users/\d+/pay`:                 "`path_regexp ^/api/users/\\d+/pay`",
	"/api/v[0-9]+/admin/*":               "`path_regexp ^/api/v[0-9]+/admin/`",
	"/api/(users|groups)/*":              "`path_regexp ^/api/(users|groups)/`",
	"/api/admin$":                        "`path_regexp ^/api/admin$`",
	"/api/**/admin":                      "`path_regexp ^/api/(.*/)?admin$`",
	"*/v[12]":                            "`path_regexp /v[12]$`",
	"*/users/*/pay":                      "`path_regexp /users/[^/]*/pay$`",
	"*/users/*/admin/*":                  "`path_regexp /users/[^/]*/admin/`",
	"/api/[0-9/x":                        "close the bracket",
	"~*":                                 "`path_regexp`",
	"POST /api/users":                    "`method POST`",
	"/{env.GATEHOUSE_NOT_SET}/admin/*":   "give it a value",

	`{"not": [{"path": ["api/health"]}]}`:                      "`/api/health`",
	`{"path_regexp": {"pattern": "^api/admin"}}`:               "`path_regexp ^/api/admin`",
	`{"path_regexp": {"pattern": "^/api/*/admin"}}`:            "`path_regexp ^/api/[^/]+/admin`",
	`{"path_regexp": {"pattern": "^/users/{id}/pay$"}}`:        "`path_regexp ^/users/[^/]+/pay$`",
	`{"path_regexp": {"pattern": "/^\\/admin/i"}}`:             "`path_regexp ^\\/admin`",
	`{"path_regexp": {"pattern": "^/export\\?all=1"}}`:         "`path_regexp ^/export$`",
	`{"method": ["POST,PUT"]}`:                                 "`method POST PUT`",
	`{"method": ["POST,", "PUT"]}`:                             "`method POST`",
	`{"method": ["post|put"]}`:                                 "`method POST PUT`",
	`{"method": ["DELET"]}`:                                    "`method DELETE`",
	`{"method": ["PACTH"]}`:                                    "`method PATCH`",
	`{"method": ["OPTION"]}`:                                   "`method OPTIONS`",
	`{"method": ["*"]}`:                                        "leave `method` out",
	`{"method": ["POST", "/api/x"]}`:                           "`path /api/x`",
	`{"host": ["https://api.example.com/"]}`:                   "`host api.example.com`",
	`{"host": ["api.example.com:8443"]}`:                       "`host api.example.com`",
	`{"host": [".example.com"]}`:                               "`host *.example.com`",
	`{"header": {"X-Tenant:": ["a"]}}`:                         "`header X-Tenant <value>`",
	`{"header": {"X-Gatehouse-User": ["bob"]}}`:                "{http.auth.user.id}",
	`{"header_regexp": {"x-gatehouse-roles": {}}}`:             "{http.auth.user.roles}",
	`{"expression": "{http.request.header.X-Gatehouse-Type}"}`: "{http.auth.user.type}",
	`{"expression": "path('/api/*/admin/*')"}`:                 "`path /api/*/admin/*`",
	`{"expression": "method('POST,PUT')"}`:                     "`method POST PUT`",
	`{"expression": "path(\"/a\", \"/users/:id\") && true"}`:   "`/users/*`",
	`{"query": {"?all": ["1"]}}`:                               "`query all=<value>`",
	`{"query": {"a": ["1&b=2"]}}`:                              "with spaces",
	`{"vars": {"http.auth.user.id": ["bob"]}}`:                 "`{http.auth.user.id}`",
	`{"vars": {"{http.auth.user.role}": ["a"]}}`:               "one of id, method, roles",
	`{"vars": {"{http.auth.user.roles}": ["gold"]}}`:           "(^|,)gold(,|$)",
	`{"vars": {"{http.auth.user.method}": ["oidc"]}}`:          "one of password, sso_token",
}

func TestMistakesShowWhatToWrite(t *testing.T) {
	for matchers, want := range remedies {
		mistakes := parse(t, matchers).Mistakes(contextOf(true))
		if len(mistakes) != 1 || !strings.Contains(mistakes[0].Remedy, want) {
			t.Errorf("%s: got %q, want a remedy with %s", matchers, mistakes, want)
		}
	}
}

func TestASuggestedPatternIsItselfSound(t *testing.T) {
	for matchers, remedy := range remedies {
		if pattern, isPath := strings.CutPrefix(strings.Trim(remedy, "`"), "/"); isPath {
			if mistakes := parse(t, "/"+pattern).Mistakes(contextOf(true)); len(mistakes) > 0 {
				t.Errorf("the remedy for %s has the mistakes %q", matchers, mistakes)
			}
		}
	}
}

func TestSoundRulesHaveNoMistakes(t *testing.T) {
	t.Setenv("GATEHOUSE_PREFIX", "")
	for _, matchers := range []string{
		"{}", "*", "/*", "/api", "/api*", "/api/*", "/api/**", "/api/*/admin/*", "/api/*/admin/**", "*.php", "*/admin/*", "/report.*", "/.*", "*/.*",
		"/.well-known/*", "/both/", "/v1/items:batchGet", "/v1/*:undelete", "/odata/$metadata", "/odata/Users(*)", "/api/v?/admin", "/api/v[12]/admin/*",
		"/api/*/[0-9]*", "/a%2Fb/*", "/@me", "/~ann/*", "/c++/*", "/größe/*", "/a b", "/{tenant}/admin/*", "{env.GATEHOUSE_PREFIX}/admin/*",
		"/users/{http.auth.user.id}/*", "/{http.request.host.labels.2}/*", "/a,b",
		`{"not": [{"path": ["/", "/docs/"]}]}`,
		`{"method": ["GET", "PUT", "PROPFIND", "PROPPATCH", "PURGE", "QUERY", "M-SEARCH", "LOCK", "TRACE"]}`,
		`{"host": ["*.example.com", "::1", "{env.HOST}"]}`,
		`{"path_regexp": {"pattern": "(?i)^/api/v\\d{1,2}/(?:a|b)/*"}}`,
		`{"header": {"X-Tenant": ["a"], ":protocol": ["websocket"]}}`,
		`{"query": {"q": ["a&b"]}}`,
		`{"expression": "path('/api/*', '*/admin/*') && !path('/api/*/docs/*') && method('GET', 'POST') && !path('/docs/')"}`,
		`{"expression": "path('/users/' + {http.auth.user.id}) || path_regexp('^/a$')"}`,
		`{"vars": {"{http.auth.user.method}": ["sso_token"], "{http.auth.user.roles}": ["", "a,b"], "tier": ["gold"]}}`,
		`{"vars_regexp": {"{http.auth.user.roles}": {"pattern": "(^|,)gold(,|$)"}}}`,
	} {
		if mistakes := parse(t, matchers).Mistakes(contextOf(true)); len(mistakes) > 0 {
			t.Errorf("%s: %q", matchers, mistakes)
		}
	}
}

func TestPublicRules(t *testing.T) {
	for matchers, want := range map[string]string{
		"/":            "",
		"/docs/":       "",
		"/v[12]/docs*": "path_regexp",
		"/docs/:page":  "/docs/*",
		`{"vars": {"{http.auth.user.id}": ["bob"]}}`: "before the caller is known",
	} {
		got := parse(t, matchers).Mistakes(contextOf(false))
		if (len(got) == 0) != (want == "") || !strings.Contains(fmt.Sprint(got), want) {
			t.Errorf("%s: got %q, want %q", matchers, got, want)
		}
	}
}

func TestWhatARuleDependsOn(t *testing.T) {
	for _, c := range []struct {
		matchers, text string
		prefixes       []string
		caller         bool
	}{
		{"{}", "*", nil, false},
		{"/API/*/x", "/API/*/x", []string{"/api/"}, false},
		{`{"path": ["/a", "/b*"], "method": ["GET"]}`, "(method GET and path /a /b*)", []string{"/a", "/b"}, false},
		{`{"path": ["/a", "*.php"]}`, "(path /a *.php)", nil, false},
		{"/a%2Fb", "/a%2Fb", nil, false},
		{"/{http.request.host}/x", "/{http.request.host}/x", nil, false},
		{"/{tenant}/x", "/{tenant}/x", nil, true},
		{`{"header": {"X-Key": ["secret"]}}`, "(header X-Key)", nil, false},
		{`{"not": [{"vars": {"{http.auth.user.id}": ["bob"]}}]}`, "(not (vars {http.auth.user.id}))", nil, true},
		{`{"expression": {"expr": "'secret' == 'a'", "name": "m"}}`, "(expression m)", nil, true},
	} {
		set := parse(t, c.matchers)
		if set.String() != c.text || !slices.Equal(set.PathPrefixes(), c.prefixes) || set.MayReadCaller() != c.caller {
			t.Errorf("%s: got %s, %q, %t", c.matchers, set, set.PathPrefixes(), set.MayReadCaller())
		}
	}
}
