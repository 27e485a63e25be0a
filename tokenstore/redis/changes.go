package redis

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
)

// Each commit leaves a change record under the revision that it replaced, so that the
// records form a chain. A commit by an earlier release leaves none. That breaks the
// chain, and the reader lists all accounts instead.

// changeLife is how long a change record is kept. Gateways read them every ten seconds.
const changeLife = 5 * time.Minute

type changeRecord struct {
	// Revision is the one that the commit made.
	Revision string   `json:"revision"`
	Names    []string `json:"names"`
}

// ChangedAccounts follows the chain of change records from one revision to another.
func (s *Store) ChangedAccounts(ctx context.Context, from, to string) ([]string, error) {
	var names []string
	for revision := from; revision != to; {
		result, err := s.sendOne(ctx, plain, newCommand("GET", s.keys.change(revision)))
		if err != nil {
			return nil, err
		}
		data, _ := result.AsBytes() // empty if there is none
		var change changeRecord
		if json.Unmarshal(data, &change) != nil {
			return nil, tokenstore.ErrNotIndexed
		}
		names = append(names, change.Names...)
		revision = change.Revision
	}
	return names, nil
}

// FindAccounts reads accounts in batches, and does not have Redis track them.
func (s *Store) FindAccounts(ctx context.Context, keys []string) ([]tokenstore.Account, error) {
	names, err := s.ownersOf(ctx, keys)
	if err != nil {
		return nil, err
	}
	accounts, err := s.readAccounts(ctx, names)
	if err != nil {
		return nil, err
	}
	wanted := make(map[string]bool, len(keys))
	for _, key := range keys {
		wanted[key] = true
	}
	// The index may still have a key that its account lost when its record was lost.
	return slices.DeleteFunc(accounts, func(account tokenstore.Account) bool {
		return !slices.ContainsFunc(account.Keys(), func(key string) bool { return wanted[key] })
	}), nil
}

// ownersOf returns the distinct folded names that the index has for these keys.
func (s *Store) ownersOf(ctx context.Context, keys []string) ([]string, error) {
	var names []string
	for batch := range slices.Chunk(keys, batchSize) {
		fields := make([]string, 0, 2*len(batch))
		for _, key := range batch {
			fields = append(fields, keyField+key, extensionField+key)
		}
		result, err := s.sendOne(ctx, plain, newCommand("HMGET", s.keys.index(), fields...))
		if err != nil {
			return nil, err
		}
		found, _ := result.AsStrSlice() // a missing field is empty
		names = append(names, slices.DeleteFunc(found, func(name string) bool { return name == "" })...)
	}
	return distinct(names), nil
}

// readAccounts returns those of the named accounts that exist, untracked.
func (s *Store) readAccounts(ctx context.Context, names []string) ([]tokenstore.Account, error) {
	stored, err := s.readStored(ctx, plain, names)
	if err != nil {
		return nil, err
	}
	accounts := make([]tokenstore.Account, 0, len(names))
	for i, name := range names {
		account, err := stored[i].decode(name)
		if errors.Is(err, tokenstore.ErrNotFound) {
			continue
		}
		if err != nil {
			return nil, err
		}
		accounts = append(accounts, account)
	}
	return accounts, nil
}
