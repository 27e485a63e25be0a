package storetest

import (
	"net/netip"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
)

const year = 365 * 24 * time.Hour

// optional returns the store as one with an optional interface, or skips the test.
func optional[T any](t *testing.T, s *subject) T {
	t.Helper()
	store, ok := s.Store.(T)
	if !ok {
		t.Skipf("the store lacks the optional %T", (*T)(nil))
	}
	return store
}

func restrictedTokensComeBackWhole(t *testing.T, s *subject) {
	optional[tokenstore.Extended](t, s)
	for i, restrict := range []func(*tokenstore.Token){
		func(k *tokenstore.Token) { k.Name = "nightly job" },
		func(k *tokenstore.Token) { k.Narrowed = true },
		func(k *tokenstore.Token) { k.Narrowed, k.Roles = true, []string{"read", "zoë"} },
		func(k *tokenstore.Token) { k.Audience = "billing" },
		func(k *tokenstore.Token) { k.Backend = "https://backend.example/api" },
		func(k *tokenstore.Token) { k.Rule, k.Provider, k.Groups = "0a1b", "ci", []string{"abob", ""} },
	} {
		issued := s.token(2*i, 1, time.Hour)
		put := s.token(2*i+1, 1, time.Hour)
		restrict(&issued)
		restrict(&put)
		must(t, s.Issue(t.Context(), issued, roomy(1)))
		must(t, s.PutTokens(t.Context(), []tokenstore.Token{put}))
		s.holds(t, issued)
		s.holds(t, put)
	}
	s.counts(t, 12, 1)
	listed := map[tokenstore.TokenID]bool{}
	for cursor, first := "", true; first || cursor != ""; first = false {
		page, next, err := s.ListTokens(t.Context(), cursor, 100)
		must(t, err)
		for _, token := range page {
			s.holds(t, token)
			listed[token.ID()] = true
		}
		cursor = next
	}
	equal(t, len(listed), 12)
}

func keysThatNeverExpire(t *testing.T, s *subject) {
	optional[tokenstore.Extended](t, s)
	never := time.UnixMilli(time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC).UnixMilli())
	issued := s.token(1, 1, 0)
	put := s.token(2, 1, 0)
	issued.Name = "a"
	issued.Expires = never
	put.Name = "b"
	put.Expires = never
	must(t, s.Issue(t.Context(), issued, roomy(1)))
	must(t, s.PutTokens(t.Context(), []tokenstore.Token{put}))
	s.now = s.now.Add(100 * year)
	must(t, s.Sweep(t.Context(), s.now))
	s.holds(t, issued)
	s.holds(t, put)
	fails(t, s.Issue(t.Context(), s.token(3, 1, time.Hour), tokenstore.Quota{Epochs: []tokenstore.Epoch{1}, Limit: 2}), tokenstore.ErrQuota)
	must(t, s.DeleteToken(t.Context(), issued.ID()))
	s.counts(t, 1, 1)
}

func restrictedAccountsComeBackWhole(t *testing.T, s *subject) {
	optional[tokenstore.Extended](t, s)
	plain := tokenstore.Account{
		Name:        "Ann",
		Type:        tokenstore.Technician,
		Email:       "ann@example.com",
		Credentials: []tokenstore.Credential{{ID: "c", Epochs: []tokenstore.Epoch{1<<64 - 1}}},
	}
	account := plain
	for _, change := range []func(){
		func() { account.Revoked = s.now.UTC() },
		func() {
			account.Allow = []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24"), netip.MustParsePrefix("2001:db8::/32")}
		},
		func() { account.Disabled = true },
		func() { account.Disabled, account.Allow = false, account.Allow[:1] },
		func() { account = plain },
		func() { account = tokenstore.Account{Name: "Ann", Declared: true, Revoked: s.now.UTC()} },
	} {
		change()
		s.reports(t, tokenstore.Change{Account: "ann"}, func() error { return s.commit(t, []tokenstore.Account{account}) })
		got, err := s.Account(t.Context(), "ann")
		must(t, err)
		equal(t, got, account)
		all, err := s.ListAccounts(t.Context())
		must(t, err)
		equal(t, all, []tokenstore.Account{account})
	}
	must(t, s.commit(t, nil, "ann"))
	s.finds(t, "ann", "")
}

func pinsFindTheirAccount(t *testing.T, s *subject) {
	optional[tokenstore.Extended](t, s)
	pin := tokenstore.Pin{
		Provider: "corp",
		Issuer:   "https://id.example",
		Claim:    "sub",
		Subject:  "1",
		Audience: "app",
		For:      "a@x",
	}
	other := tokenstore.Pin{Provider: "ad", Claim: "SID", Subject: "S-1-5-21-1", For: `ad\a`}
	account := tokenstore.Account{Name: "a", Email: "a@x", Pins: []tokenstore.Pin{pin, other}}
	must(t, s.commit(t, []tokenstore.Account{account}))
	got, err := s.Account(t.Context(), pin.Key())
	must(t, err)
	equal(t, got, account)

	must(t, s.commit(t, []tokenstore.Account{{Name: "a"}, {Name: "b", Declared: true, Pins: []tokenstore.Pin{pin}}}))
	s.finds(t, pin.Key(), "b")
	s.finds(t, other.Key(), "")
	must(t, s.commit(t, nil, "b"))
	must(t, s.commit(t, []tokenstore.Account{{Name: "b", Declared: true}}))
	s.finds(t, pin.Key(), "")
}

func marksTellTheirEnds(t *testing.T, s *subject) {
	store := optional[tokenstore.Extended](t, s)
	soon := s.now.Add(time.Hour)
	late := s.now.Add(10 * year)
	for key, untils := range map[string][]time.Time{"soon": {soon}, "late": {soon, late, soon}} {
		for _, until := range untils {
			_, err := s.Mark(t.Context(), key, s.now, until)
			must(t, err)
		}
	}
	ends, err := store.MarkEnds(t.Context(), []string{"late", "none", "soon"})
	must(t, err)
	if len(ends) != 3 || !ends[0].Equal(late) || !ends[1].IsZero() || !ends[2].Equal(soon) {
		t.Errorf("got %v, want %v, the zero time and %v", ends, late, soon)
	}
	ends, err = store.MarkEnds(t.Context(), nil)
	must(t, err)
	equal(t, len(ends), 0)
}
