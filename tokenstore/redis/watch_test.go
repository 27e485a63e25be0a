package redis

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/testbed"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// sharesChanges holds two gateways to hearing of what they have read, and of
// nothing else.
func sharesChanges(t *testing.T, config Config) {
	a, b, ctx := connected(t, config), connected(t, config), t.Context()
	must(t, a.commit([]tokenstore.Account{{Name: "{Alice}", Email: "alice@example.com"}, {Name: "bob"}}))
	must(t, second(b.Account(ctx, "alice@example.com")))
	for range 10 { // enough to reach every master of a cluster
		token := a.issue()
		b.holds(token)
		must(t, a.DeleteToken(ctx, a.issue().ID()))
		must(t, a.commit([]tokenstore.Account{{Name: "bob", Disabled: true}}))
		must(t, a.DeleteToken(ctx, token.ID()))
		revoked := tokenstore.Change{Token: token.ID()}
		equal(t, b.awaitChange(revoked), []tokenstore.Change{revoked})
		b.lacks(token)
	}
	must(t, a.commit(nil, "{alice}"))
	removed := tokenstore.Change{Account: "{alice}"}
	equal(t, b.awaitChange(removed), []tokenstore.Change{removed})
}

func TestOnlyChangesToWhatWasReadAreReported(t *testing.T) {
	t.Parallel()
	sharesChanges(t, at(testbed.StartRedis(t, testbed.RedisOptions{})))
}

func TestUnknownKeysAreNotTracked(t *testing.T) {
	t.Parallel()
	server := testbed.StartRedis(t, testbed.RedisOptions{Config: []string{"tracking-table-max-keys 10"}})
	g := connected(t, at(server))
	g.holds(g.issue())
	for i := range 500 {
		g.lacks(newToken())
		fails(t, second(g.Account(t.Context(), fmt.Sprint(i))), tokenstore.ErrNotFound)
	}
	equal(t, server.Info("tracking_total_keys"), "1")
	equal(t, g.takeChanges(), nil)
}

func TestFlushIsReported(t *testing.T) {
	t.Parallel()
	server := testbed.StartRedis(t, testbed.RedisOptions{})
	g := connected(t, at(server))
	token := g.issue()
	g.holds(token)
	server.Do("FLUSHDB")
	g.awaitChange(everything)
	g.lacks(token)
}

func TestRedisDownAtStartAndBackEmpty(t *testing.T) {
	t.Parallel()
	server := testbed.StartRedis(t, testbed.RedisOptions{})
	server.Kill()
	g := openGateway(t, at(server))
	g.awaitError(server.Address)
	g.cannotAnswer()
	server.Restart()
	g.awaitWatching()
	token := g.issue()
	must(t, g.commit([]tokenstore.Account{{Name: "alice"}}))
	g.takeChanges()

	server.Kill()
	g.awaitChange(everything)
	g.cannotAnswer()
	testbed.Eventually(t, "the loss is logged", func() bool { return g.logged("cannot use Redis") == 2 })
	g.takeChanges()
	server.Restart()
	g.awaitWatching()
	equal(t, slices.Contains(g.takeChanges(), everything), true)
	g.lacks(token)
	testbed.Eventually(t, "the return is logged", func() bool { return g.logged("Redis is back") == 2 })
	equal(t, g.logged("cannot use Redis"), 2)
	equal(t, g.logged("set appendonly yes"), 1)
	equal(t, g.logged("has lost the accounts"), 1)
}

func TestFrozenServer(t *testing.T) {
	t.Parallel()
	server := testbed.StartRedis(t, testbed.RedisOptions{})
	g := connected(t, at(server))
	token := g.issue()
	server.Freeze()
	late := openGateway(t, at(server))
	// More calls than rueidis can queue, which it does not let a deadline end.
	done := make(chan error)
	for range 1500 {
		go func() { done <- second(g.Token(t.Context(), token.ID())) }()
	}
	g.cannotAnswer()
	for range 1500 {
		if err := <-done; err == nil || errors.Is(err, tokenstore.ErrNotFound) {
			t.Errorf("a frozen server answered %v", err)
		}
	}
	g.awaitError(server.Address)
	late.cannotAnswer()
	server.Thaw()
	for _, g := range []*gateway{g, late} {
		g.awaitWatching()
		g.holds(token)
	}
}

// A firewall can forget one connection and spare the others.
func TestSilenceOfTheTrackingConnectionAlone(t *testing.T) {
	t.Parallel()
	server := testbed.StartRedis(t, testbed.RedisOptions{})
	relay := startRelay(t, server.Address)
	direct := connected(t, at(server))
	relayed := connected(t, Config{URLs: []string{"redis://" + relay.address}})
	token := direct.issue()
	relayed.holds(token)
	silenced := relayed.view.Load().links[0]
	relay.silenceTracking()
	must(t, direct.DeleteToken(t.Context(), token.ID()))
	relayed.awaitChange(everything)
	fails(t, silenced.checkTrusted(time.Now()), errSilent) // by the heartbeat, not the slower pings of rueidis
	relayed.awaitWatching()
	relayed.lacks(token)
}

func TestTrustRunsOutWithoutTheMonitor(t *testing.T) {
	t.Parallel()
	l := connected(t, at(testbed.StartRedis(t, testbed.RedisOptions{}))).view.Load().links[0]
	fails(t, l.checkTrusted(time.Now().Add(trustPeriod+heartbeatInterval)), errUnconfirmed)
}

func TestLoadingServerIsNotBelieved(t *testing.T) {
	t.Parallel()
	server := testbed.StartRedis(t, testbed.RedisOptions{Config: []string{
		"key-load-delay 2000", "loading-process-events-interval-bytes 1024", "rdbcompression no",
	}})
	g, tokens := connected(t, at(server)), newTokens(1000)
	must(t, g.PutTokens(t.Context(), tokens))
	server.Do("SAVE")
	server.Restart()
	g.awaitError("loading")
	testbed.Eventually(t, "the token is back", func() bool {
		_, err := g.Token(t.Context(), tokens[0].ID())
		if errors.Is(err, tokenstore.ErrNotFound) {
			t.Fatal("a token that was not loaded yet was reported missing")
		}
		return err == nil
	})
}

// Whatever way a read and a delete interleave, the reader must not be left with
// the token and no report after the read began.
func TestNoRevocationSlipsPastARead(t *testing.T) {
	t.Parallel()
	config := at(testbed.StartRedis(t, testbed.RedisOptions{}))
	a, b, tokens := connected(t, config), connected(t, config), newTokens(500)
	must(t, a.PutTokens(t.Context(), tokens))
	var reports atomic.Int64
	b.Watch(func(change tokenstore.Change) {
		if !change.All {
			reports.Add(1)
		}
	})
	for _, token := range tokens {
		stamp, deleted := reports.Load(), make(chan error)
		go func() {
			_ = second(a.Revision(t.Context())) // keeps pace with the reader's first command
			deleted <- a.DeleteToken(t.Context(), token.ID())
		}()
		_, err := b.Token(t.Context(), token.ID())
		must(t, <-deleted)
		if err == nil {
			testbed.Eventually(t, "the revocation is reported", func() bool { return reports.Load() > stamp })
		} else {
			fails(t, err, tokenstore.ErrNotFound)
		}
	}
}

func TestCloseLeavesNoConnection(t *testing.T) {
	t.Parallel()
	server := testbed.StartRedis(t, testbed.RedisOptions{})
	for range 20 {
		g := connected(t, at(server))
		g.holds(g.issue())
		must(t, g.Close())
		g.cannotAnswer()
		equal(t, g.logged("cannot use Redis"), 0)
	}
	testbed.Eventually(t, "only the test is connected", func() bool { return server.Info("connected_clients") == "1" })
}
