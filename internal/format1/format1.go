// Package format1 adapts a store that was written against the first release's interface, so
// that the rest of the gateway can treat every store as a [tokenstore.Extended].
//
// Such a store would drop the fields of format 2 without a word. The adapter refuses a record
// that has a restriction among them, and leaves out the others.
package format1

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
)

// ErrUnsupported is the error for what only a store of format 2 can keep.
var ErrUnsupported = errors.New("this store cannot keep that, since it does not implement tokenstore.Extended; use bolt or redis, or a newer version of its module")

type adapter struct{ tokenstore.Store }

// Adapt returns a store of format 2 as it is, and any other inside an adapter.
func Adapt(store tokenstore.Store) tokenstore.Extended {
	if extended, ok := store.(tokenstore.Extended); ok {
		return extended
	}
	return adapter{store}
}

// Is reports whether Adapt had to adapt a store.
func Is(store tokenstore.Extended) bool {
	_, adapted := store.(adapter)
	return adapted
}

// CheckToken returns ErrUnsupported if a store would lose a restriction of a token.
func CheckToken(store tokenstore.Extended, token tokenstore.Token) error {
	if Is(store) && token.Restricted() {
		return ErrUnsupported
	}
	return nil
}

// CheckAccount wraps ErrUnsupported if a store would lose a restriction of an account.
func CheckAccount(store tokenstore.Extended, account tokenstore.Account) error {
	if Is(store) && account.Restricted() {
		return fmt.Errorf("the addresses of %q: %w", account.Name, ErrUnsupported)
	}
	return nil
}

func (a adapter) Issue(ctx context.Context, token tokenstore.Token, quota tokenstore.Quota) error {
	if err := CheckToken(a, token); err != nil {
		return err
	}
	return a.Store.Issue(ctx, token, quota)
}

func (a adapter) PutTokens(ctx context.Context, tokens []tokenstore.Token) error {
	for _, token := range tokens {
		if err := CheckToken(a, token); err != nil {
			return err
		}
	}
	return a.Store.PutTokens(ctx, tokens)
}

func (a adapter) CommitAccounts(ctx context.Context, revision string, put []tokenstore.Account, remove []string) error {
	put = slices.Clone(put)
	for i, account := range put {
		if err := CheckAccount(a, account); err != nil {
			return err
		}
		put[i].Pins = nil
		put[i].Revoked = time.Time{}
	}
	return a.Store.CommitAccounts(ctx, revision, put, remove)
}

// MarkEnds finds no mark, because the store cannot tell when one ends.
func (adapter) MarkEnds(_ context.Context, keys []string) ([]time.Time, error) {
	return make([]time.Time, len(keys)), nil
}
