package access

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/format1"
	"github.com/gatehouse/gatehouse/tokenstore"
)

const (
	// useInterval is the least time between two records of one account's or key's use.
	useInterval = time.Minute
	// A time is kept as a mark that ends useMemory after it. A mark only ever grows, so
	// the latest wins among gateways.
	useMemory = 10 * 365 * 24 * time.Hour
)

// Uses keeps when accounts and API keys were last used. Requests note that in memory,
// and Flush stores it. On a store of format 1 nothing is kept.
type Uses struct {
	store tokenstore.Extended

	mu     sync.Mutex
	recent map[string]use

	// known has the folded names of all accounts. Only RecordFirstSeen uses it.
	known map[string]bool
}

type use struct {
	at     time.Time
	stored bool
}

func newUses(store tokenstore.Extended) *Uses {
	return &Uses{store: store, recent: map[string]use{}}
}

// AccountUsed returns the key under which Times has an account's last use.
func AccountUsed(name string) string { return "used:account:" + name }

// AccountFirstSeen returns the key under which Times has when an account first appeared.
func AccountFirstSeen(name string) string { return "met:account:" + name }

// KeyUsed returns the key of an API key's last use.
func KeyUsed(id tokenstore.TokenID) string { return "used:key:" + id.String() }

// Kept reports whether the store can keep uses.
func (u *Uses) Kept() bool { return !format1.Is(u.store) }

// NoteSession records a request. Nearly always it only reads the session.
func (u *Uses) NoteSession(s *Session, now time.Time) {
	if now.UnixMilli()-s.noted.Load() < useInterval.Milliseconds() {
		return
	}
	s.noted.Store(now.UnixMilli())
	u.Note(AccountUsed(s.Token.Account), now)
	if s.Token.Name != "" {
		u.Note(KeyUsed(s.Token.ID()), now)
	}
}

// Note records a use, unless one was within the last minute.
func (u *Uses) Note(key string, now time.Time) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if last, ok := u.recent[key]; u.Kept() && (!ok || now.Sub(last.at) >= useInterval) {
		u.recent[key] = use{at: now}
	}
}

// RecordFirstSeen stores when each account first appeared, so that `--unused` does not list a
// new one. Its calls must not overlap, and the first must be given all accounts.
func (u *Uses) RecordFirstSeen(ctx context.Context, changes accounts.Changes, now time.Time) error {
	var newKeys []string
	for name := range changes.Accounts {
		if !u.known[name] {
			newKeys = append(newKeys, AccountFirstSeen(name))
		}
	}
	// At a start, only the store can tell which accounts are new. Later, an unknown account
	// is new even if an earlier one of its name has left a time there.
	firstSeen := make([]time.Time, len(newKeys))
	if u.known == nil {
		var err error
		firstSeen, err = u.Times(ctx, newKeys)
		if err != nil {
			return err
		}
	}
	for i, key := range newKeys {
		if firstSeen[i].IsZero() {
			u.Note(key, now)
		}
	}

	if changes.Complete {
		u.known = make(map[string]bool, len(changes.Accounts))
	}
	for name := range changes.Accounts {
		u.known[name] = true
	}
	for _, name := range changes.Removed {
		delete(u.known, name)
	}
	return nil
}

// Flush stores what was noted. What it cannot store is kept for the next call.
func (u *Uses) Flush(ctx context.Context, now time.Time) error {
	due := map[string]use{}
	u.mu.Lock()
	for key, noted := range u.recent {
		if !noted.stored {
			due[key] = noted
		} else if now.Sub(noted.at) >= useInterval {
			delete(u.recent, key)
		}
	}
	u.mu.Unlock()
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(128) // writes that arrive together share a sync
	// In key order, a B-tree writes few pages for the many marks of an import.
	for _, key := range slices.Sorted(maps.Keys(due)) {
		noted := due[key]
		group.Go(func() error {
			_, err := u.store.Mark(ctx, key, now, noted.at.Add(useMemory))
			u.mu.Lock()
			defer u.mu.Unlock()
			if err == nil && u.recent[key] == noted {
				u.recent[key] = use{noted.at, true}
			}
			return err
		})
	}
	return group.Wait()
}

// Times returns the time under each key, to the second, or the zero time.
func (u *Uses) Times(ctx context.Context, keys []string) ([]time.Time, error) {
	times := make([]time.Time, len(keys))
	ends, err := u.store.MarkEnds(ctx, keys)
	if err != nil {
		return nil, err
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	for i, key := range keys {
		times[i] = u.recent[key].at
		if stored := ends[i].Add(-useMemory); !ends[i].IsZero() && stored.After(times[i]) {
			times[i] = stored
		}
		times[i] = times[i].UTC().Truncate(time.Second)
	}
	return times, nil
}
