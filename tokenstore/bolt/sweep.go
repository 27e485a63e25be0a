package bolt

import (
	"bytes"
	"context"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/tokenstore/internal/record"
)

// sweepBatch is how many records one transaction of a sweep removes. Each
// token dirties a page of its own, so this takes about a millisecond of CPU.
const sweepBatch = 48

// nothing is the value of an index entry. It is not nil, which is what bbolt
// returns for a missing key.
var nothing = []byte{}

// Sweep implements [tokenstore.Store].
func (s *Store) Sweep(ctx context.Context, now time.Time) error {
	s.attempts.sweep(now)
	s.rates.sweep(now)
	for {
		started, removed := time.Now(), 0
		err := s.update(ctx, func(t *transaction) error {
			removed = t.sweepTokens(now, sweepBatch) + t.sweepMarks(now, sweepBatch)
			return nil
		})
		if err != nil || removed < sweepBatch {
			return err
		}
		// Leave most of the time to requests.
		select {
		case <-time.After(2 * time.Since(started)):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (t *transaction) sweepTokens(now time.Time, limit int) int {
	return t.sweep(tokenExpiryBucket, now, limit, func(id []byte) { t.expireToken(tokenstore.TokenID(id), now) })
}

// retiredEpoch is that of an expired API key whose record is kept only for its name.
// No account has this epoch, so the key counts against no quota.
const retiredEpoch tokenstore.Epoch = 0

// expireToken removes an expired token, or retires an API key that expired lately.
func (t *transaction) expireToken(id tokenstore.TokenID, now time.Time) {
	token, err := readToken(t.Tx, id)
	if err == nil && token.Name != "" && now.Before(record.KeepUntil(token)) {
		token.Epoch = retiredEpoch
		t.putToken(token)
		return
	}
	t.removeToken(id)
}

// sweepTime returns the time under which the expiry index lists a token.
func sweepTime(token tokenstore.Token) time.Time {
	if token.Name != "" && token.Epoch == retiredEpoch {
		return record.KeepUntil(token)
	}
	return token.Expires
}

func (t *transaction) sweepMarks(now time.Time, limit int) int {
	return t.sweep(markExpiryBucket, now, limit, func(key []byte) { t.remove(marksBucket, key) })
}

// sweep takes the oldest entries that are due off an expiry index, and has
// their records removed.
func (t *transaction) sweep(index []byte, now time.Time, limit int, remove func(key []byte)) int {
	var due [][]byte
	c := t.Bucket(index).Cursor()
	for entry, _ := c.First(); entry != nil && len(due) < limit; entry, _ = c.Next() {
		if expires := int64(number(entry)); expires > now.UnixMilli() {
			break
		}
		due = append(due, bytes.Clone(entry))
	}
	for _, entry := range due {
		t.remove(index, entry)
		remove(entry[8:])
	}
	return len(due)
}

func expiryKey(expires time.Time, key []byte) []byte {
	return append(numberBytes(uint64(expires.UnixMilli())), key...)
}
