package signin

import (
	"context"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/signin/hashing"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers/password"
)

// A survey follows which kinds of hash the accounts have, because every failed sign-in must
// do the work of all of them. It counts the accounts of each kind, so that it can follow a
// change without reading the other accounts.
type survey struct {
	// decoys is nil until the first survey.
	decoys atomic.Pointer[map[tokenstore.Type]hashing.Decoys]

	mu       sync.Mutex
	position accounts.Position
	// profiles has those that some account has, by their names.
	profiles map[string]*hashProfile
	// profileOf has the profile of each account with a slow hash, by folded name.
	profileOf map[string]*hashProfile
}

// A hashProfile stands for the accounts of one type whose hashes have the same costs.
type hashProfile struct {
	name string
	kind tokenstore.Type
	// sample has the hashes of the first such account.
	sample   []password.Hash
	accounts int
}

func (s *Service) decoysFor(ctx context.Context, kind tokenstore.Type) (hashing.Decoys, error) {
	if s.survey.decoys.Load() == nil {
		if err := s.SurveyAccounts(ctx); err != nil {
			return nil, err
		}
	}
	byType := *s.survey.decoys.Load()
	return byType[kind], nil
}

// SurveyAccounts reads the accounts that have changed since its last call, to learn which
// kinds of hash are in use and which accounts are new.
func (s *Service) SurveyAccounts(ctx context.Context) error {
	s.survey.mu.Lock()
	defer s.survey.mu.Unlock()
	changes, err := s.Registry.ChangesSince(ctx, s.survey.position)
	if err != nil {
		return err
	}
	if err := s.Checker.Uses.RecordFirstSeen(ctx, changes, s.Now()); err != nil {
		return err
	}
	s.survey.apply(changes, s.Now())
	return nil
}

func (s *survey) apply(changes accounts.Changes, now time.Time) {
	if changes.Complete {
		s.profiles = map[string]*hashProfile{}
		s.profileOf = map[string]*hashProfile{}
	}
	for _, name := range changes.Removed {
		s.remove(name)
	}
	for name, account := range changes.Accounts {
		s.remove(name)
		s.add(name, account, now)
	}
	s.position = changes.Position

	byType := map[tokenstore.Type]hashing.Decoys{}
	for _, profile := range s.profiles {
		byType[profile.kind] = byType[profile.kind].With(profile.sample)
	}
	s.decoys.Store(&byType)
}

func (s *survey) add(name string, account accounts.Account, now time.Time) {
	_, hashes := hashesOf(accounts.Usable(account, now))
	var costs []string
	for _, hash := range hashes {
		if hash.Cost() != "" {
			costs = append(costs, hash.Cost())
		}
	}
	if len(costs) == 0 {
		return
	}
	slices.Sort(costs)
	profileName := string(account.Type) + "\n" + strings.Join(costs, "\n")
	profile := s.profiles[profileName]
	if profile == nil {
		profile = &hashProfile{name: profileName, kind: account.Type, sample: hashes}
		s.profiles[profileName] = profile
	}
	profile.accounts++
	s.profileOf[name] = profile
}

func (s *survey) remove(name string) {
	profile := s.profileOf[name]
	if profile == nil {
		return
	}
	delete(s.profileOf, name)
	profile.accounts--
	if profile.accounts == 0 {
		delete(s.profiles, profile.name)
	}
}
