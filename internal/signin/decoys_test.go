package signin

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/signin/hashing"
	"github.com/gatehouse/gatehouse/internal/testbed/rig"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// decoyWork returns how many hashes of each cost a failure checks.
func decoyWork(decoys hashing.Decoys) map[string]int {
	work := map[string]int{}
	for cost, hashes := range decoys {
		work[cost] = len(hashes)
	}
	return work
}

// Another gateway makes the changes, and several may pass between two surveys.
func TestFollowingChangesGivesTheDecoysOfAllAccounts(t *testing.T) {
	store, clock, ctx := rig.Store(t), new(rig.Clock), t.Context()
	registry, other := accounts.NewRegistry(store, "here", clock.Now), accounts.NewRegistry(store, "there", clock.Now)
	s := &Service{Store: store, Registry: registry, Checker: access.NewChecker(store, registry), Now: clock.Now}

	random, cheap := rand.New(rand.NewPCG(1, 2)), rig.Hash("password")
	credentials := func(kind tokenstore.Type) []tokenstore.Credential {
		list := make([]tokenstore.Credential, 1)
		if kind == tokenstore.Application {
			list = make([]tokenstore.Credential, 1+random.IntN(3))
		}
		for i := range list {
			list[i].Hash = strings.Replace(cheap, "$04$", fmt.Sprintf("$%02d$", 4+random.IntN(4)), 1)
		}
		return list
	}
	kinds := []tokenstore.Type{tokenstore.Technician, tokenstore.Application}
	for range 200 {
		n := random.IntN(6)
		name, kind := fmt.Sprint("account", n), kinds[n%2]
		_, err := other.Get(ctx, name)
		switch {
		case err != nil:
			_, err = other.Add(ctx, accounts.Account{Name: name, Type: kind, Credentials: credentials(kind)})
		case random.IntN(3) == 0:
			_, err = other.Remove(ctx, name)
		default:
			_, err = other.Edit(ctx, name, func(a *accounts.Account) error {
				a.Disabled, a.Credentials = random.IntN(4) == 0, credentials(kind)
				return nil
			})
		}
		rig.Must(t, err)
		if random.IntN(3) == 0 {
			continue
		}

		rig.Must(t, s.SurveyAccounts(ctx))
		all, err := registry.List(ctx)
		rig.Must(t, err)
		want := map[tokenstore.Type]hashing.Decoys{}
		for _, a := range all {
			_, hashes := hashesOf(accounts.Usable(a, clock.Now()))
			want[a.Type] = want[a.Type].With(hashes)
		}
		for _, kind := range kinds {
			got, err := s.decoysFor(ctx, kind)
			rig.Must(t, err)
			rig.Equal(t, decoyWork(got), decoyWork(want[kind]))
		}
	}
}
