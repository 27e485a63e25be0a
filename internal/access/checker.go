// Package access turns a token into a session, and says where a session may act. It checks the
// session again for as long as a request that it let in is open.
package access

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/metrics"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// ErrInvalid means that a token is unknown, expired or dead. Any other error
// means that the store could not say.
var ErrInvalid = errors.New("the token is not valid")

// A Checker turns tokens into sessions. It caches only good ones, so bad tokens
// take up no memory.
type Checker struct {
	store    tokenstore.Extended
	registry *accounts.Registry
	mappings atomic.Pointer[Mappings]
	// started is set once EndRules has run.
	started atomic.Bool

	versions versions
	sessions *otter.Cache[tokenHash, *Session]
	accounts *otter.Cache[string, *cachedAccount]

	open openRequests
	// Uses is when accounts and API keys were last used.
	Uses *Uses
}

type cachedAccount struct {
	accounts.Account
	all, own stamp
	latest   atomic.Pointer[caller]
}

// callerWith returns the caller of the account's latest session, if that has this identity.
func (a *cachedAccount) callerWith(identity Identity) *caller {
	latest := a.latest.Load()
	if latest == nil || latest.Identity != identity {
		latest = &caller{Identity: identity, Headers: identity.ForHeaders(), Allow: a.Allow, owner: &a.Account}
		a.latest.Store(latest)
	}
	return latest
}

// NewChecker starts to watch the store.
func NewChecker(store tokenstore.Extended, registry *accounts.Registry) *Checker {
	c := &Checker{
		store: store, registry: registry, Uses: newUses(store),
		sessions: otter.Must(&otter.Options[tokenHash, *Session]{MaximumSize: 1000}),
		accounts: otter.Must(&otter.Options[string, *cachedAccount]{MaximumSize: 10_000}),
	}
	c.open.wake = make(chan struct{}, 1)
	c.mappings.Store(new(Mappings))
	store.Watch(c.forget)
	return c
}

// Configure applies a config. It is called once the registry has its own part. It
// returns the workload rules that the config takes away, for EndRules.
func (c *Checker) Configure(mappings Mappings, cachedTokens int) (removed []string) {
	removed = removedRules(c.mappings.Swap(&mappings), &mappings)
	c.sessions.SetMaximum(uint64(cachedTokens))
	c.forget(tokenstore.Change{All: true})
	return removed
}

func (c *Checker) forget(change tokenstore.Change) {
	c.versions.count(change)
	select {
	case c.open.wake <- struct{}{}:
	default:
	}
}

// Check returns the session of a token.
func (c *Checker) Check(ctx context.Context, token string, now time.Time) (*Session, error) {
	hash, ok := hashOf(token)
	if !ok {
		return nil, ErrInvalid
	}
	return c.check(ctx, hash, now)
}

func (c *Checker) check(ctx context.Context, hash tokenHash, now time.Time) (*Session, error) {
	if err := c.store.Watching(); err != nil {
		return nil, err
	}
	if session, ok := c.sessions.GetIfPresent(hash); ok && session.holds(now) {
		return session, nil
	}
	metrics.CacheMisses.Inc()
	session, err := c.load(ctx, hash, now, 0)
	if err == nil {
		c.sessions.Set(hash, session)
	}
	return session, err
}

// load reads a token's session from the store, as if the token lasted longer by overtime.
func (c *Checker) load(ctx context.Context, hash tokenHash, now time.Time, overtime time.Duration) (*Session, error) {
	all, own := stampOf(&c.versions.all), stampOf(c.versions.token(tokenstore.Token{Hash: hash}.ID()))
	record, err := c.record(ctx, hash)
	if err != nil {
		return nil, err
	}
	record.Expires = record.Expires.Add(overtime)
	session, err := c.SessionFor(ctx, record, now)
	if err != nil {
		return nil, c.nameExpiredKey(ctx, record, now, err)
	}
	session.all, session.token = all, own
	return session, nil
}

// Holds reports whether a session that was good still is, without asking the store.
func (c *Checker) Holds(session *Session, now time.Time) bool {
	return c.store.Watching() == nil && session.holds(now)
}

// Recheck returns the current state of a session that was valid earlier, or why it no longer is.
func (c *Checker) Recheck(ctx context.Context, session *Session, now time.Time) (*Session, error) {
	if c.Holds(session, now) {
		return session, nil
	}
	if session.isStored() {
		return c.check(ctx, session.Token.Hash, now)
	}
	current, err := c.SessionFor(ctx, session.Token, now)
	if err != nil {
		return nil, err
	}
	current.Grant = session.Grant
	if session.reverifier == nil {
		return current, nil
	}
	reverified, err := session.reverifier.Reverify(ctx, current, now)
	if err == nil && reverified.Token.Account != session.Token.Account {
		return nil, ErrInvalid // the credential has come to mean somebody else
	}
	return reverified, err
}

// SessionFor returns the session that a token's record proves. A Windows sign-in, or a
// provider's token, brings a record that is not stored.
func (c *Checker) SessionFor(ctx context.Context, record tokenstore.Token, now time.Time) (*Session, error) {
	if err := c.store.Watching(); err != nil {
		return nil, err
	}
	account, credential, err := c.accountOf(ctx, record, now)
	if err != nil {
		return nil, err
	}
	if err := c.CheckAgainstConfig(ctx, record); err != nil {
		return nil, err
	}
	record.Expires = accounts.End(credential, record)
	return &Session{
		all: account.all, token: account.all, account: account.own, recheckAt: record.Expires.UnixMilli(), noted: new(atomic.Int64),
		caller: account.callerWith(c.mappings.Load().identity(account.Account, record)), serial: lastSerial.Add(1), Token: record,
	}, nil
}

// accountOf returns a token's account, and the credential that lists its epoch. A cached account
// can confirm a token but cannot refuse one, since a token from another gateway may arrive before
// this one has heard of its epoch.
func (c *Checker) accountOf(ctx context.Context, record tokenstore.Token, now time.Time) (*cachedAccount, tokenstore.Credential, error) {
	if cached, ok := c.accounts.GetIfPresent(record.Account); ok && cached.all.holds() && cached.own.holds() {
		if credential, ok := accounts.ValidCredential(cached.Account, record, now); ok {
			return cached, credential, nil
		}
	}
	fresh := &cachedAccount{all: stampOf(&c.versions.all), own: stampOf(c.versions.account(record.Account))}
	var err error
	fresh.Account, err = c.registry.Get(ctx, record.Account)
	if err != nil && !errors.Is(err, accounts.ErrNotFound) {
		return nil, tokenstore.Credential{}, err
	}
	credential, ok := accounts.ValidCredential(fresh.Account, record, now)
	if !ok {
		return nil, credential, ErrInvalid
	}
	c.accounts.Set(record.Account, fresh)
	return fresh, credential, nil
}
