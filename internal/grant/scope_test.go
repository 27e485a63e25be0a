package grant

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// scopeFor returns the scope of the token that a request asks for, or the error's code.
func scopeFor(target, body string) string {
	contentType := formType
	if strings.HasPrefix(body, "{") {
		contentType = jsonType
	}
	p, err := parse(contentType, []byte(body), 100)
	if err != nil {
		return invalidRequest
	}
	c := &call{Endpoints: new(Endpoints), r: httptest.NewRequest(http.MethodPost, target, nil), p: p}
	request, refused := c.request()
	if refused != nil {
		return refused.code
	}
	return scopeOf(request.Narrowed, request.Roles)
}

func TestScope(t *testing.T) {
	for want, bodies := range map[string][]string{
		"role:a role:b": {
			`scope=role:b+openid+role:a`, `scope=role:b&SCOPE=Role:a&scope=role:b`, `{"scope":["role:a",7,"role:b"]}`,
			`scope="role:a,+role:b"`, `{"scope":[["role:a"],"role:b"]}`,
		},
		"role:":            {`scope=role:`},
		"role:a":           {`scope=openid,role:a`},
		"role:help%20desk": {`scope=role:help%2520desk`},
		"": {
			`scope=openid+roles+role`, `{"scope":{"a":1}}`, `{"scope":null}`, "scope=" + strings.Repeat("x", 5000), `scopes=openid`,
			`scope=read:roles+urn:zitadel:iam:org:project:role:admin+session:role:analyst+okta.roles.read+payrole:x`,
		},
		invalidScope: {
			`scope=openid%2Brole:x`, `{"scope":"openid+role:x"}`, `scope=role%253Ax`, `scope=role%25253ax`, `scope=roles:x`, `scope=ROLES:x`,
			`scope=openid%2520role:x`, `scope=openid;role:x`, `scope=openid|role:x`, `scope=role%3Dx`, `scope=role+:x`, `scope=role：x`,
			`scope=“role:x”`, "scope=\u200brole:x", `scope=scope=role:x`, `scope=role:a+roles:b`, `{"scope":{"role":"x"}}`,
		},
		invalidRequest: {`scopes=role:x`, `scope[]=role:x`, `{"scopes":["role:x"]}`},
	} {
		for _, body := range bodies {
			if got := scopeFor("/", body); got != want {
				t.Errorf("%.60s: got %q, want %q", body, got, want)
			}
		}
	}
	if got := scopeFor("/?scope=role:x", ""); got != invalidScope {
		t.Errorf("a scope in the URL: %q", got)
	}
}

func TestAskingForARoleNeverGivesAllRoles(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text := rapid.StringMatching(`((openid|email)[ +,;|&\t]){0,2}["'(\[]?(role|Role|roles|ROLES)[:=][a-z]{1,5}`).Draw(t, "scope")
		for range rapid.IntRange(1, 4).Draw(t, "encodings") {
			text = url.QueryEscape(text)
		}
		if scopeFor("/", "scope="+text) == "" {
			t.Fatalf("scope=%s gives a token with all roles", text)
		}
	})
}
