package bolt

import (
	"fmt"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
)

func (r *rates) size() (n int) {
	for i := range r.shards {
		n += len(r.shards[i].vital) + len(r.shards[i].evictable)
	}
	return n
}

func TestFloodDropsNoVitalCountAndLocksNobodyOut(t *testing.T) {
	s, _ := openNew(t)
	s.rates = newRates(4 * rateShards)
	take := func(name string, vital bool) bool {
		granted, _, err := s.Take(t.Context(), tokenstore.RateSubject{Name: name, Vital: vital}, []tokenstore.RateLimit{{Count: 2, Window: time.Hour}}, start)
		must(t, err)
		return granted
	}
	take("alice", true)
	take("busy", false)
	take("busy", false)
	for n := range 20_000 {
		if !take(fmt.Sprint(n), false) {
			t.Fatalf("newcomer %d is refused", n)
		}
	}
	if !take("alice", true) || take("alice", true) || take("busy", false) || s.rates.size() > 4*rateShards+1 {
		t.Errorf("a count was lost, or %d subjects are too many", s.rates.size())
	}
	must(t, s.Sweep(t.Context(), start.Add(time.Hour)))
	if s.rates.size() != 0 {
		t.Errorf("%d subjects outlive their windows", s.rates.size())
	}
}

func BenchmarkTake(b *testing.B) {
	s, _ := openNew(b)
	ctx := b.Context()
	now := time.Now()
	limits := []tokenstore.RateLimit{{Key: "api", Count: 1 << 40, Window: time.Hour}}
	b.ReportAllocs()
	for b.Loop() {
		_, _, _ = s.Take(ctx, tokenstore.RateSubject{Name: "alice.example", Vital: true}, limits, now)
	}
}
