package signin

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers"
	"github.com/gatehouse/gatehouse/verifiers/ldap"
)

// Windows clients sign in with every request, so this file caches what the directory says of them.

// outageRetry is how long the directory's last answer serves, after it failed to give
// a newer one.
const outageRetry = 30 * time.Second

// A findFunc looks a user up in the directory.
type findFunc func(context.Context) (ldap.Entry, error)

// A lazyCache is ready as its zero value.
type lazyCache[K comparable, V any] struct {
	once sync.Once
	made *otter.Cache[K, V]
}

func (c *lazyCache[K, V]) cache() *otter.Cache[K, V] {
	c.once.Do(func() { c.made = otter.Must(&otter.Options[K, V]{MaximumSize: 50_000}) })
	return c.made
}

// A lookupKey has a folded login, and the SID that came with it, if one did.
type lookupKey struct{ login, sid string }

// A cachedLookup is whom the directory found under a login.
type cachedLookup struct {
	ldap.Entry
	// stale is set if the directory has failed to answer since.
	stale bool
	until time.Time
}

// lookUpLogin asks the directory who has a login. A name can change hands at any moment, so the
// answer is used again only for the same SID, with pins off, or in an outage.
func (in signIn) lookUpLogin(ctx context.Context, d *Domain, login, sid string, find findFunc) (cachedLookup, error) {
	key := lookupKey{tokenstore.Fold(login), sid}
	last, known := d.lookups.cache().GetIfPresent(key)
	if known && in.Now().Before(last.until) {
		return last, nil
	}
	asking, cancel := context.WithTimeout(ctx, directoryTimeout)
	defer cancel()
	entry, err := find(asking)
	switch {
	case err == nil:
		last = cachedLookup{Entry: entry}
		if d.PinOff || entry.ID == (ldap.ID{Kind: ldap.SID, Value: sid}) {
			last.until = in.Now().Add(d.Recheck)
		}
	case !isOutage(err):
		d.lookups.cache().Invalidate(key)
		return cachedLookup{}, err
	case known && ctx.Err() == nil:
		last.stale = true
		last.until = in.Now().Add(min(outageRetry, d.Recheck))
	default:
		return cachedLookup{}, err
	}
	d.lookups.cache().Set(key, last)
	return last, nil
}

type cachedStatus struct {
	// refusal is why the user has no access, if they have none.
	refusal string
	until   time.Time
}

// syncStatus asks the directory about a user at most once in each recheck interval, and puts
// their groups on the account. In an outage its last answer stands, as it does for tokens.
func (in signIn) syncStatus(ctx context.Context, d *Domain, account accounts.Account, epoch tokenstore.Epoch, find findFunc) error {
	cached, known := d.statuses.cache().GetIfPresent(epoch)
	if !known || !in.Now().Before(cached.until) {
		status, err := d.statusOf(ctx, find)
		switch {
		case err == nil:
			if err := in.Registry.SetGroups(ctx, account, status.groups); err != nil {
				return err
			}
			cached = cachedStatus{status.refusal, in.Now().Add(d.Recheck)}
		case known && errors.Is(err, verifiers.ErrUnavailable) && ctx.Err() == nil:
			cached.until = in.Now().Add(min(outageRetry, d.Recheck))
		default:
			return err
		}
		d.statuses.cache().Set(epoch, cached)
	}
	if cached.refusal != "" {
		return noAccess(cached.refusal)
	}
	return nil
}
