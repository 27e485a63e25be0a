package tokenstore

import (
	"context"
	"errors"
	"time"
)

// The interfaces of this file are optional. Without the two indexes, Gatehouse
// reads all accounts or all tokens to get the same answers.

// FormatVersion is the newest store format that this release reads and writes.
const FormatVersion = 2

// ErrNotIndexed means that an index cannot answer this call. The caller lists all
// records instead.
var ErrNotIndexed = errors.New("the store's index cannot answer this")

// An AccountIndex reads some accounts at a cost that does not grow with the others.
type AccountIndex interface {
	// FindAccounts returns each account that has one of these among its Keys, once
	// and in any order. The store need not report later changes to them.
	FindAccounts(ctx context.Context, keys []string) ([]Account, error)

	// ChangedAccounts returns the folded names of the accounts that were stored or
	// removed after the revision from, up to the revision to. Names may repeat. It
	// returns ErrNotIndexed unless the store remembers every commit between the two.
	ChangedAccounts(ctx context.Context, from, to string) ([]string, error)
}

// A TokenIndex reads some tokens at a cost that does not grow with the others.
//
// Such a store also keeps an API key's record for a week after the key has expired,
// so that a late use can be named. It may clear the Epoch of that record.
type TokenIndex interface {
	// TokensOf returns the tokens of these epochs in any order, possibly with expired
	// ones. It may return ErrNotIndexed if they are, or once were, more than 10,000.
	TokensOf(ctx context.Context, epochs []Epoch) ([]Token, error)

	// APIKeys returns the tokens that have a Name and are unexpired at now, in any
	// order. It may lack a key that an earlier release stored, until this release
	// has read that key.
	APIKeys(ctx context.Context, now time.Time) ([]Token, error)
}

// LockOuts is the ability to say which counters of [Attempts] have reached their limit.
type LockOuts interface {
	// LockOuts returns when each blocking counter of a group stops blocking, by its Key.
	LockOuts(ctx context.Context, group string, now time.Time) (map[string]time.Time, error)
}

// A Migrator is a store that opens data of an older format without changing it, so
// that a start which fails for another reason can be undone.
type Migrator interface {
	// Migrate brings the data to [FormatVersion], and returns the format that it had.
	// A store that is written to before this call migrates with that write.
	Migrate(ctx context.Context) (from int, err error)
}
