package access

import (
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// The authentication methods. Their names are public: backends, the audit log and the
// metrics all get them.
const (
	Password          = "password"
	LDAP              = "ldap"
	ClientCredentials = "client_credentials"
	SSO               = "sso"
	Kerberos          = "kerberos"
	NTLM              = "ntlm"
	Relay             = "relay"
	APIKey            = "api_key"
	Workload          = "workload"
	SSOToken          = "sso_token"
)

// The words of a directive's `accept` that admit a method.
const (
	AcceptToken   = "token"
	AcceptWindows = "windows"
	AcceptSSO     = "sso"
)

// A groupSource is the kind of block that maps a caller's groups to roles.
type groupSource int

const (
	noGroups groupSource = iota
	providerGroups
	domainGroups
)

type method struct {
	// accept is the word that a directive needs in order to take the method's sessions.
	accept string
	groups groupSource
}

// methods lists every authentication method. One that is missing here gets no session, and
// no directive accepts it.
var methods = map[string]method{
	Password:          {accept: AcceptToken, groups: noGroups},
	ClientCredentials: {accept: AcceptToken, groups: noGroups},
	APIKey:            {accept: AcceptToken, groups: noGroups},
	LDAP:              {accept: AcceptToken, groups: domainGroups},
	SSO:               {accept: AcceptToken, groups: providerGroups},
	Workload:          {accept: AcceptToken, groups: providerGroups},
	Relay:             {accept: AcceptToken, groups: providerGroups}, // if it passed on an ID token
	Kerberos:          {accept: AcceptWindows, groups: domainGroups},
	NTLM:              {accept: AcceptWindows, groups: domainGroups},
	SSOToken:          {accept: AcceptSSO, groups: providerGroups},
}

// EpochKindOf returns the kind of epoch that a token belongs under.
func EpochKindOf(token tokenstore.Token) accounts.EpochKind {
	if methods[token.Method].groups == providerGroups && token.Provider != "" {
		return accounts.ProviderEpoch
	}
	return accounts.GeneralEpoch
}

// Accept has the words of a directive's `accept`.
type Accept struct{ Tokens, Windows, SSO bool }

// Admits reports whether a directive takes callers who authenticated by this method.
func (a Accept) Admits(method string) bool {
	switch methods[method].accept {
	case AcceptToken:
		return a.Tokens
	case AcceptWindows:
		return a.Windows
	case AcceptSSO:
		return a.SSO
	}
	return false
}
