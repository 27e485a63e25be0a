package signin

import (
	"context"
	"errors"
	"net/url"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers"
)

// Password signs a technician in. The password is checked by the backend under a relay, by the
// directory for a domain account, and against the account's own hash otherwise.
func (s *Service) Password(ctx context.Context, request Request, username, secret string) (Grant, error) {
	return s.begin(request).grantToken(ctx, passwordProof{username, secret})
}

type passwordProof struct{ username, secret string }

func (p passwordProof) prove(ctx context.Context, in signIn) (identity, error) {
	id := identity{report: report{method: access.Password}}
	if in.config.PasswordLoginOff {
		return id, ErrPasswordLoginOff
	}
	if tokenstore.Fold(p.username) == "" {
		return id, rejected("the user name is empty")
	}
	account, err := orNone(in.Registry.Find(ctx, p.username))
	if err != nil {
		return id, err
	}
	id.accountName = account.Name
	return in.throttledAsTyped(ctx, id, account, p.username, func(first guess) (identity, error) {
		if in.Relay == nil {
			return p.proveHere(ctx, in, first, id, account)
		}
		return in.recount(ctx, first, id, in.subjectOf(account, p.username), func(g guess) (identity, error) {
			form := url.Values{"grant_type": {"password"}, "username": {p.username}, "password": {p.secret}}
			return in.relaySecret(ctx, g, account, tokenstore.Technician, p.username, []url.Values{form})
		})
	})
}

// proveHere asks a directory or the account's own hash, and makes a refusal take equally long
// either way. Whether a directory was asked would show whether the name is an account's.
func (p passwordProof) proveHere(ctx context.Context, in signIn, first guess, soFar identity, account accounts.Account) (id identity, err error) {
	var inDirectory time.Duration
	if d, named := in.directoryFor(account, p.username); d != nil {
		id, inDirectory, err = p.proveToDirectory(ctx, in, first, d, named)
	} else {
		id, err = in.recount(ctx, first, soFar, in.subjectOf(account, p.username), func(g guess) (identity, error) {
			return in.checkOwnSecret(ctx, g, soFar, account, tokenstore.Technician, []string{p.secret})
		})
	}
	if errors.Is(err, verifiers.ErrRejected) {
		time.Sleep(time.Duration(in.directoryTime.Load()) - inDirectory)
	}
	return id, err
}
