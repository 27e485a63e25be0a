package grant

import (
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/signin"
)

const (
	rolePrefix   = "role:"
	invalidScope = "invalid_scope"
)

// A scope is what a client's scope parameter asks for.
type scope struct {
	// narrowed is set if the token is to have only these roles, which are sorted.
	narrowed bool
	roles    []string
	// others are the words that name no role. They mean nothing here, but may to a relay's backend.
	others string
}

func parseScope(text string) scope {
	if strings.Contains(strings.ToLower(text), rolePrefix) {
		// Scripts write lists in many ways, and passing a role over would widen the token.
		text = strings.ReplaceAll(text, ",", " ")
	}
	var s scope
	var others []string
	for word := range strings.FieldsSeq(text) {
		word = strings.Trim(word, `"';[]`)
		namesRole := len(word) >= len(rolePrefix) && strings.EqualFold(word[:len(rolePrefix)], rolePrefix)
		if !namesRole {
			others = append(others, word)
			continue
		}
		s.narrowed = true
		role := word[len(rolePrefix):]
		if decoded, err := url.PathUnescape(role); err == nil {
			role = decoded
		}
		if role != "" {
			s.roles = append(s.roles, accounts.Tidy(role))
		}
	}
	slices.Sort(s.roles)
	s.roles = slices.Compact(s.roles)
	s.others = strings.Join(others, " ")
	return s
}

// roleRequest finds role: and its misspellings. It leaves alone a longer name that has the
// word in it, such as Zitadel's urn:zitadel:iam:org:project:role:admin.
var roleRequest = regexp.MustCompile(`(?i)(^|[^a-z0-9:._/-])roles?["'\s]*[:=]`)

// asksForRoles reports whether a text seems meant to narrow a token, however it is encoded.
func asksForRoles(text string) bool {
	const maxDecodings = 4
	for range maxDecodings {
		text = unescape(text)
	}
	return roleRequest.MatchString(norm.NFKC.String(text))
}

// request returns what a call says about the token that it asks for. It refuses a request
// for roles that it cannot read, since the token would otherwise get all roles.
func (c *call) request() (signin.Request, *failure) {
	asked := parseScope(c.p["scope"])
	if asksForRoles(asked.others) {
		return signin.Request{}, badRequest(invalidScope, "The scope seems to ask for a role, but not as role:<name>. Separate its words by spaces, and encode it only once.")
	}
	if !asked.narrowed && asksForRoles(strings.Join(c.r.URL.Query()["scope"], " ")) {
		return signin.Request{}, badRequest(invalidScope, "The scope is in the URL, where parameters are not read. Send it in the body.")
	}
	return signin.Request{
		Address:    c.address,
		Audience:   c.Site.Audience,
		Relay:      c.Relay,
		Resources:  c.Site.Resources,
		ForBackend: c.forBackend(asked),
		Narrowed:   asked.narrowed,
		Roles:      asked.roles,
	}, nil
}

// forBackend returns the further parameters that a relay passes on. Some backends want to
// know the client of a password grant.
func (c *call) forBackend(asked scope) url.Values {
	values := url.Values{}
	add := func(name, value string) {
		if value != "" {
			values.Set(name, value)
		}
	}
	add("scope", asked.others)
	client, _, unreadable := readClient(c.r.Header.Get("Authorization"), c.p, c.Limits.FieldSize)
	if unreadable == nil {
		add("client_id", client.IDs[0])
		add("client_secret", client.Secrets[0])
	}
	return values
}

// scopeOf returns the scope of a token, which is empty unless it is narrowed.
func scopeOf(narrowed bool, roles []string) string {
	if !narrowed {
		return ""
	}
	words := make([]string, len(roles))
	for i, role := range roles {
		words[i] = url.PathEscape(role)
	}
	return rolePrefix + strings.Join(words, " "+rolePrefix)
}

// CheckScope says what is wrong with a scope that a directive is to publish, if anything is.
func CheckScope(name string) error {
	isForbidden := func(r rune) bool { return r <= ' ' || r > '~' || r == '"' || r == '\\' } // RFC 6749, section 3.3
	if name == "" || strings.ContainsFunc(name, isForbidden) || strings.Contains(name, ",") {
		return fmt.Errorf("%q is not a scope; write each as one word of ASCII, without quotes or commas, and separate them by spaces", name)
	}
	return nil
}
