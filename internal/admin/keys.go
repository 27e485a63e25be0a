package admin

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/audit"
	"github.com/gatehouse/gatehouse/internal/reply"
	"github.com/gatehouse/gatehouse/internal/signin"
)

// This file is about API keys. The keys that sign assertions are in upkeep.go.

// NewKey is the request for an API key.
type NewKey struct {
	Account string `json:"account"`
	Name    string `json:"name"`
	// Lifetime is a duration such as "2160h", or "never".
	Lifetime string `json:"lifetime"`
	// Roles narrows the key, even if it is empty. Without it the key has its account's.
	Roles    *[]string `json:"roles,omitempty"`
	Audience string    `json:"audience,omitempty"`
}

// A Key is a new API key. Nothing shows its token again.
type Key struct {
	ID      string   `json:"id"`
	Token   string   `json:"token"`
	Name    string   `json:"name"`
	Account string   `json:"account"`
	Roles   []string `json:"roles"`
	// Expires is null if it never does.
	Expires *time.Time `json:"expires"`
}

func (c *call) createKey() error {
	key, err := decode[NewKey](c)
	if err != nil {
		return err
	}
	name, request := accounts.Tidy(key.Name), signin.Request{Address: c.by(audit.Record{}).Address, Audience: accounts.Tidy(key.Audience), Narrowed: key.Roles != nil}
	if name == "" {
		return badRequest("a key needs a name that says what it is for")
	} else if err := cmp.Or(accounts.CheckText("name", name), accounts.CheckText("audience", request.Audience)); err != nil {
		return err
	}
	expires := signin.Never
	if key.Lifetime != "never" {
		lifetime, err := time.ParseDuration(key.Lifetime)
		if err != nil || lifetime < time.Second {
			return badRequest("the lifetime %q is neither never nor a duration of 1s or more, such as 2160h", key.Lifetime)
		}
		expires = c.Now().Add(lifetime)
	}
	if request.Narrowed {
		if request.Roles, err = accounts.CleanRoles(*key.Roles); err != nil {
			return err
		}
	}
	account, err := c.Registry.Get(c.ctx, key.Account)
	if err != nil {
		return err
	}
	token, session, err := c.SignIn.CreateKey(c.ctx, request, account, name, expires)
	if scope, ok := errors.AsType[*signin.ScopeError](err); ok {
		return badRequest("no key was made: %s", scope.Reason)
	} else if err != nil {
		return err
	}
	made := Key{session.Token.ID().String(), token, name, session.Name, session.RoleList(), expiry(session.Token.Expires)}
	c.Audit.Write(c.by(audit.Record{
		Event: audit.Change, Action: "token_create", Account: made.Account, TokenID: made.ID,
		Detail: fmt.Sprintf("name=%s lifetime=%s roles=%s audience=%s", name, key.Lifetime, session.Roles, request.Audience),
	}))
	reply.JSON(c.w, http.StatusCreated, made)
	return nil
}

func (c *call) addLastUses(tokens []Token) error {
	var (
		keys   []string
		places []int
	)
	for i, t := range tokens {
		if t.Name != "" {
			keys, places = append(keys, access.KeyUsed(t.id)), append(places, i)
		}
	}
	times, err := c.Checker.Uses.Times(c.ctx, keys)
	for i, used := range times {
		tokens[places[i]].LastUsed = orNull(used)
	}
	return err
}
