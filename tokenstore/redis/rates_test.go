package redis

import (
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/testbed"
	"github.com/gatehouse/gatehouse/tokenstore"
)

func hourly(count int) []tokenstore.RateLimit {
	return []tokenstore.RateLimit{{Key: "hourly", Count: count, Window: time.Hour}}
}

func (g *gateway) take(limits []tokenstore.RateLimit, now time.Time) bool {
	granted, left, err := g.Take(g.t.Context(), tokenstore.RateSubject{Name: "alice", Vital: true}, limits, now)
	if err != nil || left[0].Wait > limits[0].Window {
		g.t.Errorf("%+v is left: %v", left, err)
	}
	return granted
}

func TestRatesAreExactWhateverTheGatewaysClocks(t *testing.T) {
	t.Parallel()
	server := testbed.StartRedis(t, testbed.RedisOptions{})
	gateways := []*gateway{connected(t, at(server)), connected(t, at(server))}
	now := time.Now()
	clocks := []time.Time{now.Add(-24 * time.Hour), now.Add(24 * time.Hour)}
	for opener := range gateways {
		equal(t, gateways[opener].take(hourly(25), clocks[opener]), true)
		var (
			granted atomic.Int64
			racers  sync.WaitGroup
		)
		for i := range 100 {
			racers.Go(func() {
				if gateways[i%2].take(hourly(25), clocks[i%2]) {
					granted.Add(1)
				}
			})
		}
		racers.Wait()
		equal(t, granted.Load(), 24)
		server.Do("PEXPIRE", gateways[0].keys.rates("alice", hourly(25))[0], "0") // the hour is over
	}
}

func TestRateScriptIsSentOnlyWhenItIsMissing(t *testing.T) {
	t.Parallel()
	server := testbed.StartRedis(t, testbed.RedisOptions{})
	g := connected(t, at(server))
	for _, want := range []string{"calls=1,", "calls=2,"} {
		for range 10 {
			equal(t, g.take(hourly(21), time.Now()), true)
		}
		equal(t, strings.HasPrefix(server.Info("cmdstat_eval"), want), true)
		server.Do("SCRIPT", "FLUSH")
	}
	server.Do("ACL", "SETUSER", "default", "-evalsha")
	for _, want := range []bool{true, false} {
		equal(t, g.take(hourly(21), time.Now()), want)
	}
}
