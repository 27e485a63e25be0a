package storetest

import (
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
)

func (s *subject) reserve(t *testing.T, counter tokenstore.Counter, attempt uint64) tokenstore.Reservation {
	reservation, err := s.Reserve(t.Context(), counter, attempt, s.now)
	if err != nil {
		t.Error(err)
	}
	return reservation
}

func (s *subject) settle(t *testing.T, counter tokenstore.Counter, attempt uint64, failed bool) bool {
	t.Helper()
	reached, err := s.Settle(t.Context(), counter, attempt, failed, s.now)
	must(t, err)
	return reached
}

func failuresBlockForTheirWindow(t *testing.T, s *subject) {
	counter := tokenstore.Counter{Group: "g", Key: "k", Limit: 3, Window: 15 * time.Minute}
	start := s.now
	for attempt := range uint64(20) {
		equal(t, s.reserve(t, counter, attempt).Granted, true)
		equal(t, s.settle(t, counter, attempt, false), false)
	}
	for attempt := range uint64(3) {
		equal(t, s.reserve(t, counter, attempt).Granted, true)
		equal(t, s.settle(t, counter, attempt, true), attempt == 2)
		s.now = s.now.Add(time.Minute)
	}
	blocked := s.reserve(t, counter, 4)
	equal(t, blocked.Granted, false)
	equal(t, blocked.BlockedUntil.UnixMilli(), start.Add(counter.Window).UnixMilli())

	s.now = start.Add(counter.Window + time.Second)
	equal(t, s.reserve(t, counter, 5).Granted, true)
	equal(t, s.settle(t, counter, 5, true), true)
	equal(t, s.settle(t, counter, 6, true), false)
}

func reservationsCannotOvershoot(t *testing.T, s *subject) {
	counter := tokenstore.Counter{Group: "g", Limit: 10, Window: time.Hour}
	s.settle(t, counter, 1000, true)
	equal(t, race(50, func(i int) bool { return s.reserve(t, counter, uint64(i)).Granted }), 9)
	equal(t, s.reserve(t, counter, 100), tokenstore.Reservation{})
	s.now = s.now.Add(tokenstore.AttemptTimeout + time.Second)
	equal(t, s.reserve(t, counter, 101).Granted, true)
}

func forgettingKeepsToItsGroup(t *testing.T, s *subject) {
	counters := []tokenstore.Counter{{Group: "a*", Key: ""}, {Group: "a*", Key: "b"}, {Group: "a*b", Key: ""}, {Group: "a", Key: "*b"}}
	for i := range counters {
		counters[i].Limit, counters[i].Window = 1, time.Hour
		equal(t, s.settle(t, counters[i], 1, true), true)
	}
	must(t, s.ForgetFailures(t.Context(), "a*"))
	for _, counter := range counters {
		equal(t, s.reserve(t, counter, 2).Granted, counter.Group == "a*")
	}
}

func marksAreFirstOnce(t *testing.T, s *subject) {
	mark := func(life time.Duration) bool {
		first, err := s.Mark(t.Context(), "key", s.now, s.now.Add(life))
		if err != nil {
			t.Error(err)
		}
		return first
	}
	marked := func(key string) bool {
		found, err := s.Marked(t.Context(), key, s.now)
		must(t, err)
		return found
	}
	equal(t, race(50, func(int) bool { return mark(time.Hour) }), 1)
	equal(t, marked("other"), false)
	equal(t, mark(3*time.Hour), false)

	s.now = s.now.Add(2 * time.Hour)
	must(t, s.Sweep(t.Context(), s.now))
	equal(t, marked("key"), true)
	s.now = s.now.Add(2 * time.Hour)
	equal(t, marked("key"), false)
	equal(t, mark(time.Hour), true)
}
