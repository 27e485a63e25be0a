package bolt

import (
	"context"
	"errors"
	"strconv"
	"sync"

	"go.etcd.io/bbolt"

	"github.com/gatehouse/gatehouse/tokenstore"
)

// rememberedCommits bounds a changeLog. The gateway reads it every ten seconds, and
// lists all accounts if it has fallen further behind than this.
const rememberedCommits = 20_000

// A changeLog has the names of the accounts that each recent commit changed, by the
// revision that the commit made. It is kept in memory only.
type changeLog struct {
	mu    sync.Mutex
	names map[uint64][]string
}

// record is called inside the transaction, so that no reader sees a revision without
// its entry. If the transaction fails, the next commit gets the same revision and
// replaces the entry.
func (l *changeLog) record(revision uint64, names []string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.names == nil {
		l.names = map[uint64][]string{}
	}
	l.names[revision] = names
	if revision > rememberedCommits {
		delete(l.names, revision-rememberedCommits)
	}
}

// ChangedAccounts implements [tokenstore.AccountIndex].
func (s *Store) ChangedAccounts(_ context.Context, from, to string) ([]string, error) {
	first, fromErr := strconv.ParseUint(from, 10, 64)
	last, toErr := strconv.ParseUint(to, 10, 64)
	if fromErr != nil || toErr != nil || first > last {
		return nil, tokenstore.ErrNotIndexed
	}
	s.changes.mu.Lock()
	defer s.changes.mu.Unlock()
	var changed []string
	for revision := first + 1; revision <= last; revision++ {
		names, remembered := s.changes.names[revision]
		if !remembered {
			return nil, tokenstore.ErrNotIndexed
		}
		changed = append(changed, names...)
	}
	return changed, nil
}

// FindAccounts implements [tokenstore.AccountIndex].
func (s *Store) FindAccounts(_ context.Context, keys []string) ([]tokenstore.Account, error) {
	var accounts []tokenstore.Account
	err := s.db.View(func(tx *bbolt.Tx) error {
		owners := tx.Bucket(accountKeysBucket)
		seen := map[string]bool{}
		for _, key := range keys {
			name := owners.Get([]byte(key))
			if name == nil || seen[string(name)] {
				continue
			}
			seen[string(name)] = true
			account, err := readAccount(tx, name)
			if errors.Is(err, tokenstore.ErrNotFound) {
				continue
			}
			if err != nil {
				return err
			}
			accounts = append(accounts, account)
		}
		return nil
	})
	return accounts, err
}
