package storetest

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
)

func accountsAreFoundInBatches(t *testing.T, s *subject) {
	index := optional[tokenstore.AccountIndex](t, s)
	accounts := []tokenstore.Account{{Name: "Ann", Email: "a@x", Login: `corp\a`}, {Name: "bob", Declared: true}, {Name: "cy"}}
	must(t, s.commit(t, accounts))
	keys := []string{"ann", "a@x", `corp\a`, "nobody", ""}
	for n := range 2500 {
		keys = append(keys, fmt.Sprint("unknown", n))
	}
	found, err := index.FindAccounts(t.Context(), append(keys, "bob"))
	must(t, err)
	equal(t, len(found), 2)
	if found[0].Name != "Ann" {
		slices.Reverse(found)
	}
	equal(t, found, accounts[:2])

	must(t, s.commit(t, []tokenstore.Account{{Name: "Ann"}}, "bob"))
	found, err = index.FindAccounts(t.Context(), []string{"a@x", "bob"})
	must(t, err)
	equal(t, len(found), 0)
}

func changedAccountsAreNamed(t *testing.T, s *subject) {
	index := optional[tokenstore.AccountIndex](t, s)
	var revisions []string
	noteRevision := func() {
		revision, err := s.Revision(t.Context())
		must(t, err)
		revisions = append(revisions, revision)
	}
	noteRevision()
	must(t, s.commit(t, []tokenstore.Account{{Name: "Ann"}, {Name: "Zoë"}}))
	noteRevision()
	fails(t, s.CommitAccounts(t.Context(), revisions[0], []tokenstore.Account{{Name: "refused"}}, nil), tokenstore.ErrConflict)
	must(t, s.commit(t, nil))
	noteRevision()
	must(t, s.commit(t, []tokenstore.Account{{Name: "bob"}}, "ann"))
	noteRevision()

	for _, test := range []struct {
		from, to int
		want     []string
	}{
		{0, 3, []string{"ann", "bob", "zoë"}},
		{0, 1, []string{"ann", "zoë"}},
		{1, 2, nil},
		{1, 3, []string{"ann", "bob"}},
		{3, 3, nil},
	} {
		names, err := index.ChangedAccounts(t.Context(), revisions[test.from], revisions[test.to])
		must(t, err)
		equal(t, slices.Compact(slices.Sorted(slices.Values(names))), test.want)
	}
	for _, between := range [][2]string{{"unknown", revisions[3]}, {revisions[3], revisions[1]}} {
		_, err := index.ChangedAccounts(t.Context(), between[0], between[1])
		fails(t, err, tokenstore.ErrNotIndexed)
	}
}

// sameTokens fails the test unless got has exactly the wanted tokens, in any order.
func sameTokens(t *testing.T, got []tokenstore.Token, want ...tokenstore.Token) {
	t.Helper()
	equal(t, len(got), len(want))
	byID := map[tokenstore.TokenID]tokenstore.Token{}
	for _, token := range got {
		byID[token.ID()] = token
	}
	for _, token := range want {
		equal(t, byID[token.ID()], token)
	}
}

func tokensAreFoundByEpoch(t *testing.T, s *subject) {
	index := optional[tokenstore.TokenIndex](t, s)
	issued := s.token(1, 1, time.Hour)
	put := s.token(2, 2, time.Hour)
	deleted := s.token(3, 1, time.Hour)
	moved := s.token(4, 1, time.Hour)
	other := s.token(5, 3, time.Hour)
	must(t, s.Issue(t.Context(), issued, roomy(1)))
	must(t, s.PutTokens(t.Context(), []tokenstore.Token{put, deleted, moved, other}))
	must(t, s.DeleteToken(t.Context(), deleted.ID()))
	moved.Epoch = 3
	must(t, s.PutTokens(t.Context(), []tokenstore.Token{moved}))

	found, err := index.TokensOf(t.Context(), []tokenstore.Epoch{1, 2, 1, 4})
	must(t, err)
	sameTokens(t, found, issued, put)
	found, err = index.TokensOf(t.Context(), []tokenstore.Epoch{3})
	must(t, err)
	sameTokens(t, found, moved, other)
	found, err = index.TokensOf(t.Context(), nil)
	must(t, err)
	sameTokens(t, found)
}

func manyTokensAreWholeOrRefused(t *testing.T, s *subject) {
	index := optional[tokenstore.TokenIndex](t, s)
	tokens := []tokenstore.Token{s.token(0, 2, time.Hour)}
	for n := range 10_001 {
		tokens = append(tokens, s.token(n+1, 1, time.Hour))
	}
	must(t, s.PutTokens(t.Context(), tokens))
	found, err := index.TokensOf(t.Context(), []tokenstore.Epoch{1})
	if !errors.Is(err, tokenstore.ErrNotIndexed) {
		must(t, err)
		sameTokens(t, found, tokens[1:]...)
	}
	found, err = index.TokensOf(t.Context(), []tokenstore.Epoch{2})
	must(t, err)
	sameTokens(t, found, tokens[0])
}

func (s *subject) key(n int, life time.Duration) tokenstore.Token {
	key := s.token(n, 1, life)
	key.Name = fmt.Sprint("key ", n)
	return key
}

func keysAreListedUntilTheyExpire(t *testing.T, s *subject) {
	index := optional[tokenstore.TokenIndex](t, s)
	short := s.key(1, time.Hour)
	long := s.key(2, 100*year)
	deleted := s.key(3, year)
	must(t, s.Issue(t.Context(), short, roomy(1)))
	must(t, s.PutTokens(t.Context(), []tokenstore.Token{long, deleted, s.token(4, 1, year)}))
	must(t, s.DeleteToken(t.Context(), deleted.ID()))
	found, err := index.APIKeys(t.Context(), s.now)
	must(t, err)
	sameTokens(t, found, short, long)
	found, err = index.APIKeys(t.Context(), short.Expires)
	must(t, err)
	sameTokens(t, found, long)
}

func expiredKeysKeepTheirNames(t *testing.T, s *subject) {
	optional[tokenstore.TokenIndex](t, s)
	key := s.key(1, time.Hour)
	must(t, s.Issue(t.Context(), key, roomy(1)))
	s.now = s.now.Add(6 * 24 * time.Hour)
	must(t, s.Sweep(t.Context(), s.now))
	kept, err := s.Token(t.Context(), key.ID())
	must(t, err)
	kept.Epoch = key.Epoch
	equal(t, kept, key)

	// It takes up no room in the quota.
	must(t, s.Issue(t.Context(), s.token(2, 1, time.Hour), tokenstore.Quota{Epochs: []tokenstore.Epoch{1}, Limit: 1}))
	must(t, s.DeleteToken(t.Context(), key.ID()))
	s.counts(t, 1, 1)
}

func lockOutsAreListed(t *testing.T, s *subject) {
	store := optional[tokenstore.LockOuts](t, s)
	lockOuts := func() map[string]int64 {
		ends, err := store.LockOuts(t.Context(), "g", s.now)
		must(t, err)
		millis := map[string]int64{}
		for key, end := range ends {
			millis[key] = end.UnixMilli()
		}
		return millis
	}
	fail := func(group, key string, limit int, window time.Duration) {
		s.settle(t, tokenstore.Counter{Group: group, Key: key, Limit: limit, Window: window}, 1, true)
	}
	start := s.now
	fail("g", "from:a", 2, time.Hour)
	fail("other", "from:b", 1, time.Hour)
	equal(t, lockOuts(), map[string]int64{})

	s.now = s.now.Add(time.Minute)
	fail("g", "from:a", 2, time.Hour)
	fail("g", "", 1, 2*time.Hour)
	wholeGroup := s.now.Add(2 * time.Hour).UnixMilli()
	equal(t, lockOuts(), map[string]int64{"from:a": start.Add(time.Hour).UnixMilli(), "": wholeGroup})

	s.now = start.Add(time.Hour)
	equal(t, lockOuts(), map[string]int64{"": wholeGroup})
	must(t, s.ForgetFailures(t.Context(), "g"))
	equal(t, lockOuts(), map[string]int64{})
	fail("g", "from:c", 2, time.Hour)
	equal(t, lockOuts(), map[string]int64{})
}

func migratingNewDataDoesNothing(t *testing.T, s *subject) {
	from, err := optional[tokenstore.Migrator](t, s).Migrate(t.Context())
	must(t, err)
	equal(t, from, tokenstore.FormatVersion)
}
