package storetest

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
)

func (s *subject) commit(t *testing.T, put []tokenstore.Account, remove ...string) error {
	t.Helper()
	revision, err := s.Revision(t.Context())
	must(t, err)
	return s.CommitAccounts(t.Context(), revision, put, remove)
}

// finds fails the test unless key finds the account of that name, or for no
// name, none.
func (s *subject) finds(t *testing.T, key, name string) {
	t.Helper()
	got, err := s.Account(t.Context(), key)
	if name == "" {
		fails(t, err, tokenstore.ErrNotFound)
		return
	}
	must(t, err)
	equal(t, got.Name, name)
}

func accountsAreFoundByEveryKey(t *testing.T, s *subject) {
	account := tokenstore.Account{
		Name:        "Zoë {x}*",
		Type:        tokenstore.Technician,
		Email:       "Zoe@Example.com",
		Login:       `CORP\zoe`,
		Roles:       []string{"a", "b"},
		Disabled:    true,
		Groups:      []string{"staff"},
		Credentials: []tokenstore.Credential{{ID: "c", Hash: "h", Expires: s.now.UTC(), Epochs: []tokenstore.Epoch{1<<64 - 1, 2}}},
	}
	must(t, s.commit(t, []tokenstore.Account{account}))
	for _, key := range []string{"zoë {x}*", "zoe@example.com", `corp\zoe`} {
		got, err := s.Account(t.Context(), key)
		must(t, err)
		equal(t, got, account)
	}
	s.finds(t, "zoe", "")
	s.finds(t, "", "")

	account.Email = "new@example.com"
	changed := tokenstore.Change{Account: "zoë {x}*"}
	s.reports(t, changed, func() error { return s.commit(t, []tokenstore.Account{account}) })
	s.finds(t, "zoe@example.com", "")
	s.finds(t, "new@example.com", account.Name)

	s.reports(t, changed, func() error { return s.commit(t, nil, "zoë {x}*", "nobody") })
	for _, key := range account.Keys() {
		s.finds(t, key, "")
	}
	all, err := s.ListAccounts(t.Context())
	must(t, err)
	equal(t, len(all), 0)
}

func keysMayChangeHands(t *testing.T, s *subject) {
	must(t, s.commit(t, []tokenstore.Account{{Name: "a", Email: "1@x"}, {Name: "b", Email: "2@x"}, {Name: "3@x"}}))
	must(t, s.commit(t, []tokenstore.Account{{Name: "a", Email: "2@x"}, {Name: "b", Email: "1@x"}, {Name: "c", Email: "3@x"}}, "3@x"))
	s.finds(t, "1@x", "b")
	s.finds(t, "2@x", "a")
	s.finds(t, "3@x", "c")
}

func oneOfRacingCommitsWins(t *testing.T, s *subject) {
	for round := range 2 { // the first commit to a store may take a path of its own
		revision, err := s.Revision(t.Context())
		must(t, err)
		equal(t, race(20, func(i int) bool {
			err := s.CommitAccounts(t.Context(), revision, []tokenstore.Account{{Name: fmt.Sprint(round, "-", i)}}, nil)
			if err != nil && !errors.Is(err, tokenstore.ErrConflict) {
				t.Error(err)
			}
			return err == nil
		}), 1)
		all, err := s.ListAccounts(t.Context())
		must(t, err)
		equal(t, len(all), round+1)
	}
}

func largeCommit(t *testing.T, s *subject) {
	accounts := make([]tokenstore.Account, 10_000)
	for i := range accounts {
		accounts[i] = tokenstore.Account{Name: fmt.Sprint("user", i), Email: fmt.Sprint(i, "@example.com")}
	}
	must(t, s.commit(t, accounts))
	all, err := s.ListAccounts(t.Context())
	must(t, err)
	equal(t, len(all), len(accounts))
	s.finds(t, "9999@example.com", "user9999")
}

func announcingReplaces(t *testing.T, s *subject) {
	for _, credentials := range [][]string{{"a", "b"}, {"b", "c"}, nil} {
		got, err := s.Announce(t.Context(), "node", credentials, s.now, time.Minute)
		must(t, err)
		equal(t, slices.Sorted(slices.Values(got)), credentials)
	}
}
