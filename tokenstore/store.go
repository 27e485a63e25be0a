// Package tokenstore is the contract between Gatehouse and the place where it
// keeps tokens and accounts. The subpackages bolt and redis fulfil it, and
// storetest holds any implementation to it.
//
// A store keeps records and knows no policy. Whether a token is good is decided
// above it: the token must be unexpired, and its [Epoch] must still be listed
// by its account. A token or an account that goes missing therefore lets no stored
// token in. That is not so for [Marks]: some record a revocation, and one that is lost
// admits again what it had refused. A store must keep them as safely as accounts.
//
// Callers pass the time in. A store may also drop expired records by its own
// clock.
package tokenstore

import (
	"context"
	"errors"
	"time"
)

// These errors are answers. Any other error means that the store could not
// answer, and that a write may or may not have been applied.
var (
	// ErrNotFound means that the store holds no such record.
	ErrNotFound = errors.New("not found")
	// ErrConflict means that the accounts changed since the given revision.
	ErrConflict = errors.New("the accounts changed meanwhile")
	// ErrQuota means that an account holds as many tokens as it may.
	ErrQuota = errors.New("the account holds too many tokens")
)

// A Store is safe for concurrent use. A write that returned nil is durable, and
// every later read sees it.
type Store interface {
	Tokens
	Accounts
	Attempts
	Marks

	// Watch sets the one function that learns of changes, so that records can
	// be cached. It is called before any other method. The store then reports
	// each change to a record that Token or Account has returned: its own
	// writes after applying them and before they return, whether or not they
	// succeed, and those of other processes as soon as it hears of them. It may
	// report more. The function is quick and does not call the store.
	Watch(changed func(Change))

	// Watching returns an error while changes may be going unreported. Before
	// it returns nil again, all that was missed is reported. It is called for
	// every request, so it takes no lock and does no I/O.
	Watching() error

	// Sweep drops tokens and marks that had expired at now, without holding up
	// other calls for long. A store whose records expire unaided does nothing.
	Sweep(ctx context.Context, now time.Time) error

	// Check tries a read and a write. It returns a warning, with its remedy,
	// for each setting that puts records at risk.
	Check(ctx context.Context) (warnings []string, err error)

	// Close releases the store. Later calls fail.
	Close() error
}

// A Change says which cached records to forget.
type Change struct {
	// Token is a token that was deleted or replaced, if not zero.
	Token TokenID
	// Account is the folded name of an account that changed, if not empty.
	Account string
	// All is set when anything may have changed.
	All bool
}

// Tokens keeps the tokens that were handed out.
type Tokens interface {
	// Issue stores a new token. It returns ErrQuota instead if the quota's
	// epochs already hold Limit tokens that are unexpired at token.Issued.
	Issue(ctx context.Context, token Token, quota Quota) error

	// PutTokens stores tokens without a quota, replacing any of the same ID.
	// It need not be atomic.
	PutTokens(ctx context.Context, tokens []Token) error

	// Token returns a token, possibly an expired one, or ErrNotFound.
	Token(ctx context.Context, id TokenID) (Token, error)

	// DeleteToken removes a token. It is no error if there is none.
	DeleteToken(ctx context.Context, id TokenID) error

	// CountTokens says how many tokens of these epochs are stored. It may count
	// those that expired since the last Sweep.
	CountTokens(ctx context.Context, epochs []Epoch, now time.Time) (int, error)

	// ListTokens returns about limit tokens, possibly none, and the cursor of
	// the next page. The first page's cursor is empty, and so is the one after
	// the last. A token that is stored throughout is on at least one page, and
	// on exactly one if nothing is written meanwhile.
	ListTokens(ctx context.Context, cursor string, limit int) (tokens []Token, next string, err error)
}

// Accounts keeps the accounts. They change rarely, so one revision covers them
// all: read it, read what you need, then commit against it.
type Accounts interface {
	// Revision returns a value that every commit changes.
	Revision(ctx context.Context) (string, error)

	// Account returns the account that has key among its Keys, or ErrNotFound.
	Account(ctx context.Context, key string) (Account, error)

	// ListAccounts returns every account, in any order.
	ListAccounts(ctx context.Context) ([]Account, error)

	// CommitAccounts removes the accounts of the given folded names and stores
	// put, each in place of any account of its name: all of it or nothing. It
	// returns ErrConflict if revision is not the current one. The caller sees
	// to it that no two accounts end up sharing a key.
	CommitAccounts(ctx context.Context, revision string, put []Account, remove []string) error

	// Announce records that a gateway's config defines these credentials, in
	// place of what it announced before and for as long as lease. It returns
	// the credentials that all gateways on this store now define, in any order.
	// A store that serves one process returns its argument.
	Announce(ctx context.Context, node string, credentials []string, now time.Time, lease time.Duration) ([]string, error)
}

// Attempts counts failed sign-ins over a sliding window. An attempt is reserved
// before its credential is examined and settled afterwards, so that parallel
// attempts cannot pass a limit together. Counts need not survive a restart.
type Attempts interface {
	// Reserve grants the attempt if the counter's failures and unsettled
	// attempts together are below its limit. An attempt that is not settled
	// within [AttemptTimeout] is forgotten.
	Reserve(ctx context.Context, counter Counter, attempt uint64, now time.Time) (Reservation, error)

	// Settle ends an attempt, reserved or not, and counts it if it failed. It
	// reports whether this is the failure that brought the counter to its limit.
	Settle(ctx context.Context, counter Counter, attempt uint64, failed bool, now time.Time) (reached bool, err error)

	// ForgetFailures empties every counter of a group.
	ForgetFailures(ctx context.Context, group string) error
}

// AttemptTimeout is how long a reservation holds its place.
const AttemptTimeout = 30 * time.Second

// A Counter names one count of failures, and the limit that it is held to.
type Counter struct {
	Group, Key string
	Limit      int
	Window     time.Duration
	// Vital counters are kept even by a store that has no room for others. They are
	// for addresses that an account has signed in from, so no stranger can add one.
	Vital bool
}

// A Reservation is the answer to Reserve. The zero value means that unsettled
// attempts take up the rest of the limit, so that asking again soon may work.
type Reservation struct {
	Granted bool
	// BlockedUntil is when the failures will be below the limit again, if they
	// are not now.
	BlockedUntil time.Time
}

// Marks remembers something for a while: that a Kerberos authenticator was used, that an
// account signed in from an address, or that an account was removed or unpinned.
type Marks interface {
	// Mark sets a mark that lasts until the given time, or extends it to then.
	// It reports whether the mark was absent at now: of several racing calls,
	// exactly one gets true.
	Mark(ctx context.Context, key string, now, until time.Time) (first bool, err error)

	// Marked reports whether a mark is set at now.
	Marked(ctx context.Context, key string, now time.Time) (bool, error)
}
