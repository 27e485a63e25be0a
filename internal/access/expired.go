package access

import (
	"context"
	"errors"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
)

// An ExpiredKey is the ErrInvalid of an API key that has expired, and whose record the
// store still has.
type ExpiredKey struct {
	ID            tokenstore.TokenID
	Name, Account string
	Expired       time.Time
}

func (k *ExpiredKey) Error() string { return "the API key has expired" }

func (k *ExpiredKey) Unwrap() error { return ErrInvalid }

// nameExpiredKey returns an *ExpiredKey if that is why a record was refused, and else err.
func (c *Checker) nameExpiredKey(ctx context.Context, record tokenstore.Token, now time.Time, err error) error {
	expiredKey := record.Name != "" && !now.Before(record.Expires)
	if !expiredKey || !errors.Is(err, ErrInvalid) {
		return err
	}
	key := &ExpiredKey{ID: record.ID(), Name: record.Name, Account: record.Account, Expired: record.Expires}
	if account, err := c.registry.Get(ctx, record.Account); err == nil {
		key.Account = account.Name // the record has the folded name
	}
	return key
}
