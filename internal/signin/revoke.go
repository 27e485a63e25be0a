package signin

import (
	"context"
	"errors"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/audit"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// SignOut revokes a token for whoever holds it. It is no error if there is none.
func (s *Service) SignOut(ctx context.Context, address, token string) (existed bool, err error) {
	record, err := s.Checker.Record(ctx, token)
	if errors.Is(err, access.ErrInvalid) {
		id, isToken := access.IDOf(token)
		if !isToken {
			return false, nil
		}
		// This may be the repeat of a revocation that the store could not confirm.
		return false, s.Store.DeleteToken(ctx, id)
	}
	if err != nil {
		return false, err
	}
	return true, s.Revoke(ctx, record, audit.Record{Action: "sign_out", Method: record.Method, Address: address})
}

// Revoke deletes a token, and completes and writes the audit record.
func (s *Service) Revoke(ctx context.Context, token tokenstore.Token, r audit.Record) error {
	if err := s.Store.DeleteToken(context.WithoutCancel(ctx), token.ID()); err != nil {
		return err
	}
	r.Event, r.Account, r.TokenID = audit.Revocation, token.Account, token.ID().String()
	if account, err := s.Registry.Get(ctx, token.Account); err == nil {
		r.Account = account.Name
	}
	s.Audit.Write(r)
	return nil
}
