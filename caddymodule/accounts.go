package caddymodule

import (
	"slices"
	"strings"

	"errors"
	"fmt"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// Technician is the account of a person.
type Technician struct {
	// The user name, and what the backend is told.
	Name string `json:"name"`

	// A bcrypt or argon2id hash from `caddy hash-password`.
	PasswordHash string `json:"password_hash,omitempty"`

	// The email address that an SSO provider's token must carry. It also serves as a user name.
	Email string `json:"email,omitempty"`

	// The user's name for LDAP and Windows authentication: DOMAIN\user or user@realm.
	Login string `json:"login,omitempty"`

	// The roles that the account has with every authentication method.
	Roles []string `json:"roles,omitempty"`

	// The IP addresses and ranges that the account may be used from. Default: any.
	Allow []string `json:"allow,omitempty"`

	// Refuses sign-ins, and permanently revokes the account's tokens.
	Disabled bool `json:"disabled,omitempty"`
}

func (t Technician) declare(config *accounts.Config, e *expander) error {
	hash := e.text("password_hash", t.PasswordHash)
	return declare(config, e, t.Allow, accounts.Account{
		Name:        t.Name,
		Type:        tokenstore.Technician,
		Email:       t.Email,
		Login:       t.Login,
		Roles:       t.Roles,
		Disabled:    t.Disabled,
		Credentials: []tokenstore.Credential{{Hash: hash}},
	})
}

// Application is the account of a program.
type Application struct {
	// The client ID, and what the backend is told.
	ClientID string `json:"client_id"`

	// The hash of its secret: bcrypt, argon2id, or sha256:<hex> for a generated
	// secret. List two during a rotation. With "none" it has no secret, and can sign in
	// only through a relay or an SSO provider.
	SecretHashes []string `json:"secret_hashes,omitempty"`

	// Its roles.
	Roles []string `json:"roles,omitempty"`

	// The IP addresses and ranges that the account may be used from. Default: any.
	Allow []string `json:"allow,omitempty"`

	// Refuses sign-ins, and permanently revokes the account's tokens.
	Disabled bool `json:"disabled,omitempty"`
}

const noSecret = "none"

func (a Application) declare(config *accounts.Config, e *expander) error {
	account := accounts.Account{Name: a.ClientID, Type: tokenstore.Application, Roles: a.Roles, Disabled: a.Disabled}
	for _, hash := range e.list("secret_hash", a.SecretHashes) {
		hash = strings.TrimSpace(hash)
		noneAmongOthers := hash == noSecret && len(a.SecretHashes) > 1
		if hash == "" || noneAmongOthers {
			e.fail("secret_hash", errors.New("a hash is empty, or `none` stands beside a hash; list one or more hashes, or write `secret_hash none`"))
		} else if hash == noSecret {
			hash = ""
		}
		account.Credentials = append(account.Credentials, tokenstore.Credential{Hash: hash})
	}
	return declare(config, e, a.Allow, account)
}

func declare(config *accounts.Config, e *expander, allow []string, account accounts.Account) (err error) {
	account.Allow, err = e.networks(allow)
	if err == nil {
		err = config.Declare(account)
	}
	if err != nil {
		return fmt.Errorf("%s %s: %w", account.Type, account.Name, err)
	}
	return nil
}

func (p *appParser) parseTechnician(d *caddyfile.Dispenser, name string) error {
	head := d.Token()
	t := Technician{Name: name}
	err := parseBlock(d, "technician",
		text("password_hash <hash>", &t.PasswordHash, func(hash string) error {
			return accounts.CheckHash(tokenstore.Technician, hash)
		}),
		text("email <address>", &t.Email, accounts.CheckEmail),
		text(`login <DOMAIN\user>`, &t.Login, accounts.CheckLogin),
		list("roles <role>...", &t.Roles, checkRole),
		list("allow <cidr>...", &t.Allow, checkNetwork),
		flag("disabled", &t.Disabled),
	)
	p.Technicians = append(p.Technicians, t)
	// The early check uses a copy that needs no placeholder's value.
	t.PasswordHash = known(t.PasswordHash, standInHash)
	t.Allow = nil
	p.declarations = append(p.declarations, func(config *accounts.Config) error {
		return at(head, t.declare(config, new(expander)))
	})
	return err
}

func (p *appParser) parseApplication(d *caddyfile.Dispenser, name string) error {
	head := d.Token()
	a := Application{ClientID: name}
	err := parseBlock(d, "application",
		list("secret_hash <hash>... | none", &a.SecretHashes, func(hash string) error {
			if hash == noSecret {
				return nil
			}
			return accounts.CheckHash(tokenstore.Application, hash)
		}),
		list("roles <role>...", &a.Roles, checkRole),
		list("allow <cidr>...", &a.Allow, checkNetwork),
		flag("disabled", &a.Disabled),
	)
	p.Applications = append(p.Applications, a)
	// The early check uses a copy that needs no placeholder's value.
	a.SecretHashes = slices.Clone(a.SecretHashes)
	a.Allow = nil
	for i, hash := range a.SecretHashes {
		a.SecretHashes[i] = known(hash, standInHash)
	}
	p.declarations = append(p.declarations, func(config *accounts.Config) error {
		return at(head, a.declare(config, new(expander)))
	})
	return err
}
