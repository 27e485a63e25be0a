package signin

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/backend"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers"
)

var errSharedToken = fmt.Errorf("the backend is %w: it handed out a token that it had given to another account, or for other roles or another audience", verifiers.ErrUnavailable)

// storeRelayed records a backend's token. Some backends hand out the same one again:
// then whoever got it first still has it, revoked or not, so it may not come to mean more.
func (in signIn) storeRelayed(ctx context.Context, account accounts.Account, record tokenstore.Token, token backend.Token) (Grant, error) {
	record.Hash = sha256.Sum256([]byte(token.Text))
	record.Backend = in.Relay.URL
	lastUse := record.Expires
	if atBackend := record.Issued.Add(token.Lifetime); atBackend.After(record.Expires) {
		lastUse = atBackend
	} else if token.Lifetime > 0 {
		record.Expires = atBackend
	}

	earlier, err := in.Checker.Record(ctx, token.Text)
	if err != nil && !errors.Is(err, access.ErrInvalid) {
		return Grant{}, err
	}
	if err == nil && access.HolderMark(earlier) != access.HolderMark(record) {
		return Grant{}, errSharedToken
	}
	if err := in.tieToHolder(ctx, record, lastUse.Add(access.RelayedMemory)); err != nil {
		return Grant{}, err
	}

	if earlier.Account == "" {
		err = in.issue(ctx, account, record)
	} else {
		_, stillGood := accounts.ValidCredential(account, earlier, record.Issued)
		if stillGood && earlier.Expires.After(record.Expires) {
			record.Expires = earlier.Expires // it was promised that life
		}
		err = in.Store.PutTokens(ctx, []tokenstore.Token{record})
	}
	if err != nil {
		return Grant{}, err
	}
	return grantOf(token.Text, record), nil
}

// tieToHolder lets exactly one holder have a token, also of several that race. One mark says that
// the token is taken, and a second says by whom.
func (in signIn) tieToHolder(ctx context.Context, record tokenstore.Token, until time.Time) error {
	const tries, pause = 10, 50 * time.Millisecond
	takenMark, ownMark, now := access.RelayedMark(record.ID()), access.HolderMark(record), record.Issued
	for range tries {
		owned, err := in.Store.Marked(ctx, ownMark, now)
		if err != nil {
			return err
		}
		taken, err := in.Store.Marked(ctx, takenMark, now)
		if err != nil {
			return err
		}
		if owned || !taken {
			first, err := in.Store.Mark(ctx, takenMark, now, until)
			if err != nil {
				return err
			}
			if first || owned {
				_, err = in.Store.Mark(ctx, ownMark, now, until)
				return err
			}
		}
		time.Sleep(pause) // a parallel sign-in of the same holder may be between its two marks
	}
	return errSharedToken
}
