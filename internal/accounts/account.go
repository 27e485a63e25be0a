// Package accounts is the one view of all accounts, whether a config declares
// them or the store holds them, and the one place that changes them.
package accounts

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/gatehouse/gatehouse/internal/format1"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers/password"
)

// maxText bounds names, emails, logins and roles, in bytes.
const maxText = 256

// Account is the store's record, completed from the config if it is declared.
type Account = tokenstore.Account

// The kinds of error that the caller can fix. Any other error is a failure of the store.
var (
	ErrNotFound = errors.New("no such account")
	ErrInvalid  = errors.New("invalid account")
	ErrConflict = errors.New("conflict between accounts")
)

// ErrFormat1 is the error for what only a [tokenstore.Extended] store can keep.
var ErrFormat1 = format1.ErrUnsupported

// A Fault is something wrong with one field of an account.
type Fault struct {
	// Kind is ErrNotFound, ErrInvalid or ErrConflict.
	Kind error
	// Field is named as in the Caddyfile.
	Field, Text string
	// storedOwner is the folded name of the stored account that it clashes with.
	storedOwner string
}

func (f *Fault) Error() string { return f.Text }

func (f *Fault) Unwrap() error { return f.Kind }

func invalid(field, format string, args ...any) *Fault {
	return &Fault{Kind: ErrInvalid, Field: field, Text: fmt.Sprintf(format, args...)}
}

// Key returns the folded name, by which tokens and the store know an account.
func Key(a Account) string { return tokenstore.Fold(a.Name) }

// Tidy returns text as it is kept: composed, without surrounding space, and with
// plain spaces for no-break ones.
func Tidy(text string) string {
	return norm.NFC.String(strings.ReplaceAll(strings.TrimSpace(text), "\u00a0", " "))
}

// Clean tidies an account and checks it. Credentials keep their epochs only if
// they are unchanged and the account is enabled: this is where a new password
// or disabling revokes tokens.
func Clean(a Account) (Account, error) {
	a.Name = Tidy(a.Name)
	a.Email = Tidy(a.Email)
	a.Login = Tidy(a.Login)
	var err error
	a.Roles, err = CleanRoles(a.Roles)
	if err != nil {
		return a, err
	}
	if err := checkFields(a); err != nil {
		return a, err
	}
	credentials := slices.Clone(a.Credentials)
	if a.Type == tokenstore.Technician && len(credentials) == 0 {
		credentials = []tokenstore.Credential{{}}
	}
	for i := range credentials {
		c := &credentials[i]
		c.Hash = strings.TrimSpace(c.Hash)
		if err := CheckHash(a.Type, c.Hash); err != nil {
			return a, err
		}
		if id := fingerprint(a, c.Hash); id != c.ID {
			c.ID = id
			c.Epochs = nil
			a.Groups = nil
		}
		if a.Disabled {
			c.Epochs = nil
		}
	}
	a.Credentials = credentials
	return withLivePins(a, a), nil
}

func checkFields(a Account) error {
	for _, field := range [][2]string{{"name", a.Name}, {"email", a.Email}, {"login", a.Login}} {
		if err := CheckText(field[0], field[1]); err != nil {
			return err
		}
	}
	switch {
	case strings.Trim(a.Name, "./") == "":
		return invalid("name", "an account needs a name, of more than dots and slashes")
	case a.Type != tokenstore.Technician && a.Type != tokenstore.Application:
		return invalid("type", "the type %q is neither technician nor application", a.Type)
	case a.Type == tokenstore.Application && a.Email+a.Login != "":
		return invalid("email", "%q is an application, which has no email or login", a.Name)
	case a.Type == tokenstore.Application && len(a.Credentials) == 0:
		return invalid("secret_hash", "the application %q needs a secret_hash, or `secret_hash none` if it uses only API keys, a relay or a workload's token", a.Name)
	case a.Type == tokenstore.Technician && len(a.Credentials) > 1:
		return invalid("password_hash", "the technician %q can have only one password_hash", a.Name)
	}
	if err := CheckEmail(a.Email); err != nil {
		return err
	}
	return CheckLogin(a.Login)
}

// CheckEmail says what is wrong with an email address. It may be empty.
func CheckEmail(email string) error {
	email = Tidy(email)
	if email == "" {
		return nil
	}
	at := strings.LastIndexByte(email, '@')
	hasBothParts := at > 0 && at < len(email)-1
	if !hasBothParts || strings.ContainsAny(email, " <>,;:") {
		return invalid("email", "%q is not one email address, such as ann@example.com", email)
	}
	return nil
}

// CheckLogin says what is wrong with a login. It may be empty.
func CheckLogin(login string) error {
	if _, _, ok := splitLogin(login); login != "" && !ok {
		return invalid("login", `%q is not a login; write DOMAIN\user or user@realm, in quotes if a shell reads it`, login)
	}
	return nil
}

// CheckText says what is wrong with a name or the like, if anything is.
func CheckText(field, text string) error {
	switch {
	case len(text) > maxText:
		return invalid(field, "the %s is longer than %d bytes", field, maxText)
	case !utf8.ValidString(text) || strings.ContainsRune(text, utf8.RuneError):
		return invalid(field, "the %s %q has a character that was lost in decoding; use UTF-8", field, text)
	case strings.ContainsFunc(text, isHidden):
		return invalid(field, "the %s %q has a control or invisible character; remove it", field, text)
	}
	return nil
}

// isHidden reports whether a character is a control or invisible one. The zero-width
// joiners are allowed, since some scripts need them.
func isHidden(r rune) bool {
	return unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp) || r == '\u200b' || r == '\ufeff'
}

// CleanRoles checks roles, and returns them tidied, sorted and without repeats.
func CleanRoles(roles []string) (clean []string, err error) {
	for _, role := range roles {
		role = Tidy(role)
		if role == "" || strings.Contains(role, ",") {
			return nil, invalid("roles", "%q is not a role: a role is not empty and has no comma; give several roles one by one", role)
		}
		if err := CheckText("roles", role); err != nil {
			return nil, err
		}
		clean = append(clean, role)
	}
	slices.Sort(clean)
	return slices.Compact(clean), nil
}

// CheckHash says what is wrong with a hash for an account of the given type. It may be
// empty, for an account that has no password or secret of its own.
func CheckHash(kind tokenstore.Type, text string) error {
	if text == "" {
		return nil
	}
	field := "secret_hash"
	if kind == tokenstore.Technician {
		field = "password_hash"
	}
	hash, err := password.Parse(text)
	if err != nil {
		return invalid(field, "%s: %v", field, err)
	}
	if kind == tokenstore.Technician && hash.Cost() == "" {
		return invalid(field, "password_hash: SHA-256 is too fast a hash for a password; use `caddy hash-password`")
	}
	return nil
}

// fingerprint returns a credential's ID. It includes the login, because the login decides
// whose directory password signs in to the account. Stores and backups hold these IDs,
// so changing this function would sign everybody out.
func fingerprint(a Account, hash string) string {
	source := "store"
	if a.Declared {
		source = "config"
	}
	sum := sha256.Sum256([]byte(strings.Join([]string{source, string(a.Type), Key(a), tokenstore.Fold(a.Login), hash}, "\x00")))
	return hex.EncodeToString(sum[:16])
}

// noteRevocation dates an edit that disables an account or replaces its credentials.
func noteRevocation(old Account, a *Account, now time.Time) {
	kept := slices.ContainsFunc(old.Credentials, func(c tokenstore.Credential) bool { return credentialIndex(*a, c.ID) >= 0 })
	disabled := a.Disabled && !old.Disabled
	replaced := old.Name != "" && !kept
	if disabled || replaced {
		a.Revoked = now.UTC()
	}
}

// Usable returns the credentials that can sign in to the account at a given time.
func Usable(a Account, now time.Time) []tokenstore.Credential {
	if a.Disabled {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(a.Credentials), func(c tokenstore.Credential) bool {
		return !c.Expires.IsZero() && !now.Before(c.Expires)
	})
}

// ValidCredential returns the credential that a token lives by, if the token is good.
func ValidCredential(a Account, token tokenstore.Token, now time.Time) (tokenstore.Credential, bool) {
	if token.Account == Key(a) && now.Before(token.Expires) {
		for _, c := range Usable(a, now) {
			if slices.Contains(c.Epochs, token.Epoch) {
				return c, true
			}
		}
	}
	return tokenstore.Credential{}, false
}

// End returns when a token stops working: at its expiry, or its secret's if sooner.
func End(c tokenstore.Credential, token tokenstore.Token) time.Time {
	if !c.Expires.IsZero() && c.Expires.Before(token.Expires) {
		return c.Expires
	}
	return token.Expires
}

// Epochs returns those of all the account's credentials.
func Epochs(a Account) (epochs []tokenstore.Epoch) {
	for _, c := range a.Credentials {
		epochs = append(epochs, c.Epochs...)
	}
	return epochs
}

func credentialIndex(a Account, id string) int {
	return slices.IndexFunc(a.Credentials, func(c tokenstore.Credential) bool { return c.ID == id })
}
