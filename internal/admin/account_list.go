package admin

import (
	"fmt"
	"maps"
	"slices"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
)

func (c *call) listAccounts() error {
	unusedFor, err := c.duration("unused")
	if err != nil {
		return err
	}
	if unusedFor > 0 && !c.Checker.Uses.Kept() {
		return fmt.Errorf("when accounts were used: %w", accounts.ErrFormat1)
	}
	roles, err := accounts.CleanRoles(c.r.URL.Query()["role"])
	if err != nil {
		return err
	}
	all, err := c.Registry.List(c.ctx)
	if err != nil {
		return err
	}
	names := slices.Sorted(maps.Keys(all))
	var keys []string
	for _, name := range names {
		keys = append(keys, access.AccountUsed(name), access.AccountFirstSeen(name))
	}
	times, err := c.Checker.Uses.Times(c.ctx, keys)
	if err != nil {
		return err
	}

	list := []Account{}
	cutOff := c.Now().Add(-unusedFor)
	for i, name := range names {
		lastUsed, firstSeen := times[2*i], times[2*i+1]
		// An account that is newer than the cut-off has not had the time to be used.
		unused := lastUsed.Before(cutOff) && !firstSeen.IsZero() && firstSeen.Before(cutOff)
		if unusedFor > 0 && !unused {
			continue
		}
		shown := c.show(all[name])
		shown.LastUsed = orNull(lastUsed)
		if len(roles) == 0 || shown.hasAny(roles) {
			list = append(list, shown)
		}
	}
	return ok(c, list)
}

func (a Account) hasAny(roles []string) bool {
	return slices.ContainsFunc(roles, func(role string) bool {
		return slices.Contains(a.Roles, role) || slices.Contains(a.GroupRoles, role)
	})
}
