package bolt

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"go.etcd.io/bbolt"

	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/tokenstore/internal/record"
)

// A tokenIndex finds the tokens of an epoch, and the API keys. It is built when the
// file is opened and kept only in memory, because an earlier release may write to the
// file and would not keep a stored index up to date.
type tokenIndex struct {
	mu sync.Mutex
	// byEpoch has sorted IDs. An epoch that outgrows record.MaxIndexed moves to tooLarge,
	// which bounds the cost of an insertion.
	byEpoch  map[tokenstore.Epoch][]tokenstore.TokenID
	tooLarge map[tokenstore.Epoch]bool
	apiKeys  map[tokenstore.TokenID]bool
}

// An indexChange is a token that a transaction stored or removed.
type indexChange struct {
	id      tokenstore.TokenID
	epoch   tokenstore.Epoch
	isKey   bool
	removed bool
}

func buildTokenIndex(db *bbolt.DB) (*tokenIndex, error) {
	index := &tokenIndex{
		byEpoch:  map[tokenstore.Epoch][]tokenstore.TokenID{},
		tooLarge: map[tokenstore.Epoch]bool{},
		apiKeys:  map[tokenstore.TokenID]bool{},
	}
	err := db.View(func(tx *bbolt.Tx) error {
		return tx.Bucket(tokensBucket).ForEach(func(id, data []byte) error {
			epoch, isKey := record.Peek(data)
			index.add(indexChange{id: tokenstore.TokenID(id), epoch: epoch, isKey: isKey})
			return nil
		})
	})
	return index, err
}

// apply is called once the transaction that made the changes is committed.
func (x *tokenIndex) apply(changes []indexChange) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, change := range changes {
		if change.removed {
			x.remove(change)
		} else {
			x.add(change)
		}
	}
}

func (x *tokenIndex) add(token indexChange) {
	if token.isKey {
		x.apiKeys[token.id] = true
	}
	ids := x.byEpoch[token.epoch]
	switch {
	case x.tooLarge[token.epoch]:
	case len(ids) >= record.MaxIndexed:
		x.tooLarge[token.epoch] = true
		delete(x.byEpoch, token.epoch)
	case len(ids) == 0 || compareIDs(ids[len(ids)-1], token.id) < 0:
		x.byEpoch[token.epoch] = append(ids, token.id) // the file is read in this order
	default:
		at, _ := slices.BinarySearchFunc(ids, token.id, compareIDs)
		x.byEpoch[token.epoch] = slices.Insert(ids, at, token.id)
	}
}

func (x *tokenIndex) remove(token indexChange) {
	delete(x.apiKeys, token.id)
	ids := x.byEpoch[token.epoch]
	at, found := slices.BinarySearchFunc(ids, token.id, compareIDs)
	switch {
	case !found:
	case len(ids) == 1:
		delete(x.byEpoch, token.epoch)
	default:
		x.byEpoch[token.epoch] = slices.Delete(ids, at, at+1)
	}
}

func compareIDs(a, b tokenstore.TokenID) int { return bytes.Compare(a[:], b[:]) }

func (x *tokenIndex) idsOf(epochs []tokenstore.Epoch) ([]tokenstore.TokenID, error) {
	x.mu.Lock()
	defer x.mu.Unlock()
	var ids []tokenstore.TokenID
	for _, epoch := range slices.Compact(slices.Sorted(slices.Values(epochs))) {
		ids = append(ids, x.byEpoch[epoch]...)
		if x.tooLarge[epoch] || len(ids) > record.MaxIndexed {
			return nil, tokenstore.ErrNotIndexed
		}
	}
	return ids, nil
}

func (x *tokenIndex) idsOfKeys() []tokenstore.TokenID {
	x.mu.Lock()
	defer x.mu.Unlock()
	return slices.Collect(maps.Keys(x.apiKeys))
}

// TokensOf implements [tokenstore.TokenIndex].
func (s *Store) TokensOf(_ context.Context, epochs []tokenstore.Epoch) ([]tokenstore.Token, error) {
	ids, err := s.index.idsOf(epochs)
	if err != nil {
		return nil, err
	}
	return s.readTokens(ids)
}

// APIKeys implements [tokenstore.TokenIndex].
func (s *Store) APIKeys(_ context.Context, now time.Time) ([]tokenstore.Token, error) {
	keys, err := s.readTokens(s.index.idsOfKeys())
	return slices.DeleteFunc(keys, func(key tokenstore.Token) bool { return !now.Before(key.Expires) }), err
}

// readTokens returns those of the tokens that still exist.
func (s *Store) readTokens(ids []tokenstore.TokenID) ([]tokenstore.Token, error) {
	var tokens []tokenstore.Token
	err := s.db.View(func(tx *bbolt.Tx) error {
		for _, id := range ids {
			token, err := readToken(tx, id)
			if errors.Is(err, tokenstore.ErrNotFound) {
				continue
			}
			if err != nil {
				return err
			}
			tokens = append(tokens, token)
		}
		return nil
	})
	return tokens, err
}
