package tokenstore

import (
	"crypto/sha256"
	"encoding/hex"
	"time"
)

// A TokenID names a token in the store and in lists. It is the start of the
// token's hash, so it signs nobody in.
type TokenID [12]byte

// String returns the ID in hexadecimal.
func (id TokenID) String() string { return hex.EncodeToString(id[:]) }

// An Epoch is a random number that ties tokens to a credential. Removing it from the
// credential revokes them all, at once and permanently.
type Epoch uint64

// A Token is what is known about a token that was handed out. Its times are
// kept to the millisecond.
type Token struct {
	// Hash is the SHA-256 of the token.
	Hash [sha256.Size]byte
	// Account is the folded name of the token's account.
	Account string
	Epoch   Epoch
	// Method is how the account signed in, and Address from where.
	Method, Address string
	// Provider is the folded name of the sso or domain block that authenticated the account. Groups
	// are the account's groups there that map to roles.
	Provider string
	Groups   []string

	Issued, Expires time.Time

	// The rest is of format 2: see [Extended].

	// Name is the label of an API key.
	Name string
	// A Narrowed token has only those of its account's roles that are in Roles.
	Narrowed bool
	Roles    []string
	// Audience, if set, limits the token to directives with the same audience.
	Audience string
	// Backend is the URL of the backend that made the token. It works only at
	// directives that relay to that one.
	Backend string
	// Rule is the fingerprint of the provider's rule that a workload met. The token
	// lives no longer than the rule.
	Rule string
}

// Restricted reports whether the token has a field of format 2.
func (t Token) Restricted() bool {
	return t.Narrowed || t.Name != "" || t.Audience != "" || t.Backend != "" || t.Rule != ""
}

// ID returns the token's name in the store.
func (t Token) ID() TokenID { return TokenID(t.Hash[:len(TokenID{})]) }

// A Quota limits the tokens of one account.
type Quota struct {
	// Epochs are all of the account's, the new token's among them.
	Epochs []Epoch
	Limit  int
}
