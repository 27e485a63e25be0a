package gateway

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/signin"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers"
)

const (
	// expiryNotice is how long before an API key's expiry `check` warns of it.
	expiryNotice = 7 * 24 * time.Hour
	// inUseFor is how long a key counts as in use after a request. It covers a monthly job.
	inUseFor = 35 * 24 * time.Hour
	// maxExpiringKeys bounds the warnings of `check` and the series of the metric.
	maxExpiringKeys = 100
)

// An expiringKey is an API key that works, is in use and has an end.
type expiringKey struct {
	id            tokenstore.TokenID
	name, account string
	// ends is the key's expiry, or the end of its rotated secret's grace if that is sooner.
	ends, lastUsed time.Time
}

// expiringKeys returns them all, the first to end first.
func (g *Gateway) expiringKeys(ctx context.Context) ([]expiringKey, error) {
	if !g.Checker.Uses.Kept() {
		return nil, nil // a store of format 1 has no keys
	}
	now := g.Now()
	keys, err := g.apiKeys(ctx, now)
	if err != nil {
		return nil, err
	}
	useKeys := make([]string, len(keys))
	for i, key := range keys {
		useKeys[i] = access.KeyUsed(key.ID())
	}
	lastUses, err := g.Checker.Uses.Times(ctx, useKeys)
	if err != nil {
		return nil, err
	}
	var expiring []expiringKey
	for i, key := range keys {
		if lastUses[i].Before(now.Add(-inUseFor)) {
			continue
		}
		owner, err := g.Registry.Get(ctx, key.Account)
		if err != nil && !errors.Is(err, accounts.ErrNotFound) {
			return nil, err
		}
		credential, works := accounts.ValidCredential(owner, key, now)
		ends := accounts.End(credential, key)
		if works && ends.Before(signin.Never) {
			expiring = append(expiring, expiringKey{id: key.ID(), name: key.Name, account: owner.Name, ends: ends, lastUsed: lastUses[i]})
		}
	}
	slices.SortFunc(expiring, func(a, b expiringKey) int { return a.ends.Compare(b.ends) })
	return expiring, nil
}

// checkKeys warns of each API key that is in use and ends within expiryNotice.
func (g *Gateway) checkKeys(ctx context.Context) []verifiers.Finding {
	keys, err := g.expiringKeys(ctx)
	if err != nil {
		return []verifiers.Finding{{Subject: "API keys", Status: verifiers.Warning, Detail: "cannot tell whether any is about to expire: " + err.Error()}}
	}
	horizon := g.Now().Add(expiryNotice)
	keys = slices.DeleteFunc(keys, func(key expiringKey) bool { return key.ends.After(horizon) })

	var findings []verifiers.Finding
	for _, key := range keys[:min(len(keys), maxExpiringKeys)] {
		findings = append(findings, verifiers.Finding{
			Subject: fmt.Sprintf("API key %q of %s", key.name, key.account),
			Status:  verifiers.Warning,
			Detail:  fmt.Sprintf("it expires at %s, and was last used at %s", key.ends.UTC().Format(time.RFC3339), key.lastUsed.Format(time.RFC3339)),
			Remedy:  fmt.Sprintf("give its client a new one from `caddy gatehouse token create`, and then run `caddy gatehouse token revoke %s`", key.id),
		})
	}
	if len(keys) > maxExpiringKeys {
		findings = append(findings, verifiers.Finding{
			Subject: "API keys",
			Status:  verifiers.Warning,
			Detail:  fmt.Sprintf("%d more that are in use expire within a week", len(keys)-maxExpiringKeys),
			Remedy:  "list them with `caddy gatehouse token list --keys --expiring 7d`",
		})
	}
	return findings
}
