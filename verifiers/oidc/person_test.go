package oidc

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"
)

func TestGroups(t *testing.T) {
	i := newIssuer(t)
	const zitadel = "urn:zitadel:iam:org:project:roles"
	for _, c := range []struct{ claim, key, value, groups, unread string }{
		{"", "groups", `["a","b"]`, "a|b", ""},
		{"", "groups", `"CN=a,DC=b"`, "CN=a,DC=b", ""},
		{"", "groups", `[42,"a",9007199254740993,null]`, "42|a|9007199254740993", ""},
		{"", "groups", `7`, "7", ""},
		{"", "other", `["a"]`, "", ""},
		{"", "groups", `[{"id":1,"name":"a"},{"value":"b","display":"B"},{"id":3}]`, "a|b|3", ""},
		{"", "groups", `{"a":true,"b":false}`, "a", ""},
		{"cognito:groups", "cognito:groups", `["a"]`, "a", ""},
		{"https://x.example/g", "https://x.example/g", `["a"]`, "a", ""},
		{"https://x.example/app.roles", "https://x.example/app", `{"roles":["a"]}`, "a", ""},
		{"realm_access.roles", "realm_access", `{"roles":["a"]}`, "a", ""},
		{"resource_access.api.example.com.roles", "resource_access", `{"api":{},"api.example.com":{"roles":["a"]}}`, "a", ""},
		{zitadel, zitadel, `{"name":{"1":"acme.example"},"a":{"1":"acme.example"}}`, "a|name", ""},
		{zitadel, zitadel, `[{"a":{"1":"acme.example"}}]`, "a", ""},
		{"realm_access", "realm_access", `{"roles":["a"]}`, "", "realm_access holds an object"},
		{"", "groups", `["a",["b"]]`, "a", "a list within a list"},
		{"", "groups", `true`, "", "a boolean"},
	} {
		person, err := i.provider(Config{GroupsClaim: c.claim}).Verify(t.Context(), i.token("first", jwt.MapClaims{c.key: json.RawMessage(c.value)}))
		if err != nil || strings.Join(person.Groups, "|") != c.groups || !strings.Contains(person.GroupsUnread, c.unread) || (c.unread == "" && person.GroupsUnread != "") {
			t.Errorf("%s: %+v, %v", c.value, person, err)
		}
	}
}

func TestSubjects(t *testing.T) {
	for name, c := range map[string]struct {
		issuer, types, claim string
		claims               jwt.MapClaims
		want                 Subject
	}{
		"public":          {types: `"public"`, want: Subject{"sub", "s", ""}},
		"maybe pairwise":  {types: `"public","pairwise"`, want: Subject{"sub", "s", "web"}},
		"the client's":    {claims: jwt.MapClaims{"azp": "desktop"}, want: Subject{"sub", "s", "desktop"}},
		"missing":         {types: `"public"`, claims: jwt.MapClaims{"sub": nil}, want: Subject{"sub", "", ""}},
		"named":           {claim: "employee", claims: jwt.MapClaims{"employee": 17}, want: Subject{"employee", "17", ""}},
		"sub named":       {claim: "sub", want: Subject{"sub", "s", ""}},
		"Entra ID":        {issuer: entra, claims: jwt.MapClaims{"oid": "o"}, want: Subject{"oid", "o", ""}},
		"Okta's access":   {types: `"public"`, claims: jwt.MapClaims{"aud": "api", "cid": "web", "uid": "u"}, want: Subject{"sub", "u", ""}},
		"listed client":   {claims: jwt.MapClaims{"aud": "api", "client_id": "web"}, want: Subject{"sub", "s", "web"}},
		"unlisted client": {claims: jwt.MapClaims{"aud": "api", "client_id": "new"}, want: Subject{"sub", "s", "api"}},
	} {
		i := newIssuer(t)
		i.more = `,"subject_types_supported":[` + c.types + `]`
		if c.issuer != "" {
			i.as(c.issuer)
		}
		claims := i.claims(c.claims)
		if _, changed := c.claims["sub"]; !changed {
			claims["sub"] = "s"
		}
		p, token := i.provider(Config{SubjectClaim: c.claim, Resources: []string{"api"}}), i.token("first", claims)
		caller, err := p.Exchange(t.Context(), parse(t, token))
		if claims["aud"] == "api" {
			caller, err = access(t, p, token)
		}
		if err != nil || caller.Subject != c.want {
			t.Errorf("%s: %+v, %v", name, caller.Subject, err)
		}
	}
}
