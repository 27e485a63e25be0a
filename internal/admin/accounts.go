package admin

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/reply"
	"github.com/gatehouse/gatehouse/internal/signin/throttle"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers/password"
)

// An Account is an account as the API shows it, without its hashes.
type Account struct {
	Name     string            `json:"name"`
	Type     tokenstore.Type   `json:"type"`
	Email    string            `json:"email"`
	Login    string            `json:"login"`
	Roles    []string          `json:"roles"`
	Disabled bool              `json:"disabled"`
	Allow    accounts.Networks `json:"allow,omitempty"`
	Pins     []tokenstore.Pin  `json:"pins,omitempty"`
	// GroupRoles are those that its directory groups give it, besides Roles.
	GroupRoles []string `json:"group_roles,omitempty"`
	// LockOuts come only with a request to show this one account.
	LockOuts []throttle.LockOut `json:"lock_outs,omitempty"`
	// LastUsed is left out if no use is on record.
	LastUsed *time.Time `json:"last_used,omitempty"`
	// Source is "caddyfile" or "store".
	Source string `json:"source"`
	// ClientID and ClientSecret come only with a new secret.
	ClientID     string `json:"client_id,omitempty"`
	ClientSecret string `json:"client_secret,omitempty"`
	// EndedKeys are the API keys that a change has revoked, or will revoke when a grace ends.
	EndedKeys []Token `json:"ended_keys,omitempty"`
}

func (c *call) show(a accounts.Account) Account {
	shown := Account{
		Name: a.Name, Type: a.Type, Email: a.Email, Login: a.Login, Roles: append([]string{}, a.Roles...), Disabled: a.Disabled,
		GroupRoles: c.groupRoles(a), Allow: a.Allow, Pins: a.Pins, Source: "store",
	}
	if a.Declared {
		shown.Source = "caddyfile"
	}
	return shown
}

// groupRoles returns the roles that an account's directory groups gave it when they
// were last read.
func (c *call) groupRoles(a accounts.Account) []string {
	if len(a.Groups) == 0 {
		return nil
	}
	domain, _ := c.SignIn.DomainOf(a.Login)
	if domain == nil {
		return nil
	}
	var roles []string
	for _, group := range a.Groups {
		roles = append(roles, domain.Roles[group]...)
	}
	slices.Sort(roles)
	return slices.Compact(roles)
}

// showChanged replies with an account, its new secret if it has one, and the keys that
// the change has ended. A change that was made is reported even if the store then fails.
func (c *call) showChanged(status int, before, a accounts.Account, secret string) error {
	shown := c.show(a)
	if secret != "" {
		shown.ClientID, shown.ClientSecret = a.Name, secret
	}
	shown.EndedKeys = c.endedKeysOf(before)
	shown.LastUsed, _ = c.lastUse(a)
	reply.JSON(c.w, status, shown)
	return nil
}

func (c *call) lastUse(a accounts.Account) (*time.Time, error) {
	times, err := c.Checker.Uses.Times(c.ctx, []string{access.AccountUsed(accounts.Key(a))})
	if err != nil {
		return nil, err
	}
	return orNull(times[0]), nil
}

func orNull(t time.Time) *time.Time {
	if t.IsZero() {
		return nil
	}
	return &t
}

// describe is what the audit log says about an account after a change.
func describe(a accounts.Account) string {
	text := fmt.Sprintf("type=%s email=%s login=%s roles=%s disabled=%t", a.Type, a.Email, a.Login, strings.Join(a.Roles, ","), a.Disabled)
	if len(a.Allow) > 0 {
		text += fmt.Sprintf(" allow=%v", a.Allow)
	}
	return text
}

// NewAccount is the request to add an account.
type NewAccount struct {
	Name string `json:"name"`
	// Type defaults to technician.
	Type     tokenstore.Type `json:"type,omitempty"`
	Email    string          `json:"email,omitempty"`
	Login    string          `json:"login,omitempty"`
	Roles    []string        `json:"roles,omitempty"`
	Allow    []string        `json:"allow,omitempty"`
	Password *string         `json:"password,omitempty"`
	// An application gets a generated secret, unless it brings one or is to have none.
	Secret   *string `json:"secret,omitempty"`
	NoSecret bool    `json:"no_secret,omitempty"`
}

func (c *call) account() (accounts.Account, error) {
	return c.Registry.Get(c.ctx, c.r.PathValue("name"))
}

func (c *call) showAccount() error {
	a, err := c.account()
	if err != nil {
		return err
	}
	shown := c.show(a)
	shown.LastUsed, err = c.lastUse(a)
	if err != nil {
		return err
	}
	shown.LockOuts, err = c.Throttle.LockOuts(c.ctx, throttle.Known(accounts.Key(a)))
	if err != nil {
		return err
	}
	return ok(c, shown)
}

func (c *call) addAccount() error {
	request, err := decode[NewAccount](c)
	if err != nil {
		return err
	}
	a := accounts.Account{Name: request.Name, Type: cmp.Or(request.Type, tokenstore.Technician), Email: request.Email, Login: request.Login, Roles: request.Roles}
	a.Allow, err = accounts.ParseNetworks(request.Allow)
	if err != nil {
		return err
	}
	secret, hash, err := firstCredential(a.Type, request)
	if err != nil {
		return err
	}
	a.Credentials = []tokenstore.Credential{{Hash: hash}}
	a, err = c.Registry.Add(c.ctx, a)
	if err != nil {
		return err
	}
	c.auditChange("add", a.Name, describe(a))
	c.surveyAccounts()
	return c.showChanged(http.StatusCreated, accounts.Account{}, a, secret)
}

// firstCredential returns the hash of a new account's password or secret, which is empty
// if it has none. It returns the secret too if that was generated.
func firstCredential(kind tokenstore.Type, request NewAccount) (generated, hash string, err error) {
	application := kind == tokenstore.Application
	bringsSecret := request.Secret != nil
	switch {
	case application && request.Password != nil:
		err = badRequest("an application gets a generated secret, and takes no password")
	case !application && (request.NoSecret || bringsSecret):
		err = badRequest("only an application has a secret; set type to application, or give a password")
	case request.NoSecret && bringsSecret:
		err = badRequest("give either secret or no_secret, not both")
	case bringsSecret:
		hash, err = hashSecret(*request.Secret)
	case application && !request.NoSecret:
		generated, hash = password.Generate()
	case request.Password != nil:
		hash, err = hashPassword(*request.Password)
	}
	return generated, hash, err
}

// surveyAccounts has the sign-in service read a change now, and not at its next upkeep.
// Until it does, a new kind of password hash would show in the time that a failure takes.
func (c *call) surveyAccounts() {
	_ = c.SignIn.SurveyAccounts(c.ctx) // the upkeep tries again
}

// edit changes an account, and records the change and any tokens that it revoked.
func (c *call) edit(action, secret string, change func(*accounts.Account) error) error {
	var before accounts.Account
	a, err := c.Registry.Edit(c.ctx, c.r.PathValue("name"), func(a *accounts.Account) error {
		before = *a
		return change(a)
	})
	if err != nil {
		return err
	}
	c.auditChange(action, a.Name, describe(a))
	if len(accounts.Epochs(a)) < len(accounts.Epochs(before)) {
		c.auditRevocation(action, a.Name)
	}
	c.surveyAccounts()
	return c.showChanged(http.StatusOK, before, a, secret)
}

func (c *call) setAccount() error {
	patch, err := decode[accounts.Patch](c)
	if err != nil {
		return err
	}
	action := "set"
	switch patch {
	case accounts.Patch{}:
		return badRequest("nothing to change: give email, login, roles, allow or disabled")
	case accounts.Patch{Disabled: patch.Disabled}:
		action = "enable"
		if *patch.Disabled {
			action = "disable"
		}
	}
	return c.edit(action, "", patch.Apply)
}

func (c *call) removeAccount() error {
	a, err := c.Registry.Remove(c.ctx, c.r.PathValue("name"))
	if err != nil {
		return err
	}
	c.auditChange("remove", a.Name, describe(a))
	if len(accounts.Epochs(a)) > 0 {
		c.auditRevocation("remove", a.Name)
	}
	c.surveyAccounts()
	return c.showChanged(http.StatusOK, a, a, "")
}
