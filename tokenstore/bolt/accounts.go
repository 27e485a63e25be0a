package bolt

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"go.etcd.io/bbolt"

	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/tokenstore/internal/record"
)

// Revision implements [tokenstore.Accounts].
func (s *Store) Revision(context.Context) (current string, err error) {
	err = s.db.View(func(tx *bbolt.Tx) error {
		current = revisionOf(tx)
		return nil
	})
	return current, err
}

// Account implements [tokenstore.Accounts].
func (s *Store) Account(_ context.Context, key string) (account tokenstore.Account, err error) {
	err = s.db.View(func(tx *bbolt.Tx) error {
		account, err = readAccount(tx, tx.Bucket(accountKeysBucket).Get([]byte(key)))
		return err
	})
	return account, err
}

// ListAccounts implements [tokenstore.Accounts].
func (s *Store) ListAccounts(context.Context) (accounts []tokenstore.Account, err error) {
	err = s.db.View(func(tx *bbolt.Tx) error {
		return tx.Bucket(accountsBucket).ForEach(func(name, _ []byte) error {
			account, err := readAccount(tx, name)
			accounts = append(accounts, account)
			return err
		})
	})
	return accounts, err
}

// CommitAccounts implements [tokenstore.Accounts].
func (s *Store) CommitAccounts(ctx context.Context, revision string, put []tokenstore.Account, remove []string) error {
	records := map[string][]byte{} // by folded name
	owners := map[string]string{}  // the folded name for each key
	for _, account := range put {
		data, err := json.Marshal(account)
		if err != nil {
			return err
		}
		name := tokenstore.Fold(account.Name)
		records[name] = data
		for _, key := range account.Keys() {
			owners[key] = name
		}
	}
	names := slices.AppendSeq(slices.Clone(remove), maps.Keys(records))
	defer func() {
		for _, name := range names {
			s.changed(tokenstore.Change{Account: name})
		}
	}()
	return s.update(ctx, func(t *transaction) error {
		if revisionOf(t.Tx) != revision {
			return tokenstore.ErrConflict
		}
		for _, account := range put {
			name := tokenstore.Fold(account.Name)
			old, err := readAccount(t.Tx, []byte(name))
			if err != nil || old.Type != record.Sealed {
				continue
			}
			stored := t.Bucket(accountsBucket).Get([]byte(name))
			records[name], err = revokeSealed(stored, old, account)
			if err != nil {
				return err
			}
		}
		for _, name := range names {
			t.removeAccount([]byte(name))
		}
		// Insert in key order. bbolt splits its nodes only on commit, so any other order is slow.
		for _, name := range slices.Sorted(maps.Keys(records)) {
			t.put(accountsBucket, []byte(name), records[name])
		}
		for _, key := range slices.Sorted(maps.Keys(owners)) {
			t.put(accountKeysBucket, []byte(key), []byte(owners[key]))
		}
		next, err := t.Bucket(accountsBucket).NextSequence()
		t.noteWrite(err)
		s.changes.record(next, names)
		return nil
	})
}

// Announce implements [tokenstore.Accounts].
func (s *Store) Announce(_ context.Context, _ string, credentials []string, _ time.Time, _ time.Duration) ([]string, error) {
	return credentials, s.Watching()
}

func revisionOf(tx *bbolt.Tx) string {
	return strconv.FormatUint(tx.Bucket(accountsBucket).Sequence(), 10)
}

func readAccount(tx *bbolt.Tx, name []byte) (account tokenstore.Account, err error) {
	data := tx.Bucket(accountsBucket).Get(name)
	if data == nil {
		return account, tokenstore.ErrNotFound
	}
	account, err = record.DecodeAccount(data)
	if err != nil {
		return account, fmt.Errorf("the record of account %q is damaged: %w", name, err)
	}
	return account, nil
}

// revokeSealed removes from the record of a sealed account, which decodes to old, the
// tokens and credentials that next lacks. It refuses any other change.
func revokeSealed(data []byte, old, next tokenstore.Account) ([]byte, error) {
	if err := record.CheckSealed(old, next); err != nil {
		return nil, err
	}
	data, err := record.DropEpochs(data, next.Credentials)
	if err != nil || !next.Revoked.After(old.Revoked) {
		return data, err
	}
	return record.SetRevoked(data, next.Revoked)
}

func (t *transaction) removeAccount(name []byte) {
	if old, err := readAccount(t.Tx, name); err == nil {
		for _, key := range old.Keys() {
			t.remove(accountKeysBucket, []byte(key))
		}
	}
	t.remove(accountsBucket, name)
}
