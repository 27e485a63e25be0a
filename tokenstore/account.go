package tokenstore

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

// Type tells the accounts of people from those of programs.
type Type string

// The types of account.
const (
	Technician  Type = "technician"
	Application Type = "application"
)

// An Account is somebody who may sign in. Its JSON form is part of the stores'
// formats.
type Account struct {
	Name     string   `json:"name"`
	Type     Type     `json:"type,omitempty"`
	Email    string   `json:"email,omitempty"`
	Login    string   `json:"login,omitempty"`
	Roles    []string `json:"roles,omitempty"`
	Disabled bool     `json:"disabled,omitempty"`

	// Declared marks an account that a config defines. The store then holds
	// only what a config cannot: its groups, pins, last revocation and epochs.
	Declared bool `json:"declared,omitempty"`

	// Groups are those of its directory groups that map to roles, as last seen.
	Groups []string `json:"groups,omitempty"`

	// Credentials has one entry for a technician, however they sign in, and one
	// for each secret of an application.
	Credentials []Credential `json:"credentials,omitempty"`

	// The rest is of format 2: see [Extended].

	// Allow has the IP ranges that the account may be used from. Empty means any.
	Allow []netip.Prefix `json:"allow,omitempty"`
	// Pins say who the account's holder is at each provider and domain.
	Pins []Pin `json:"pins,omitempty"`
	// Revoked is when its tokens were last revoked. A provider's token that was issued
	// until then is refused.
	Revoked time.Time `json:"revoked,omitzero"`
}

// Restricted reports whether the account has a restriction that format 1 lacks,
// and that holds for its tokens.
func (a Account) Restricted() bool { return len(a.Allow) > 0 }

// A Pin ties an account to one person, whatever they are called later.
type Pin struct {
	// Provider is the folded name of the sso or domain block.
	Provider string `json:"provider"`
	// Issuer is the provider's URL, followed by the place of its keys if several blocks
	// share that URL. It is empty for a domain.
	Issuer string `json:"issuer,omitempty"`
	// Claim names what Subject is, such as sub or SID.
	Claim   string `json:"claim"`
	Subject string `json:"subject"`
	// Audience is set if the provider may give other clients another subject.
	Audience string `json:"audience,omitempty"`
	// For is the folded email or login that the account had when it was pinned. The pin
	// is dropped when that changes.
	For string `json:"for"`
}

// Key returns the key under which the pinned account is found. It has upper-case
// letters, so it cannot equal a folded name, email or login.
func (p Pin) Key() string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %q", cmp.Or(p.Issuer, p.Provider), p.Claim, p.Subject))
	return "PIN:" + hex.EncodeToString(sum[:16])
}

// A Credential is one password or secret of an account. Tokens live no longer than
// the credential that obtained them.
type Credential struct {
	// ID is a fingerprint, which changes when the password or secret does.
	ID string `json:"id"`
	// Hash is the hash of the password or secret, if the store holds one.
	Hash string `json:"hash,omitempty"`
	// Expires is when a rotated secret's grace ends, if not zero.
	Expires time.Time `json:"expires,omitzero"`
	// Epochs are the epochs whose tokens are valid. A store must keep their order.
	Epochs []Epoch `json:"epochs,omitempty"`
}

// Keys returns what the account is found by: its folded name, then its folded
// email and login and the keys of its pins, without blanks or repeats.
func (a Account) Keys() []string {
	keys := make([]string, 0, 3)
	for _, text := range [...]string{a.Name, a.Email, a.Login} {
		if key := Fold(text); key != "" && !slices.Contains(keys, key) {
			keys = append(keys, key)
		}
	}
	for _, pin := range a.Pins {
		if key := pin.Key(); !slices.Contains(keys, key) {
			keys = append(keys, key)
		}
	}
	return keys
}

// Fold returns the form in which names, emails and logins are compared: without
// regard to case, surrounding space or Unicode composition.
//
// Letters are folded one for one, so that "straße" and "strasse", which may be
// two people's addresses, stay apart.
func Fold(text string) string {
	text = strings.TrimSpace(text)
	if !strings.ContainsFunc(text, func(r rune) bool { return r >= utf8.RuneSelf }) {
		return strings.ToLower(text)
	}
	return norm.NFC.String(strings.Map(foldRune, norm.NFD.String(text)))
}

func foldRune(r rune) rune {
	switch lower := unicode.ToLower(r); lower {
	case 'ς': // the one letter with two lower-case forms in everyday use
		return 'σ'
	case '\u00a0': // a no-break space comes with copied text, and nobody types one
		return ' '
	default:
		return lower
	}
}
