package storetest

import (
	"errors"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
)

func roomy(epoch tokenstore.Epoch) tokenstore.Quota {
	return tokenstore.Quota{Epochs: []tokenstore.Epoch{epoch}, Limit: 1_000_000}
}

func (s *subject) holds(t *testing.T, want tokenstore.Token) {
	t.Helper()
	got, err := s.Token(t.Context(), want.ID())
	must(t, err)
	equal(t, got, want)
}

func (s *subject) counts(t *testing.T, want int, epochs ...tokenstore.Epoch) {
	t.Helper()
	got, err := s.CountTokens(t.Context(), epochs, s.now)
	must(t, err)
	equal(t, got, want)
}

func tokensComeBackWhole(t *testing.T, s *subject) {
	token := s.token(1, 1<<64-1, time.Hour)
	token.Account = "zoë {a}*"
	token.Provider = "corp"
	token.Groups = []string{"Help desk", "", "a,b\x00"}
	_, err := s.Token(t.Context(), token.ID())
	fails(t, err, tokenstore.ErrNotFound)
	must(t, s.Issue(t.Context(), token, roomy(token.Epoch)))
	s.holds(t, token)
}

func deletingIsReported(t *testing.T, s *subject) {
	token := s.token(1, 1, time.Hour)
	other := s.token(2, 1, time.Hour)
	must(t, s.Issue(t.Context(), token, roomy(1)))
	must(t, s.Issue(t.Context(), other, roomy(1)))
	s.holds(t, token)
	s.reports(t, tokenstore.Change{Token: token.ID()}, func() error { return s.DeleteToken(t.Context(), token.ID()) })
	_, err := s.Token(t.Context(), token.ID())
	fails(t, err, tokenstore.ErrNotFound)
	must(t, s.DeleteToken(t.Context(), token.ID()))
	s.holds(t, other)
	s.counts(t, 1, 1)
}

func putTokensReplaces(t *testing.T, s *subject) {
	token := s.token(1, 1, time.Hour)
	must(t, s.Issue(t.Context(), token, roomy(1)))
	s.holds(t, token)
	token.Epoch = 2
	token.Expires = s.now.Add(3 * time.Hour)
	s.reports(t, tokenstore.Change{Token: token.ID()}, func() error {
		return s.PutTokens(t.Context(), []tokenstore.Token{token, s.token(2, 2, 3*time.Hour)})
	})
	s.counts(t, 2, 2)
	must(t, s.Sweep(t.Context(), s.now.Add(2*time.Hour)))
	s.holds(t, token)
}

func quotaCountsLiveTokens(t *testing.T, s *subject) {
	quota := tokenstore.Quota{Epochs: []tokenstore.Epoch{1, 2}, Limit: 3}
	short := s.token(1, 1, time.Hour)
	long := s.token(2, 2, 9*time.Hour)
	for _, token := range []tokenstore.Token{short, long, s.token(3, 1, 9*time.Hour)} {
		must(t, s.Issue(t.Context(), token, quota))
	}
	refused := s.token(4, 1, 9*time.Hour)
	fails(t, s.Issue(t.Context(), refused, quota), tokenstore.ErrQuota)
	_, err := s.Token(t.Context(), refused.ID())
	fails(t, err, tokenstore.ErrNotFound)
	s.holds(t, short)
	must(t, s.Issue(t.Context(), s.token(5, 3, time.Hour), tokenstore.Quota{Epochs: []tokenstore.Epoch{3}, Limit: 1}))

	must(t, s.DeleteToken(t.Context(), long.ID()))
	must(t, s.Issue(t.Context(), refused, quota))
	s.now = s.now.Add(2 * time.Hour)
	must(t, s.Issue(t.Context(), s.token(6, 2, time.Hour), quota))
	fails(t, s.Issue(t.Context(), s.token(7, 2, time.Hour), quota), tokenstore.ErrQuota)
}

func quotaHoldsUnderRace(t *testing.T, s *subject) {
	quota := tokenstore.Quota{Epochs: []tokenstore.Epoch{1}, Limit: 10}
	equal(t, race(50, func(i int) bool {
		err := s.Issue(t.Context(), s.token(i, 1, time.Hour), quota)
		if err != nil && !errors.Is(err, tokenstore.ErrQuota) {
			t.Error(err)
		}
		return err == nil
	}), 10)
	s.counts(t, 10, 1)
}

func pagesCoverEveryToken(t *testing.T, s *subject) {
	var tokens []tokenstore.Token
	want := map[tokenstore.TokenID]int{}
	for i := range 500 {
		tokens = append(tokens, s.token(i, tokenstore.Epoch(1+i%3), time.Hour))
		want[tokens[i].ID()] = 1
	}
	must(t, s.PutTokens(t.Context(), tokens))
	got := map[tokenstore.TokenID]int{}
	pages := 0
	for cursor := ""; cursor != "" || pages == 0; pages++ {
		page, next, err := s.ListTokens(t.Context(), cursor, 40)
		must(t, err)
		for _, token := range page {
			got[token.ID()]++
		}
		cursor = next
	}
	equal(t, got, want)
	if pages < 3 {
		t.Errorf("500 tokens came in %d pages of about 40", pages)
	}
}

func sweepSparesLiveTokens(t *testing.T, s *subject) {
	var tokens []tokenstore.Token
	for i := range 200 {
		tokens = append(tokens, s.token(i, 1, time.Hour))
	}
	live := s.token(-1, 1, 2*time.Hour+time.Millisecond)
	must(t, s.PutTokens(t.Context(), append(tokens, live)))
	s.now = s.now.Add(2 * time.Hour)
	must(t, s.Sweep(t.Context(), s.now))
	s.holds(t, live)
	s.counts(t, 1, 1)
}
