package hashing

import (
	"errors"
	"testing"
	"time"

	"golang.org/x/crypto/bcrypt"

	"github.com/gatehouse/gatehouse/verifiers/password"
)

func parsed(t testing.TB, text string) password.Hash {
	hash, err := password.Parse(text)
	if err != nil {
		t.Fatal(err)
	}
	return hash
}

func bcrypted(t testing.TB, secret string, cost int) password.Hash {
	text, _ := bcrypt.GenerateFromPassword([]byte(secret), cost)
	return parsed(t, string(text))
}

func TestDecoysCoverTheCostliestAccountAndOpenNothing(t *testing.T) {
	four, five := bcrypted(t, "decoy", 4), bcrypted(t, "b", 5)
	decoys := Decoys{}.With([]password.Hash{four, four}).With([]password.Hash{four}).With([]password.Hash{five})
	if len(decoys) != 2 || len(decoys[four.Cost()]) != 2 {
		t.Fatalf("%v", decoys)
	}
	queue := NewQueue(Limits{Concurrency: 1})
	for _, secret := range []string{"decoy", "b"} {
		if _, err := queue.Check(t.Context(), Source{}, nil, []string{secret}, decoys); !errors.Is(err, ErrWrong) {
			t.Errorf("%q opens an unknown account: %v", secret, err)
		}
	}
	if match, err := queue.Check(t.Context(), Source{}, []password.Hash{four, five}, []string{"x", "b"}, decoys); match != 1 || err != nil || len(decoys[four.Cost()]) != 2 {
		t.Errorf("%d, %v", match, err)
	}
}

func TestFullQueue(t *testing.T) {
	secret, digest := password.Generate()
	generated := []password.Hash{parsed(t, digest)}
	slow := []password.Hash{bcrypted(t, "right", 4)}
	decoys := Decoys{}.With(slow)
	queue := NewQueue(Limits{Concurrency: 1, Queue: 0, Wait: time.Hour})
	err := queue.do(t.Context(), Source{}, func() {
		if _, err := queue.Check(t.Context(), Source{}, generated, []string{secret}, decoys); err != nil {
			t.Errorf("a generated secret waited: %v", err)
		}
		if _, err := queue.Check(t.Context(), Source{}, slow, []string{"right"}, decoys); !errors.Is(err, ErrBusy) || errors.Is(err, ErrWrong) {
			t.Errorf("a password that was not looked at: %v", err)
		}
		// It was looked at, so a full queue must not make the guess free.
		if _, err := queue.Check(t.Context(), Source{}, generated, []string{"wrong"}, decoys); !errors.Is(err, ErrBusy) || !errors.Is(err, ErrWrong) {
			t.Errorf("a wrong secret: %v", err)
		}
	})
	if err != nil {
		t.Fatal(err)
	}
}

func TestAFloodFillsTheQueueOnlyForItself(t *testing.T) {
	queue := NewQueue(Limits{Concurrency: 1, Queue: 4})
	var flood []*waiter
	for range 20 {
		flood = append(flood, queue.join(Source{Network: "flood"}))
	}
	stranger := queue.join(Source{Network: "new"})
	familiar := queue.join(Source{Network: "flood", Familiar: true})
	for i, next := range []*waiter{flood[0], familiar, flood[1], stranger, flood[2]} {
		if len(next.turn) != 1 || !<-next.turn {
			t.Fatalf("turn %d went to another", i)
		}
		queue.passOn()
	}
	if <-flood[3].turn || queue.running != 0 {
		t.Error("one that lost its place had a turn, or a turn was lost")
	}
}
