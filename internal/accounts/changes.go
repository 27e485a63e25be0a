package accounts

import (
	"context"
	"errors"
	"slices"

	"github.com/gatehouse/gatehouse/tokenstore"
)

// This file reads some of the accounts, so that the cost of a change does not grow with
// the others. Where the store has no index, or the index cannot answer, it reads them all.

// A Position is how far a reader has followed the accounts. The zero value is the start.
type Position struct {
	config   *Config
	revision string
}

// Changes are what has happened to the accounts since some Position.
type Changes struct {
	// Position is the one to ask from next time.
	Position Position
	// Complete is set if Accounts has every account, and not only the changed ones.
	Complete bool
	// Accounts has the accounts that were added or changed, by folded name.
	Accounts map[string]Account
	// Removed has folded names. It is empty if Complete is set.
	Removed []string
}

// ChangesSince returns the changes that any gateway has made since a position. A change
// may be reported twice, but is never left out.
func (r *Registry) ChangesSince(ctx context.Context, last Position) (Changes, error) {
	// The revision is read first, so that a commit during the reads is reported next time.
	revision, err := r.store.Revision(ctx)
	if err != nil {
		return Changes{}, err
	}
	v := r.view.Load()
	changes := Changes{Position: Position{v.Config, revision}, Accounts: map[string]Account{}}

	var names []string
	err = tokenstore.ErrNotIndexed // a reload may change any declared account
	if last.config == v.Config {
		names, err = r.changedNames(ctx, last.revision, revision)
	}
	if errors.Is(err, tokenstore.ErrNotIndexed) {
		changes.Complete = true
		changes.Accounts, err = r.List(ctx)
		return changes, err
	}
	if err != nil {
		return Changes{}, err
	}

	records, err := r.recordsWith(ctx, names)
	if err != nil {
		return Changes{}, err
	}
	for _, name := range names {
		if a, exists := v.join(name, records[name]); exists {
			changes.Accounts[name] = a
		} else {
			changes.Removed = append(changes.Removed, name)
		}
	}
	return changes, nil
}

// changedNames returns the folded names that the commits between two revisions changed,
// or tokenstore.ErrNotIndexed.
func (r *Registry) changedNames(ctx context.Context, from, to string) ([]string, error) {
	if from == to {
		return nil, nil
	}
	index, ok := r.store.(tokenstore.AccountIndex)
	if !ok {
		return nil, tokenstore.ErrNotIndexed
	}
	return index.ChangedAccounts(ctx, from, to)
}

// recordsWith returns at least the records that have one of these keys, by folded name.
func (r *Registry) recordsWith(ctx context.Context, keys []string) (map[string]Account, error) {
	if len(keys) == 0 {
		return map[string]Account{}, nil
	}
	index, ok := r.store.(tokenstore.AccountIndex)
	if !ok {
		return r.records(ctx)
	}
	found, err := index.FindAccounts(ctx, keys)
	records := make(map[string]Account, len(found))
	for _, record := range found {
		records[Key(record)] = record
	}
	return records, err
}

// recordsToReconcile returns at least the records of all declared accounts, whichever
// config declared them, and those under the names that config declares.
func (r *Registry) recordsToReconcile(ctx context.Context, config *Config, last reconciled, revision string) (map[string]Account, error) {
	if last.view == nil {
		return r.records(ctx)
	}
	changed, err := r.changedNames(ctx, last.revision, revision)
	if errors.Is(err, tokenstore.ErrNotIndexed) {
		return r.records(ctx)
	}
	if err != nil {
		return nil, err
	}
	names := slices.Concat(last.declaredNames, changed)
	for _, a := range config.declared {
		names = append(names, Key(a))
	}
	return r.recordsWith(ctx, names)
}

// recordsToImport returns at least the records that rows change, and those that have a
// name, email or login which one of the rows' accounts would have afterwards.
func (r *Registry) recordsToImport(ctx context.Context, config *Config, rows []Row) (map[string]Account, error) {
	names := make([]string, len(rows))
	for i, row := range rows {
		names[i] = tokenstore.Fold(row.Name)
	}
	records, err := r.recordsWith(ctx, names)
	if err != nil {
		return nil, err
	}

	// The store knows a login in one spelling only, so every spelling is looked up.
	var keys []string
	for i, row := range rows {
		a := records[names[i]]
		set(&a.Email, row.Email)
		set(&a.Login, row.Login)
		for _, text := range []string{row.Name, a.Email, a.Login} {
			if text != "" {
				keys = append(keys, tokenstore.Fold(text))
				keys = append(keys, config.Spellings(Tidy(text))...)
			}
		}
	}
	slices.Sort(keys)
	return r.recordsWith(ctx, slices.Compact(keys))
}
