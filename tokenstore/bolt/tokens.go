package bolt

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.etcd.io/bbolt"

	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/tokenstore/internal/record"
)

// putBatch is how many tokens PutTokens writes in one transaction.
const putBatch = 5000

// Issue implements [tokenstore.Tokens].
func (s *Store) Issue(ctx context.Context, token tokenstore.Token, quota tokenstore.Quota) error {
	return s.update(ctx, func(t *transaction) error {
		// Each new token clears away two expired ones, so that no rate of issuing
		// outruns the sweep.
		t.sweepTokens(token.Issued.Add(-record.Linger), 2)
		for countTokens(t.Tx, quota.Epochs) >= quota.Limit {
			if t.sweepTokens(token.Issued, sweepBatch) == 0 {
				return tokenstore.ErrQuota
			}
		}
		t.putToken(token)
		return nil
	})
}

// PutTokens implements [tokenstore.Tokens].
func (s *Store) PutTokens(ctx context.Context, tokens []tokenstore.Token) error {
	change := tokenstore.Change{All: true}
	if len(tokens) == 1 {
		change = tokenstore.Change{Token: tokens[0].ID()} // a sign-in can cause this, and must not empty every cache
	}
	defer s.changed(change)
	for batch := range slices.Chunk(tokens, putBatch) {
		err := s.update(ctx, func(t *transaction) error {
			for _, token := range batch {
				t.putToken(token)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// Token implements [tokenstore.Tokens].
func (s *Store) Token(_ context.Context, id tokenstore.TokenID) (token tokenstore.Token, err error) {
	err = s.db.View(func(tx *bbolt.Tx) error {
		token, err = readToken(tx, id)
		return err
	})
	return token, err
}

// DeleteToken implements [tokenstore.Tokens].
func (s *Store) DeleteToken(ctx context.Context, id tokenstore.TokenID) error {
	defer s.changed(tokenstore.Change{Token: id})
	return s.update(ctx, func(t *transaction) error {
		t.removeToken(id)
		return nil
	})
}

// CountTokens implements [tokenstore.Tokens].
func (s *Store) CountTokens(_ context.Context, epochs []tokenstore.Epoch, _ time.Time) (count int, err error) {
	err = s.db.View(func(tx *bbolt.Tx) error {
		count = countTokens(tx, epochs)
		return nil
	})
	return count, err
}

// ListTokens implements [tokenstore.Tokens]. A cursor is the next token's ID.
func (s *Store) ListTokens(_ context.Context, cursor string, limit int) (tokens []tokenstore.Token, next string, err error) {
	from, err := hex.DecodeString(cursor)
	if err != nil {
		return nil, "", fmt.Errorf("%q is not a cursor of this store; list again from the start", cursor)
	}
	err = s.db.View(func(tx *bbolt.Tx) error {
		c := tx.Bucket(tokensBucket).Cursor()
		for id, data := c.Seek(from); id != nil; id, data = c.Next() {
			if len(tokens) >= max(limit, 1) {
				next = hex.EncodeToString(id)
				break
			}
			token, err := record.Decode(tokenstore.TokenID(id), data)
			if err != nil {
				return err
			}
			tokens = append(tokens, token)
		}
		return nil
	})
	return tokens, next, err
}

func readToken(tx *bbolt.Tx, id tokenstore.TokenID) (tokenstore.Token, error) {
	data := tx.Bucket(tokensBucket).Get(id[:])
	if data == nil {
		return tokenstore.Token{}, tokenstore.ErrNotFound
	}
	return record.Decode(id, data)
}

func countTokens(tx *bbolt.Tx, epochs []tokenstore.Epoch) (count int) {
	for _, epoch := range epochs {
		count += int(number(tx.Bucket(tokenCountsBucket).Get(numberBytes(uint64(epoch)))))
	}
	return count
}

func (t *transaction) putToken(token tokenstore.Token) {
	id := token.ID()
	t.removeToken(id)
	t.put(tokensBucket, id[:], record.Encode(token))
	t.put(tokenExpiryBucket, expiryKey(sweepTime(token), id[:]), nothing)
	t.addToCount(token.Epoch, 1)
	t.indexChanges = append(t.indexChanges, indexChange{id: id, epoch: token.Epoch, isKey: token.Name != ""})
}

func (t *transaction) removeToken(id tokenstore.TokenID) {
	token, err := readToken(t.Tx, id)
	if errors.Is(err, tokenstore.ErrNotFound) {
		return
	}
	t.remove(tokensBucket, id[:])
	if err == nil {
		t.remove(tokenExpiryBucket, expiryKey(sweepTime(token), id[:]))
		t.addToCount(token.Epoch, -1)
		t.indexChanges = append(t.indexChanges, indexChange{id: id, epoch: token.Epoch, removed: true})
	}
}

func (t *transaction) addToCount(epoch tokenstore.Epoch, n int) {
	key := numberBytes(uint64(epoch))
	if count := countTokens(t.Tx, []tokenstore.Epoch{epoch}) + n; count > 0 {
		t.put(tokenCountsBucket, key, numberBytes(uint64(count)))
	} else {
		t.remove(tokenCountsBucket, key)
	}
}
