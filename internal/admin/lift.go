package admin

import (
	"fmt"
	"net/http"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// This file lifts what keeps somebody out: a ban, or a pin.

func (c *call) unlockAccount() error {
	a, err := c.account()
	if err != nil {
		return err
	}
	if err := c.SignIn.Unlock(c.ctx, a); err != nil {
		return err
	}
	c.changed("unlock", a.Name, "")
	return c.showChanged(http.StatusOK, accounts.Account{}, a, "")
}

// Unblocked is the request to lift an address's bans, and the reply.
type Unblocked struct {
	// In the reply it is what the address counts as: for IPv6, its /64.
	Address string `json:"address"`
}

func (c *call) unblock() error {
	request, err := decode[Unblocked](c)
	if err != nil {
		return err
	}
	networks, err := accounts.ParseNetworks([]string{request.Address})
	if err != nil || !networks[0].IsSingleIP() && (networks[0].Addr().Is4() || networks[0].Bits() < 64) {
		return badRequest("%.60q is not one address, such as 192.0.2.7 or 2001:db8::7; the audit log has it as client_ip", request.Address)
	}
	address := networks[0].Addr().String()
	if err := c.Throttle.Unblock(c.ctx, address); err != nil {
		return err
	}
	c.changed("unblock", "", "address="+accounts.Network(address))
	return ok(c, Unblocked{accounts.Network(address)})
}

// Unpinned names the accounts that were freed. Their tokens are revoked.
type Unpinned struct {
	Accounts  []string `json:"accounts"`
	EndedKeys []Token  `json:"ended_keys,omitempty"`
}

func (c *call) unpinAccount() error {
	a, err := c.account()
	if err != nil {
		return err
	} else if len(a.Pins) == 0 {
		return ok(c, Unpinned{Accounts: []string{}}) // nobody is signed out for nothing
	}
	if err := c.Registry.Unpin(c.ctx, a.Name); err != nil {
		return err
	}
	return c.unpinned([]string{a.Name}, "", c.endedKeysOf(a))
}

func (c *call) unpinProvider() error {
	provider := c.r.URL.Query().Get("provider")
	before, err := c.Registry.List(c.ctx)
	if err != nil {
		return err
	}
	names, err := c.Registry.UnpinProvider(c.ctx, provider)
	if err != nil {
		return err
	}
	mappings, name := c.SignIn.Config().Mappings(), tokenstore.Fold(provider)
	_, isProvider := mappings.Providers[name]
	if _, isDomain := mappings.Domains[name]; len(names) == 0 && !isProvider && !isDomain {
		return &Error{Text: fmt.Sprintf("no sso or domain block, and no pin, has the name %q", provider), status: http.StatusNotFound}
	}
	return c.unpinned(names, "provider="+provider, c.endedKeysOfAll(before))
}

func (c *call) unpinned(names []string, detail string, endedKeys []Token) error {
	for _, name := range names {
		c.changed("unpin", name, detail)
		c.revoked("unpin", name)
	}
	return ok(c, Unpinned{append([]string{}, names...), endedKeys})
}
