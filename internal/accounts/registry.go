package accounts

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gatehouse/gatehouse/internal/revocation"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// A Registry joins the accounts of a store with those of the current config.
type Registry struct {
	// Revocations is written by every commit that takes a name, an email or a pin away.
	Revocations *revocation.Log

	store tokenstore.Extended
	now   func() time.Time
	// node is this gateway's name among those that share the store.
	node string

	view      atomic.Pointer[view]
	viewLock  sync.Mutex
	workloads atomic.Pointer[Workloads]
	// writing is held for a transaction. Unlike a mutex, waiting for it can end.
	writing    chan struct{}
	reconciled reconciled
}

// A view is a config, with what earlier ones had and the store has not yet been told to drop.
type view struct {
	*Config
	// unreconciled is set from Configure until the store is in line with the config.
	unreconciled bool
	// withdrawn has credentials that the store may still list. Their tokens are dead already.
	withdrawn []string
	// losses has the names and emails that no declared account has any more.
	losses []loss
}

// NewRegistry returns a registry with an empty config.
func NewRegistry(store tokenstore.Extended, node string, now func() time.Time) *Registry {
	r := &Registry{Revocations: revocation.NewLog(store, now), store: store, now: now, node: node, writing: make(chan struct{}, 1)}
	r.view.Store(&view{Config: NewConfig(nil)})
	r.SetWorkloads(nil)
	return r
}

// Config returns the current config.
func (r *Registry) Config() *Config { return r.view.Load().Config }

// Get returns the account of that name, or ErrNotFound.
func (r *Registry) Get(ctx context.Context, name string) (Account, error) {
	a, _, err := r.getWithRecord(ctx, name)
	return a, err
}

// getWithRecord also returns the store's record, which is zero if it has none.
func (r *Registry) getWithRecord(ctx context.Context, name string) (a, record Account, err error) {
	v, key := r.view.Load(), tokenstore.Fold(name)
	record, err = r.record(ctx, key)
	if err != nil {
		return Account{}, Account{}, err
	}
	a, ok := v.join(key, record)
	if !ok {
		text := fmt.Sprintf("there is no account named %q; `account list` shows them all", name)
		return Account{}, Account{}, &Fault{Kind: ErrNotFound, Field: "name", Text: text}
	}
	return a, record, nil
}

// record returns the store's record of a folded name, which is zero if it has none.
func (r *Registry) record(ctx context.Context, name string) (Account, error) {
	record, err := r.store.Account(ctx, name)
	if errors.Is(err, tokenstore.ErrNotFound) || (err == nil && Key(record) != name) {
		return Account{}, nil
	}
	return record, err
}

// join makes one account of what the config and the store hold under a name.
func (v *view) join(name string, record Account) (Account, bool) {
	a, declared := v.named(name)
	stored := record.Name != "" && !record.Declared
	if !declared {
		return record, stored
	}
	// With two accounts of one name, nobody can say who is meant.
	a.Disabled = a.Disabled || stored
	record = withLivePins(a, record)
	a.Groups, a.Pins, a.Revoked = record.Groups, record.Pins, record.Revoked
	a.Credentials = slices.Clone(a.Credentials)
	for i, c := range a.Credentials {
		if at := credentialIndex(record, c.ID); at >= 0 && !slices.Contains(v.withdrawn, c.ID) {
			a.Credentials[i].Epochs = record.Credentials[at].Epochs
		}
	}
	return a, true
}

// Find returns the account that has text as its name, email or login.
func (r *Registry) Find(ctx context.Context, text string) (Account, error) {
	a, err := r.byKey(ctx, tokenstore.Fold(text))
	if _, _, isLogin := r.Config().Login(text); isLogin && errors.Is(err, ErrNotFound) {
		return r.ByLogin(ctx, text)
	}
	return a, err
}

// ByEmail returns the account with that email. A name or login that reads the
// same does not count.
func (r *Registry) ByEmail(ctx context.Context, email string) (Account, error) {
	a, err := r.byKey(ctx, tokenstore.Fold(email))
	if err == nil && tokenstore.Fold(a.Email) != tokenstore.Fold(email) {
		return Account{}, ErrNotFound
	}
	return a, err
}

// ByLogin returns the account with that login, in any spelling. A name or email
// that reads the same does not count.
func (r *Registry) ByLogin(ctx context.Context, login string) (Account, error) {
	spellings := r.Config().Spellings(login)
	for _, spelling := range spellings {
		a, err := r.byKey(ctx, spelling)
		if errors.Is(err, ErrNotFound) {
			continue
		}
		if err != nil || slices.Contains(spellings, tokenstore.Fold(a.Login)) {
			return a, err
		}
	}
	return Account{}, ErrNotFound
}

func (r *Registry) byKey(ctx context.Context, key string) (Account, error) {
	if a, declared := r.Config().byKey[key]; declared {
		return r.Get(ctx, a.Name)
	}
	if key == "" {
		return Account{}, ErrNotFound
	}
	record, err := r.store.Account(ctx, key)
	if errors.Is(err, tokenstore.ErrNotFound) {
		return Account{}, ErrNotFound
	} else if err != nil {
		return Account{}, err
	}
	if _, shadowed := r.Config().named(Key(record)); shadowed || record.Declared {
		return Account{}, ErrNotFound
	}
	return record, nil
}

// List returns every account, by folded name.
func (r *Registry) List(ctx context.Context) (map[string]Account, error) {
	records, err := r.records(ctx)
	if err != nil {
		return nil, err
	}
	v, all := r.view.Load(), make(map[string]Account, len(records))
	for name, record := range records {
		if a, ok := v.join(name, record); ok {
			all[name] = a
		}
	}
	for _, a := range v.declared {
		all[Key(a)], _ = v.join(Key(a), records[Key(a)])
	}
	return all, nil
}

func (r *Registry) records(ctx context.Context) (map[string]Account, error) {
	list, err := r.store.ListAccounts(ctx)
	records := make(map[string]Account, len(list))
	for _, record := range list {
		records[Key(record)] = record
	}
	return records, err
}
