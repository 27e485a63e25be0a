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

// Each account has keys of its own, so that a change to one invalidates no
// other. It counts only while the index names it: were that lost, an account
// could otherwise let people in and be on no list.

// The fields of the index.
const (
	// revisionField is random, so that none comes round again after a loss.
	revisionField = "revision"
	// bornField is random too, and tells this index from a successor.
	bornField = "born"
	// keyField and a key of an account hold that account's folded name.
	keyField = "k:"
	// factsField and a folded name hold that name, if the account has facts. A
	// gateway of format 1 leaves it there when it drops the others.
	factsField = "x:"
)

// noRevision is the revision before the first commit.
const noRevision = "none"

// Revision returns a value that every commit changes.
func (s *Store) Revision(ctx context.Context) (string, error) {
	result, err := s.one(ctx, plain, on("HGET", s.keys.index(), revisionField))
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
	// A commit between the two reads can pass the key to another account. If
	// there was none, the record is lost.
	for tried := ""; ; {
		result, err := s.one(ctx, plain, on("HMGET", s.keys.index(), keyField+key, factsField+key, revisionField))
		if err != nil {
			return tokenstore.Account{}, err
		}
		fields, _ := result.AsStrSlice()
		if len(fields) != 3 || fields[0]+fields[1] == "" || fields[2] == tried {
			return tokenstore.Account{}, tokenstore.ErrNotFound
		}
		name := cmp.Or(fields[0], fields[1])
		pairs, err := s.readPairs(ctx, tracked, []string{name})
		if err != nil {
			return tokenstore.Account{}, err
		}
		account, err := pairs[0].account(name)
		if err != nil && !errors.Is(err, tokenstore.ErrNotFound) || slices.Contains(account.Keys(), key) {
			return account, err
		}
		tried = fields[2]
	}
}

// ListAccounts returns every account. It reads in batches, so as not to hold up
// Redis: compare revisions to know that no commit came between.
func (s *Store) ListAccounts(ctx context.Context) ([]tokenstore.Account, error) {
	var names []string
	for cursor := uint64(0); ; {
		result, err := s.one(ctx, plain, on("HSCAN", s.keys.index(), strconv.FormatUint(cursor, 10), "COUNT", strconv.Itoa(batchSize)))
		if err != nil {
			return nil, err
		}
		page, _ := result.AsScanEntry()
		for field := range slices.Chunk(page.Elements, 2) {
			if strings.HasPrefix(field[0], keyField) || strings.HasPrefix(field[0], factsField) {
				names = append(names, field[1])
			}
		}
		if cursor = page.Cursor; cursor == 0 {
			break
		}
	}
	return s.readAccounts(ctx, distinct(names))
}

// readPairs returns each account's two keys as they were at one moment. MGET would
// be put off for as long as their slot is moving, since most accounts have only one.
func (s *Store) readPairs(ctx context.Context, lane lane, names []string) ([]pair, error) {
	pairs := make([]pair, 0, len(names))
	for len(pairs) < len(names) {
		batch := names[len(pairs):min(len(pairs)+batchSize, len(names))]
		gets := make([]command, 0, 3*len(batch))
		for _, name := range batch {
			facts := on("GET", s.keys.facts(name))
			gets = append(gets, facts, on("GET", s.keys.account(name)), facts)
		}
		results, err := s.send(ctx, lane, gets...)
		if err != nil {
			return nil, err
		}
		for three := range slices.Chunk(results, 3) {
			before, _ := three[0].ToString() // empty if there is none
			record, _ := three[1].ToString()
			if after, _ := three[2].ToString(); after != before {
				break // a commit came between, so go on from here
			}
			pairs = append(pairs, pair{record, before})
		}
	}
	return pairs, nil
}
