package bolt

import (
	"errors"
	"math/rand/v2"
	"reflect"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/tokenstore/internal/record"
)

// Whatever is written, the index in memory is the one that reading the file would build.
func TestIndexKeepsInStepWithTheFile(t *testing.T) {
	s, _ := openNew(t)
	random, now := rand.New(rand.NewPCG(1, 2)), start
	for range 300 {
		next := token(random.IntN(40), now)
		next.Epoch = tokenstore.Epoch(1 + random.IntN(3))
		if random.IntN(3) == 0 {
			next.Name = "key"
		}
		switch random.IntN(10) {
		case 0:
			now = now.Add(time.Duration(random.IntN(60)) * time.Hour)
			must(t, s.Sweep(t.Context(), now))
		case 1, 2:
			must(t, s.DeleteToken(t.Context(), next.ID()))
		default:
			must(t, s.Issue(t.Context(), next, roomy))
		}
		built, err := buildTokenIndex(s.db)
		must(t, err)
		if !reflect.DeepEqual(built.byEpoch, s.index.byEpoch) || !reflect.DeepEqual(built.apiKeys, s.index.apiKeys) {
			t.Fatalf("the index has %v, and the file %v", s.index, built)
		}
	}
}

func TestARetiredKeyIsSweptAfterAWeek(t *testing.T) {
	s, _ := openNew(t)
	key := token(1, start)
	key.Name = "nightly"
	must(t, s.Issue(t.Context(), key, roomy))
	must(t, s.Sweep(t.Context(), key.Expires))
	must(t, s.Sweep(t.Context(), key.Expires.Add(record.KeyLinger)))
	if _, err := s.Token(t.Context(), key.ID()); !errors.Is(err, tokenstore.ErrNotFound) {
		t.Errorf("the key is still there: %v", err)
	}
}

func TestChangesFromBeforeAnOpenAreNotKnown(t *testing.T) {
	s, path := openNew(t)
	must(t, s.CommitAccounts(t.Context(), "0", []tokenstore.Account{{Name: "ann"}}, nil))
	must(t, s.Close())
	s, err := Open(path)
	must(t, err)
	defer s.Close()
	if names, err := s.ChangedAccounts(t.Context(), "0", "1"); !errors.Is(err, tokenstore.ErrNotIndexed) {
		t.Errorf("got %v, %v", names, err)
	}
}
