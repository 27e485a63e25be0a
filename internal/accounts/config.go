package accounts

import (
	"fmt"
	"slices"
	"strings"

	"github.com/gatehouse/gatehouse/tokenstore"
)

// A Domain has two names, which give each of its logins two spellings.
type Domain struct {
	Name, Realm string
	// UPNSuffixes are further endings of its users' UPNs. Only the directory knows whose
	// such a login is, so it has no other spelling.
	UPNSuffixes []string
}

// HasSuffix reports whether a login is a UPN that ends in one of UPNSuffixes.
func (d Domain) HasSuffix(login string) bool {
	name, _, ok := splitLogin(login)
	is := func(other string) bool { return strings.EqualFold(name, other) }
	return ok && !strings.Contains(login, `\`) && !is(d.Name) && !is(d.Realm) && slices.ContainsFunc(d.UPNSuffixes, is)
}

// A Config holds the accounts that a config declares, and knows its domains.
type Config struct {
	domains  []Domain
	declared []Account
	// byKey has every spelling of each account's name, email and login.
	byKey map[string]Account
}

// NewConfig returns a config without accounts.
func NewConfig(domains []Domain) *Config {
	return &Config{domains: domains, byKey: map[string]Account{}}
}

// Declare adds an account.
func (c *Config) Declare(a Account) error {
	a.Declared = true
	a, err := Clean(a)
	if err != nil {
		return err
	}
	if err := (owners{c, c.byKey}).claim(a); err != nil {
		return err
	}
	c.declared = append(c.declared, a)
	return nil
}

// accountID stands among the credentials for a declared account itself. It keeps the
// account's record, and so its pins, while it is disabled or gets a new password.
func accountID(a Account) string { return "account:" + Key(a) }

// credentialIDs returns those that the config keeps alive, sorted.
func (c *Config) credentialIDs() (ids []string) {
	for _, a := range c.declared {
		ids = append(ids, accountID(a))
		for _, credential := range a.Credentials {
			if !a.Disabled {
				ids = append(ids, credential.ID)
			}
		}
	}
	slices.Sort(ids)
	return ids
}

// named returns the declared account of that folded name.
func (c *Config) named(name string) (Account, bool) {
	a, ok := c.byKey[name]
	return a, ok && Key(a) == name
}

func splitLogin(login string) (domain, user string, ok bool) {
	domain, user, ok = strings.Cut(login, `\`)
	if !ok {
		at := strings.LastIndexByte(login, '@')
		domain = login[at+1:]
		user = login[:max(at, 0)]
	}
	domain = strings.TrimSpace(domain)
	user = strings.TrimSpace(user)
	return domain, user, domain != "" && user != "" && !strings.Contains(user, `\`)
}

// Login reads DOMAIN\user, user@realm or user@suffix, if the domain is a configured one.
// Either of a domain's names may stand in either place, as Windows allows.
func (c *Config) Login(text string) (domain Domain, user string, ok bool) {
	name, user, ok := splitLogin(text)
	if !ok {
		return Domain{}, "", false
	}
	for _, d := range c.domains {
		if strings.EqualFold(name, d.Name) || strings.EqualFold(name, d.Realm) || d.HasSuffix(text) {
			return d, user, true
		}
	}
	return Domain{}, "", false
}

// Spellings returns the folded ways to write a login. The first is the same for
// them all.
func (c *Config) Spellings(login string) []string {
	d, user, ok := c.Login(login)
	if !ok || d.HasSuffix(login) {
		return []string{tokenstore.Fold(login)}
	}
	var spellings []string
	for _, name := range []string{d.Name, d.Realm} {
		if name != "" {
			spellings = append(spellings, tokenstore.Fold(name+`\`+user), tokenstore.Fold(user+"@"+name))
		}
	}
	return spellings
}

// A key is something that an account is found by, and no other may be.
type key struct{ field, text string }

func (c *Config) keys(a Account) []key {
	keys := []key{{"name", Key(a)}}
	if a.Email != "" {
		keys = append(keys, key{"email", tokenstore.Fold(a.Email)})
	}
	if a.Login != "" {
		for _, spelling := range c.Spellings(a.Login) {
			keys = append(keys, key{"login", spelling})
		}
	}
	return keys
}

func clash(k key, owner Account) *Fault {
	place := "the store"
	storedOwner := Key(owner)
	if owner.Declared {
		place, storedOwner = "the Caddyfile", ""
	}
	text := fmt.Sprintf("the %s \"%s\" is taken by the account \"%s\", which is defined in %s", k.field, k.text, owner.Name, place)
	return &Fault{Kind: ErrConflict, Field: k.field, Text: text, storedOwner: storedOwner}
}
