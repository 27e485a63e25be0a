package admin

import (
	"slices"
	"time"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// Whoever makes a change should hear which API keys it ends, because a key's client
// cannot sign in again. The change stands either way, so the functions of this file
// return no error: a store that fails now only shortens the list.

// A snapshot has accounts by folded name.
type snapshot = map[string]accounts.Account

func snapshotOf(list []accounts.Account) snapshot {
	byName := make(snapshot, len(list))
	for _, a := range list {
		byName[accounts.Key(a)] = a
	}
	return byName
}

// endedKeysOf returns the keys that a change to one account has ended, given the account
// as it was.
func (c *call) endedKeysOf(before accounts.Account) []Token {
	if len(accounts.Epochs(before)) == 0 {
		return nil
	}
	name := accounts.Key(before)
	after, _ := c.Registry.Get(c.ctx, name) // the zero account if it was removed
	return c.endedKeys(snapshot{name: before}, snapshot{name: after})
}

// endedKeysOfAll is endedKeysOf for a change that may touch every account.
func (c *call) endedKeysOfAll(before snapshot) []Token {
	after, err := c.Registry.List(c.ctx)
	if err != nil {
		return nil
	}
	return c.endedKeys(before, after)
}

// endedKeys returns the keys that worked before, and are now dead or end sooner.
func (c *call) endedKeys(before, after snapshot) []Token {
	var epochs []tokenstore.Epoch
	for name, old := range before {
		epochs = append(epochs, affectedEpochs(old, after[name])...)
	}
	keys, _ := c.KeysOf(c.ctx, epochs)

	var ended []Token
	now := c.Now()
	for _, key := range keys {
		oldCredential, worked := accounts.ValidCredential(before[key.Account], key, now)
		credential, works := accounts.ValidCredential(after[key.Account], key, now)
		endsSooner := accounts.End(credential, key).Before(accounts.End(oldCredential, key))
		if !worked || (works && !endsSooner) {
			continue
		}
		shown := showToken(key, before[key.Account], credential)
		if !works {
			shown.Expires = new(now.UTC().Truncate(time.Second))
		}
		ended = append(ended, shown)
	}
	return ended
}

// affectedEpochs returns the epochs of each credential that a change has removed, given
// another expiry, or taken an epoch from.
func affectedEpochs(before, after accounts.Account) []tokenstore.Epoch {
	var epochs []tokenstore.Epoch
	for _, old := range before.Credentials {
		intact := slices.ContainsFunc(after.Credentials, func(current tokenstore.Credential) bool {
			return current.ID == old.ID && current.Expires.Equal(old.Expires) && len(current.Epochs) >= len(old.Epochs)
		})
		if !intact {
			epochs = append(epochs, old.Epochs...)
		}
	}
	return epochs
}
