package storetest

import (
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
)

var alice = tokenstore.RateSubject{Name: "alice", Vital: true}

// takes fails the test unless Take answers as given. A store may go by its own
// clock too, so a wait can be shorter by as long as the test has run.
func (s *subject) takes(t *testing.T, who tokenstore.RateSubject, limits []tokenstore.RateLimit, granted bool, want ...tokenstore.RateLeft) {
	t.Helper()
	got, left, err := optional[tokenstore.Rates](t, s).Take(t.Context(), who, limits, s.now)
	must(t, err)
	equal(t, got, granted)
	equal(t, len(left), len(want))
	for i := range want {
		if left[i].Count != want[i].Count || left[i].Wait > want[i].Wait || left[i].Wait < want[i].Wait-time.Minute {
			t.Fatalf("got %+v, want %+v", left, want)
		}
	}
}

func left(count int, wait time.Duration) tokenstore.RateLeft {
	return tokenstore.RateLeft{Count: count, Wait: wait}
}

func ratesKeepFixedWindows(t *testing.T, s *subject) {
	limits := []tokenstore.RateLimit{{Key: "k", Count: 2, Window: time.Hour}}
	for range 2 {
		s.takes(t, alice, limits, true, left(1, time.Hour))
		s.now = s.now.Add(20 * time.Minute)
		s.takes(t, alice, limits, true, left(0, 40*time.Minute))
		s.now = s.now.Add(30 * time.Minute)
		must(t, s.Sweep(t.Context(), s.now))
		s.takes(t, alice, limits, false, left(0, 10*time.Minute))
		s.now = s.now.Add(10 * time.Minute)
	}
	// A reload may change the count while a window is open.
	for count := range 2 {
		s.takes(t, alice, limits, true, left(1-count, time.Hour))
	}
	limits[0].Count = 1
	s.takes(t, alice, limits, false, left(0, time.Hour))
	limits[0].Count = 5
	s.takes(t, alice, limits, true, left(2, time.Hour))
}

func ratesTakeAllOrNothing(t *testing.T, s *subject) {
	wide := tokenstore.RateLimit{Key: "wide", Count: 3, Window: 24 * time.Hour}
	narrow := tokenstore.RateLimit{Key: "narrow", Count: 1, Window: time.Hour}
	unused := tokenstore.RateLimit{Key: "unused", Count: 1 << 40, Window: year}
	s.takes(t, alice, nil, true)
	s.takes(t, alice, []tokenstore.RateLimit{wide, narrow}, true, left(2, 24*time.Hour), left(0, time.Hour))
	for range 5 {
		s.takes(t, alice, []tokenstore.RateLimit{wide, narrow, unused}, false, left(2, 24*time.Hour), left(0, time.Hour), left(1<<40, year))
	}
	s.now = s.now.Add(time.Hour)
	s.takes(t, alice, []tokenstore.RateLimit{unused, narrow, wide}, true, left(1<<40-1, year), left(0, time.Hour), left(1, 23*time.Hour))
}

func ratesKeepApart(t *testing.T, s *subject) {
	for _, granted := range []bool{true, false} {
		for _, names := range [][2]string{{"a", "b"}, {"a", ""}, {"ab", ""}, {"a:", "b"}, {"a", ":b"}, {"{a}", "}"}, {"", "ab"}} {
			s.takes(t, tokenstore.RateSubject{Name: names[0]}, []tokenstore.RateLimit{{
				Key:    names[1],
				Count:  1,
				Window: time.Hour,
			}}, granted, left(0, time.Hour))
		}
	}
}

func ratesCannotOvershoot(t *testing.T, s *subject) {
	rates := optional[tokenstore.Rates](t, s)
	limits := []tokenstore.RateLimit{{
		Key:    "wide",
		Count:  100,
		Window: time.Hour,
	}, {
		Key:    "narrow",
		Count:  30,
		Window: time.Hour,
	}}
	equal(t, race(200, func(int) bool {
		granted, _, err := rates.Take(t.Context(), alice, limits, s.now)
		if err != nil {
			t.Error(err)
		}
		return granted
	}), 30)
	s.takes(t, alice, limits[:1], true, left(69, time.Hour))
}
