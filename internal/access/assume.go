package access

import (
	"maps"
	"slices"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// This file lets `explain`, the config's warnings and the logs describe callers.

// MethodNames lists the authentication methods.
func MethodNames() []string { return slices.Sorted(maps.Keys(methods)) }

// TokenID returns the ID of the session's token, or "" if no stored token stands for it.
func (s *Session) TokenID() string {
	if !s.isStored() {
		return ""
	}
	return s.Token.ID().String()
}

// Mappings returns those of the current config.
func (c *Checker) Mappings() *Mappings { return c.mappings.Load() }

// Assume returns the session that an account would have if it authenticated at a site, by a
// method and through the named domain or provider. No credential has proved it, so it is for dry
// runs only. It counts as expired everywhere else.
func (m *Mappings) Assume(account *accounts.Account, method, provider string, site Site) *Session {
	token := tokenstore.Token{Account: accounts.Key(*account), Method: method, Provider: provider}
	if methods[method].accept == AcceptToken {
		token.Hash = tokenHash{1}
		token.Audience = site.Audience
		if site.Backend != "" && method != APIKey {
			token.Method, token.Backend = Relay, site.Backend
		}
	}
	identity := m.identity(*account, token)
	return &Session{caller: &caller{Identity: identity, Headers: identity.ForHeaders(), owner: account}, Token: token}
}
