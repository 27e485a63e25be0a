package admin

import (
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
	name := accounts.Tidy(key.Name)
	if name == "" {
		return badRequest("a key needs a name that says what it is for")
	}
	if err := accounts.CheckText("name", name); err != nil {
		return err
	}
	request, err := c.restrictions(key)
	if err != nil {
		return err
	}
	expires, err := c.keyExpiry(key.Lifetime)
	if err != nil {
		return err
	}
	account, err := c.Registry.Get(c.ctx, key.Account)
	if err != nil {
		return err
	}
	token, session, err := c.SignIn.CreateKey(c.ctx, request, account, name, expires)
	if scope, ok := errors.AsType[*signin.ScopeError](err); ok {
		return badRequest("no key was made: %s", scope.Reason)
	}
	if err != nil {
		return err
	}
	made := Key{
		ID: session.Token.ID().String(), Token: token, Name: name,
		Account: session.Name, Roles: session.RoleList(), Expires: expiry(session.Token.Expires),
	}
	c.Audit.Write(c.withCaller(audit.Record{
		Event: audit.Change, Action: "token_create", Account: made.Account, TokenID: made.ID,
		Detail: fmt.Sprintf("name=%s lifetime=%s roles=%s audience=%s", name, key.Lifetime, session.Roles, request.Audience),
	}))
	reply.JSON(c.w, http.StatusCreated, made)
	return nil
}

// restrictions checks the audience and the roles that a key is to be limited to.
func (c *call) restrictions(key NewKey) (signin.Request, error) {
	request := signin.Request{Address: c.callerAddress(), Audience: accounts.Tidy(key.Audience)}
	err := accounts.CheckText("audience", request.Audience)
	if err != nil || key.Roles == nil {
		return request, err
	}
	request.Narrowed = true
	request.Roles, err = accounts.CleanRoles(*key.Roles)
	return request, err
}

func (c *call) keyExpiry(lifetime string) (time.Time, error) {
	if lifetime == "never" {
		return signin.Never, nil
	}
	duration, err := time.ParseDuration(lifetime)
	if err != nil || duration < time.Second {
		return time.Time{}, badRequest("the lifetime %q is not valid; give never, or a duration of 1s or more such as 2160h", lifetime)
	}
	return c.Now().Add(duration), nil
}

// addLastUses fills in LastUsed for the API keys among tokens.
func (c *call) addLastUses(tokens []Token) error {
	var (
		keys   []string
		places []int
	)
	for i, t := range tokens {
		if t.Name != "" {
			keys = append(keys, access.KeyUsed(t.id))
			places = append(places, i)
		}
	}
	times, err := c.Checker.Uses.Times(c.ctx, keys)
	for i, used := range times {
		tokens[places[i]].LastUsed = orNull(used)
	}
	return err
}
