package signin

import (
	"context"
	"maps"
	"slices"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/signin/hashing"
	"github.com/gatehouse/gatehouse/tokenstore"
)

type decoys struct {
	config   *accounts.Config
	revision string
	byType   map[tokenstore.Type]hashing.Decoys
}

func (s *Service) decoysFor(ctx context.Context, kind tokenstore.Type) (hashing.Decoys, error) {
	if s.decoys.Load() == nil {
		if err := s.SurveyAccounts(ctx); err != nil {
			return nil, err
		}
	}
	return s.decoys.Load().byType[kind], nil
}

// SurveyAccounts learns which kinds of hash are in use, and which accounts are new, if
// they have changed.
func (s *Service) SurveyAccounts(ctx context.Context) error {
	revision, err := s.Store.Revision(ctx)
	next := &decoys{s.Registry.Config(), revision, map[tokenstore.Type]hashing.Decoys{}}
	if last := s.decoys.Load(); err != nil || (last != nil && last.config == next.config && last.revision == revision) {
		return err
	}
	all, err := s.Registry.List(ctx)
	if err != nil {
		return err
	}
	for _, account := range all {
		_, hashes := hashesOf(accounts.Usable(account, s.Now()))
		next.byType[account.Type] = next.byType[account.Type].With(hashes)
	}
	if err := s.Checker.Uses.Meet(ctx, slices.Collect(maps.Keys(all)), s.Now()); err != nil {
		return err
	}
	s.decoys.Store(next)
	return nil
}
