package access

import (
	"fmt"
	"slices"
	"strings"

	"github.com/gatehouse/gatehouse/tokenstore"
)

// An Identity is what a backend is told about a caller. It is comparable.
type Identity struct {
	Name   string
	Type   tokenstore.Type
	Method string
	Email  string
	// Roles are sorted and comma-separated.
	Roles string
}

// RoleList returns the roles one by one. It is never nil.
func (id Identity) RoleList() []string {
	if id.Roles == "" {
		return []string{}
	}
	return strings.Split(id.Roles, ",")
}

// HasAny reports whether the caller has one of the roles.
func (id Identity) HasAny(roles ...string) bool {
	for role := range strings.SplitSeq(id.Roles, ",") {
		if role != "" && slices.Contains(roles, role) {
			return true
		}
	}
	return false
}

// ForHeaders returns the identity with %, control and non-ASCII bytes percent-encoded.
func (id Identity) ForHeaders() Identity {
	id.Name, id.Email, id.Roles = escape(id.Name), escape(id.Email), escape(id.Roles)
	return id
}

func escape(text string) string {
	unsafe := func(r rune) bool { return r < ' ' || r > '~' || r == '%' }
	if !strings.ContainsFunc(text, unsafe) {
		return text
	}
	var escaped []byte
	for _, b := range []byte(text) {
		if unsafe(rune(b)) {
			escaped = fmt.Appendf(escaped, "%%%02X", b)
		} else {
			escaped = append(escaped, b)
		}
	}
	return string(escaped)
}

// A Mapping turns the groups of one provider or domain into roles.
type Mapping struct {
	Roles map[string][]string
	// Rechecked is set where a directory is asked for the groups, which are then
	// kept on the account. Otherwise they are those of the sign-in.
	Rechecked bool
	// Rules has the fingerprints of a provider's application rules.
	Rules []string
}

// Mappings holds every provider's and every domain's, by folded name.
type Mappings struct{ Providers, Domains map[string]Mapping }

func (m *Mappings) of(token tokenstore.Token) Mapping {
	switch methods[token.Method].groups {
	case providerGroups:
		return m.Providers[token.Provider]
	case domainGroups:
		return m.Domains[token.Provider]
	default:
		return Mapping{}
	}
}

func (m *Mappings) identity(account tokenstore.Account, token tokenstore.Token) Identity {
	mapping := m.of(token)
	groups := token.Groups
	if mapping.Rechecked {
		groups = account.Groups
	}
	roles := slices.Clone(account.Roles)
	for _, group := range groups {
		roles = append(roles, mapping.Roles[group]...)
	}
	if token.Narrowed {
		roles = slices.DeleteFunc(roles, func(role string) bool { return !slices.Contains(token.Roles, role) })
	}
	slices.Sort(roles)
	return Identity{Name: account.Name, Type: account.Type, Method: token.Method, Email: account.Email, Roles: strings.Join(slices.Compact(roles), ",")}
}
