package storetest

import (
	"maps"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
)

func listedMarksAreFoundByPrefix(t *testing.T, s *subject) {
	store := optional[tokenstore.MarkLister](t, s)
	soon, late := s.now.Add(time.Minute), s.now.Add(time.Hour)
	must(t, store.MarkListed(t.Context(), "removed:zoë", s.now, late))
	must(t, store.MarkListed(t.Context(), "removed:zoë", s.now, soon))
	must(t, store.MarkListed(t.Context(), "removed:bob", s.now, soon))
	must(t, store.MarkListed(t.Context(), "unpinned:bob", s.now, late))

	for now, want := range map[time.Time]map[string]time.Time{
		s.now: {"removed:zoë": late, "removed:bob": soon},
		soon:  {"removed:zoë": late},
	} {
		got, err := store.ListMarks(t.Context(), "removed:", now)
		must(t, err)
		if !maps.EqualFunc(got, want, time.Time.Equal) {
			t.Errorf("at %v: got %v, want %v", now, got, want)
		}
	}
	marked, err := s.Marked(t.Context(), "removed:zoë", soon)
	must(t, err)
	if !marked {
		t.Error("a listed mark is not set")
	}
}
