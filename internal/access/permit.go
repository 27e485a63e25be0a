package access

import (
	"errors"

	"github.com/gatehouse/gatehouse/internal/accounts"
)

// These are the reasons for which Permit refuses an account.
var (
	ErrDisabled = errors.New("the account is disabled")
	ErrAddress  = errors.New("the address is not among those that the account allows")
)

// Permit returns nil if an account may act now, from an address. Sign-ins, requests and open
// streams all ask it, so a new restriction on accounts is enforced here. Introspection asks it only
// about its caller. It does not know where the token in question is used, and reports `allow` instead.
func Permit(account *accounts.Account, address string) error {
	if account.Disabled {
		return ErrDisabled
	}
	if len(account.Allow) > 0 && !accounts.Within(account.Allow, address) {
		return ErrAddress
	}
	return nil
}

// Permit asks [Permit] about the session's account.
func (s *Session) Permit(address string) error { return Permit(s.owner, address) }

// A Site is what a directive says about the credentials that it issues and takes.
type Site struct {
	Accept   Accept
	Audience string
	// Backend is the URL of the backend that it relays to, if any.
	Backend string
	// Resources and Scopes are what it asks of a provider's token.
	Resources ResourcePolicy
	Scopes    []string
}

// WorksAt reports whether a directive takes a session. Requests and introspection both ask
// it, so a new restriction on where a credential works is enforced here.
func (s *Session) WorksAt(site Site) bool {
	if !site.Accept.Admits(s.Method) {
		return false
	}
	if s.Grant != nil {
		return site.Resources.admits(s.Grant)
	}
	if !s.isStored() {
		return true // audiences and backends are about the tokens that a gateway hands out
	}
	if s.Token.Backend != "" && s.Token.Backend != site.Backend {
		return false
	}
	return s.Token.Audience == site.Audience
}
