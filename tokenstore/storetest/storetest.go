// Package storetest holds an implementation of [tokenstore.Store] to its contract.
package storetest

import (
	"crypto/sha256"
	"errors"
	"reflect"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
)

// Run runs the suite. It calls open for a new, empty store for each test, and
// closes that afterwards. The times that it passes in start at the real time
// and only move forward. The tests of an optional interface are skipped for a
// store without it.
func Run(t *testing.T, open func(*testing.T) tokenstore.Store) {
	for _, test := range []struct {
		name string
		run  func(*testing.T, *subject)
	}{
		{"TokensComeBackWhole", tokensComeBackWhole},
		{"DeletingIsReported", deletingIsReported},
		{"PutTokensReplaces", putTokensReplaces},
		{"QuotaCountsLiveTokens", quotaCountsLiveTokens},
		{"QuotaHoldsUnderRace", quotaHoldsUnderRace},
		{"PagesCoverEveryToken", pagesCoverEveryToken},
		{"SweepSparesLiveTokens", sweepSparesLiveTokens},
		{"AccountsAreFoundByEveryKey", accountsAreFoundByEveryKey},
		{"KeysMayChangeHands", keysMayChangeHands},
		{"OneOfRacingCommitsWins", oneOfRacingCommitsWins},
		{"LargeCommit", largeCommit},
		{"AnnouncingReplaces", announcingReplaces},
		{"FailuresBlockForTheirWindow", failuresBlockForTheirWindow},
		{"ReservationsCannotOvershoot", reservationsCannotOvershoot},
		{"ForgettingKeepsToItsGroup", forgettingKeepsToItsGroup},
		{"MarksAreFirstOnce", marksAreFirstOnce},
		{"RestrictedTokensComeBackWhole", restrictedTokensComeBackWhole},
		{"KeysThatNeverExpire", keysThatNeverExpire},
		{"RestrictedAccountsComeBackWhole", restrictedAccountsComeBackWhole},
		{"PinsFindTheirAccount", pinsFindTheirAccount},
		{"MarksTellTheirEnds", marksTellTheirEnds},
		{"ListedMarksAreFoundByPrefix", listedMarksAreFoundByPrefix},
		{"RatesKeepFixedWindows", ratesKeepFixedWindows},
		{"RatesTakeAllOrNothing", ratesTakeAllOrNothing},
		{"RatesKeepApart", ratesKeepApart},
		{"RatesCannotOvershoot", ratesCannotOvershoot},
		{"AccountsAreFoundInBatches", accountsAreFoundInBatches},
		{"ChangedAccountsAreNamed", changedAccountsAreNamed},
		{"TokensAreFoundByEpoch", tokensAreFoundByEpoch},
		{"ManyTokensAreWholeOrRefused", manyTokensAreWholeOrRefused},
		{"KeysAreListedUntilTheyExpire", keysAreListedUntilTheyExpire},
		{"ExpiredKeysKeepTheirNames", expiredKeysKeepTheirNames},
		{"LockOutsAreListed", lockOutsAreListed},
		{"MigratingNewDataDoesNothing", migratingNewDataDoesNothing},
		{"ClosedStoreDoesNotAnswer", closedStoreDoesNotAnswer},
	} {
		t.Run(test.name, func(t *testing.T) {
			s := &subject{Store: open(t), now: time.UnixMilli(time.Now().UnixMilli())}
			s.Watch(s.record)
			defer s.Close()
			test.run(t, s)
		})
	}
}

// A subject is a store under test, with the changes that it has reported.
type subject struct {
	tokenstore.Store
	now time.Time

	mu      sync.Mutex
	changes []tokenstore.Change
}

func (s *subject) record(change tokenstore.Change) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.changes = append(s.changes, change)
}

// reports fails the test unless write reports the change before it returns.
func (s *subject) reports(t *testing.T, want tokenstore.Change, write func() error) {
	t.Helper()
	s.mu.Lock()
	s.changes = nil
	s.mu.Unlock()
	must(t, write())
	s.mu.Lock()
	defer s.mu.Unlock()
	if !slices.ContainsFunc(s.changes, func(c tokenstore.Change) bool { return c == want || c.All }) {
		t.Errorf("reported %v, want %v", s.changes, want)
	}
}

func (s *subject) token(n int, epoch tokenstore.Epoch, life time.Duration) tokenstore.Token {
	return tokenstore.Token{
		Hash:    sha256.Sum256([]byte(strconv.Itoa(n))),
		Account: "alice",
		Epoch:   epoch,
		Method:  "password",
		Address: "192.0.2.1",
		Issued:  s.now,
		Expires: s.now.Add(life),
	}
}

func closedStoreDoesNotAnswer(t *testing.T, s *subject) {
	_, err := s.Check(t.Context())
	must(t, err)
	must(t, s.Watching())
	must(t, s.Close())
	token := s.token(1, 1, time.Hour)
	if _, err := s.Token(t.Context(), token.ID()); err == nil || errors.Is(err, tokenstore.ErrNotFound) {
		t.Errorf("a closed store answered a read with %v", err)
	}
	if s.Issue(t.Context(), token, roomy(1)) == nil || s.Watching() == nil {
		t.Error("a closed store took a write, or claims to be watching")
	}
}

// race runs n calls at once, and counts those that return true.
func race(n int, call func(i int) bool) int {
	var (
		wins  atomic.Int64
		group sync.WaitGroup
	)
	for i := range n {
		group.Go(func() {
			if call(i) {
				wins.Add(1)
			}
		})
	}
	group.Wait()
	return int(wins.Load())
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func fails(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got the error %v, want %v", err, want)
	}
}

func equal[T any](t *testing.T, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, want %+v", got, want)
	}
}
