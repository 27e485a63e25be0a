package admin

import (
	"fmt"
	"net/http"
	"net/netip"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// This file undoes what keeps somebody from signing in: a lock-out, or a pin.

func (c *call) unlockAccount() error {
	a, err := c.account()
	if err != nil {
		return err
	}
	if err := c.SignIn.Unlock(c.ctx, a); err != nil {
		return err
	}
	c.auditChange("unlock", a.Name, "")
	return c.showChanged(http.StatusOK, accounts.Account{}, a, "")
}

// Unblocked is the request to lift an address's lock-outs, and the reply.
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
	if err != nil || !isOneClient(networks[0]) {
		return badRequest("%.60q is not one address, such as 192.0.2.7 or 2001:db8::7; the audit log has it as client_ip", request.Address)
	}
	address := networks[0].Addr().String()
	if err := c.Throttle.Unblock(c.ctx, address); err != nil {
		return err
	}
	c.auditChange("unblock", "", "address="+accounts.Network(address))
	return ok(c, Unblocked{accounts.Network(address)})
}

// isOneClient reports whether the throttle counts a network as one address. It counts
// IPv6 addresses by their /64.
func isOneClient(network netip.Prefix) bool {
	return network.IsSingleIP() || (network.Addr().Is6() && network.Bits() >= 64)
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
	}
	if len(a.Pins) == 0 {
		return ok(c, Unpinned{Accounts: []string{}}) // so its tokens are not revoked either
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
	_, isDomain := mappings.Domains[name]
	if len(names) == 0 && !isProvider && !isDomain {
		return &Error{Text: fmt.Sprintf("no sso or domain block, and no pin, has the name %q", provider), status: http.StatusNotFound}
	}
	return c.unpinned(names, "provider="+provider, c.endedKeysOfAll(before))
}

func (c *call) unpinned(names []string, detail string, endedKeys []Token) error {
	for _, name := range names {
		c.auditChange("unpin", name, detail)
		c.auditRevocation("unpin", name)
	}
	return ok(c, Unpinned{append([]string{}, names...), endedKeys})
}
