package access

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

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
	// known has the accounts that Meet was last given.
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

// AccountMet returns the key of the time since which that has been recorded.
func AccountMet(name string) string { return "met:account:" + name }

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

// Meet notes which of all accounts are new, so that none is blamed for the time before.
func (u *Uses) Meet(ctx context.Context, names []string, now time.Time) error {
	keys, known := make([]string, len(names)), make(map[string]bool, len(names))
	for i, name := range names {
		keys[i], known[name] = AccountMet(name), true
	}
	u.mu.Lock()
	before := u.known
	u.mu.Unlock()
	var met []time.Time
	if before == nil {
		var err error
		if met, err = u.Times(ctx, keys); err != nil {
			return err
		}
	}
	for i, name := range names {
		if before == nil && met[i].IsZero() || before != nil && !before[name] {
			u.Note(keys[i], now)
		}
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	u.known = known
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
	for key, noted := range due {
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
