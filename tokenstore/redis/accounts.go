package redis

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/gatehouse/gatehouse/tokenstore"
)

// Each account has Redis keys of its own, so that changing one account does not
// invalidate the others in the gateways' caches. An account is only found through
// the index. If the index were lost, it could otherwise sign people in while it
// appears in no listing.

// The fields of the index.
const (
	// revisionField holds a random value, so that no revision repeats after data is lost.
	revisionField = "revision"
	// indexIDField holds a random value that is set once. If it changes, the index
	// was lost and created again.
	indexIDField = "born"
	// keyField followed by one of Account.Keys holds that account's folded name.
	keyField = "k:"
	// extensionField followed by a folded name holds that name, if the account has an
	// extension. It survives when a format 1 gateway removes the account's other fields.
	extensionField = "x:"
)

// noRevision is the revision before the first commit.
const noRevision = "none"

// Revision returns a value that every commit changes.
func (s *Store) Revision(ctx context.Context) (string, error) {
	result, err := s.sendOne(ctx, plain, newCommand("HGET", s.keys.index(), revisionField))
	if err != nil {
		return "", err
	}
	revision, _ := result.ToString()
	return cmp.Or(revision, noRevision), nil
}

// Account reads an account from its master, and has Redis report its next change.
func (s *Store) Account(ctx context.Context, key string) (tokenstore.Account, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	// The index and the account are read one after the other, and a commit in between
	// can give the key to another account. So a mismatch is retried, unless the
	// revision is unchanged: then the account's record has been lost.
	triedRevision := ""
	for {
		result, err := s.sendOne(ctx, plain, newCommand("HMGET", s.keys.index(), keyField+key, extensionField+key, revisionField))
		if err != nil {
			return tokenstore.Account{}, err
		}
		fields, _ := result.AsStrSlice()
		if len(fields) != 3 {
			return tokenstore.Account{}, tokenstore.ErrNotFound
		}
		name := cmp.Or(fields[0], fields[1])
		revision := fields[2]
		if name == "" || revision == triedRevision {
			return tokenstore.Account{}, tokenstore.ErrNotFound
		}
		stored, err := s.readStored(ctx, tracked, []string{name})
		if err != nil {
			return tokenstore.Account{}, err
		}
		account, err := stored[0].decode(name)
		unreadable := err != nil && !errors.Is(err, tokenstore.ErrNotFound)
		if unreadable || slices.Contains(account.Keys(), key) {
			return account, err
		}
		triedRevision = revision
	}
}

// ListAccounts returns every account. It reads in batches, so as not to hold up
// Redis: compare revisions to know that no commit came between.
func (s *Store) ListAccounts(ctx context.Context) ([]tokenstore.Account, error) {
	var names []string
	for cursor := uint64(0); ; {
		result, err := s.sendOne(ctx, plain, newCommand("HSCAN", s.keys.index(), strconv.FormatUint(cursor, 10), "COUNT", strconv.Itoa(batchSize)))
		if err != nil {
			return nil, err
		}
		page, _ := result.AsScanEntry()
		for field := range slices.Chunk(page.Elements, 2) {
			if strings.HasPrefix(field[0], keyField) || strings.HasPrefix(field[0], extensionField) {
				names = append(names, field[1])
			}
		}
		cursor = page.Cursor
		if cursor == 0 {
			break
		}
	}
	return s.readAccounts(ctx, distinct(names))
}

// readStored returns a consistent snapshot of each account's two keys. It reads the
// extension before and after the record, and retries if the two differ.
//
// MGET would be simpler, but a cluster refuses it during a slot migration unless
// all its keys exist, and most accounts have no extension.
func (s *Store) readStored(ctx context.Context, lane lane, names []string) ([]storedAccount, error) {
	const readsPerAccount = 3
	stored := make([]storedAccount, 0, len(names))
	for len(stored) < len(names) {
		remaining := names[len(stored):]
		batch := remaining[:min(batchSize, len(remaining))]
		gets := make([]command, 0, readsPerAccount*len(batch))
		for _, name := range batch {
			getRecord := newCommand("GET", s.keys.account(name))
			getExtension := newCommand("GET", s.keys.extension(name))
			gets = append(gets, getExtension, getRecord, getExtension)
		}
		results, err := s.send(ctx, lane, gets...)
		if err != nil {
			return nil, err
		}
		for reads := range slices.Chunk(results, readsPerAccount) {
			// A missing key reads as empty.
			before, _ := reads[0].ToString()
			record, _ := reads[1].ToString()
			after, _ := reads[2].ToString()
			if after != before {
				break // the next batch starts with this account
			}
			stored = append(stored, storedAccount{record: record, extension: before})
		}
	}
	return stored, nil
}
