package admin

import (
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/audit"
	"github.com/gatehouse/gatehouse/internal/signin"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// A Token is a token as the API lists it, without its hash.
type Token struct {
	ID      string    `json:"id"`
	Account string    `json:"account"`
	Method  string    `json:"method"`
	Address string    `json:"client_ip"`
	Issued  time.Time `json:"issued"`
	// Expires is null for an API key that never does.
	Expires *time.Time `json:"expires"`
	// Roles is there only for a narrowed token, and Name and LastUsed for an API key.
	Roles    *[]string  `json:"roles,omitempty"`
	Audience string     `json:"audience,omitempty"`
	Backend  string     `json:"backend,omitempty"`
	Name     string     `json:"name,omitempty"`
	LastUsed *time.Time `json:"last_used,omitempty"`

	id tokenstore.TokenID
}

func showToken(t tokenstore.Token, owner accounts.Account, credential tokenstore.Credential) Token {
	shown := Token{
		ID: t.ID().String(), Account: owner.Name, Method: t.Method, Address: t.Address, Issued: t.Issued.UTC(),
		Expires: expiry(accounts.End(credential, t)), Audience: t.Audience, Backend: t.Backend, Name: t.Name, id: t.ID(),
	}
	if t.Narrowed {
		shown.Roles = new(append([]string{}, t.Roles...))
	}
	return shown
}

func expiry(t time.Time) *time.Time {
	if t.Equal(signin.Never) {
		return nil
	}
	return new(t.UTC())
}

// Revoked says what was revoked: one token, all tokens of an account, or all tokens.
type Revoked struct {
	ID        string  `json:"id,omitempty"`
	Account   string  `json:"account,omitempty"`
	All       bool    `json:"all,omitempty"`
	EndedKeys []Token `json:"ended_keys,omitempty"`
}

// ParseTokenID reads an ID. Its error does not repeat the text, which may be a secret.
func ParseTokenID(text string) (tokenstore.TokenID, error) {
	id, err := hex.DecodeString(text)
	if err != nil || len(id) != len(tokenstore.TokenID{}) {
		return tokenstore.TokenID{}, badRequest("a token's ID is 24 hexadecimal digits, as `token list` shows it")
	}
	return tokenstore.TokenID(id), nil
}

func (c *call) revokeToken() error {
	id, err := ParseTokenID(c.r.PathValue("id"))
	if err != nil {
		return err
	}
	record, err := c.Store.Token(c.ctx, id)
	if errors.Is(err, tokenstore.ErrNotFound) {
		// This may be the repeat of a revocation that the store could not confirm.
		if err := c.Store.DeleteToken(c.ctx, id); err != nil {
			return notRevoked(err)
		}
		return &Error{Text: "there is no token with this ID; it may have expired or been revoked", status: http.StatusNotFound}
	}
	if err != nil {
		return notRevoked(err)
	}
	if err := c.SignIn.Revoke(c.ctx, record, c.withCaller(audit.Record{Action: "token"})); err != nil {
		return notRevoked(err)
	}
	return ok(c, Revoked{ID: record.ID().String(), Account: record.Account})
}

func notRevoked(err error) error {
	return fmt.Errorf("the revocation could not be stored, so access may remain: %w", err)
}

func (c *call) revokeAccount() error {
	a, err := c.account()
	if err != nil {
		return err
	}
	if err := c.Registry.Revoke(c.ctx, a.Name); err != nil {
		return notRevoked(err)
	}
	c.auditRevocation("account", a.Name)
	return ok(c, Revoked{Account: a.Name, EndedKeys: c.endedKeysOf(a)})
}

func (c *call) revokeAll() error {
	// A script whose ID came out empty must not sign everybody out.
	if all, err := c.flag("all"); err != nil || !all {
		return badRequest("to revoke every token, add ?all=true")
	}
	if err := c.Registry.RevokeAll(c.ctx); err != nil {
		return notRevoked(err)
	}
	c.auditRevocation("all", "")
	return ok(c, Revoked{All: true})
}
