package redis

import (
	"crypto/rand"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/testbed"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// survives issues and revokes on two gateways while fail replaces a master and
// returns the new one. It holds these invariants:
//
//   - no acknowledged token is lost, and no acknowledged revocation undone;
//   - both gateways report that anything may have changed;
//   - afterwards both write again, and hear of each other's revocations.
func survives(t *testing.T, config Config, fail func() *testbed.Redis) {
	config.Prefix = "gatehouse:" + rand.Text()
	gateways, ctx := []*gateway{connected(t, config), connected(t, config)}, t.Context()
	var (
		mu            sync.Mutex
		kept, revoked []tokenstore.Token
		writers       sync.WaitGroup
		stop          atomic.Bool
	)
	defer writers.Wait()
	defer stop.Store(true)
	for i := range 4 {
		g := gateways[i%2]
		writers.Go(func() {
			for n := 0; !stop.Load(); n++ {
				time.Sleep(5 * time.Millisecond)
				token, list := newToken(), &kept
				err := g.Issue(ctx, token, roomy)
				if err == nil && n%2 == 0 {
					err, list = g.DeleteToken(ctx, token.ID()), &revoked
				}
				if err == nil {
					mu.Lock()
					*list = append(*list, token)
					mu.Unlock()
				}
			}
		})
	}
	progress := func() {
		count := func() int {
			mu.Lock()
			defer mu.Unlock()
			return len(revoked)
		}
		goal := count() + 30
		testbed.Eventually(t, "writes are acknowledged", func() bool { return count() > goal })
	}
	progress()
	master := fail()
	for _, g := range gateways {
		g.awaitMaster(master)
		equal(t, slices.Contains(g.takeChanges(), everything), true)
	}
	progress()
	stop.Store(true)
	writers.Wait()

	for _, token := range kept {
		gateways[0].holds(token)
	}
	for _, token := range revoked {
		gateways[1].lacks(token)
	}
	for _, token := range kept[:10] {
		must(t, gateways[1].DeleteToken(ctx, token.ID()))
		gateways[0].awaitChange(tokenstore.Change{Token: token.ID()})
	}
}

func startSentinel(t *testing.T, options testbed.RedisOptions) (*testbed.RedisSentinel, Config) {
	options.Config = []string{documentedUser(t)}
	set := testbed.StartRedisSentinel(t, options)
	config := asDocumentedUser(set.URLs()...)
	config.Sentinel, config.Roots = set.Name, set.Master.Roots
	return set, config
}

func TestSentinel(t *testing.T) {
	t.Parallel()
	set, config := startSentinel(t, testbed.RedisOptions{TLS: true, Password: "hunter2"})
	conform(t, config)
	sharesChanges(t, config)

	misnamed := config
	unnamed := Config{URLs: set.URLs()[:1], Password: "hunter2", Roots: config.Roots}
	misnamed.Sentinel = "other"
	openGateway(t, misnamed).awaitError(`the master "other"`)
	openGateway(t, unnamed).awaitError("it is a sentinel")

	survives(t, config, func() *testbed.Redis {
		set.Master.Kill()
		set.AwaitFailover()
		return set.Master
	})
}

func TestSentinelWithTheOldMasterStillUp(t *testing.T) {
	t.Parallel()
	set, config := startSentinel(t, testbed.RedisOptions{})
	// This gateway hears only from a sentinel that stops answering, so it never
	// learns of the failover, and its master looks well.
	isolated := config
	isolated.URLs = config.URLs[2:]
	behind, ahead := connected(t, isolated), connected(t, config)
	token, old := ahead.issue(), set.Master
	behind.holds(token)

	survives(t, config, func() *testbed.Redis {
		set.Sentinels[2].Freeze()
		set.Sentinels = set.Sentinels[:2]
		set.Failover()
		ahead.awaitMaster(set.Master)
		must(t, ahead.DeleteToken(t.Context(), token.ID()))
		if behind.Watching() == nil {
			t.Error("a revocation was acknowledged while a gateway still trusted the old master")
		}
		behind.cannotAnswer()
		return set.Master
	})
	equal(t, ahead.view.Load().link(old.Address), nil)

	set.Sentinels[1].Kill()
	ahead.awaitError("2 of 3 sentinels must answer")
}

func TestCluster(t *testing.T) {
	t.Parallel()
	cluster := testbed.StartRedisCluster(t, testbed.RedisOptions{TLS: true, Password: "admin", Config: []string{documentedUser(t)}})
	config := asDocumentedUser(cluster.URLs()[0])
	config.Roots = cluster.Masters[0].Roots
	conform(t, config)
	sharesChanges(t, config)
	sharesQuota(t, config)
	a, b, ctx := connected(t, config), connected(t, config), t.Context()

	numbered := config
	numbered.URLs = []string{config.URLs[0] + "/1"}
	openGateway(t, numbered).awaitError("only database 0")

	tokens := newTokens(300)
	must(t, a.PutTokens(ctx, tokens))
	for _, master := range cluster.Masters {
		if keys, _ := master.Do("KEYS", a.keys.tokenPattern()).AsStrSlice(); len(keys) < 50 {
			t.Errorf("a master holds %d of 300 tokens", len(keys))
		}
	}
	for _, key := range []string{a.keys.token(tokens[0].ID()), a.keys.account("{x}"), "a{}{b}", "}{", "\xff"} {
		slot, _ := cluster.Masters[0].Do("CLUSTER", "KEYSLOT", key).AsInt64()
		equal(t, slotOf(key), int(slot))
	}

	// A token is found, and its revocation heard of, while its slot moves.
	_, cursor, err := a.ListTokens(ctx, "", 10)
	must(t, err)
	moved := tokenstore.Change{Token: tokens[0].ID()}
	b.holds(tokens[0])
	finish := cluster.MoveSlot(a.keys.token(moved.Token))
	b.awaitChange(moved)
	b.holds(tokens[0])
	must(t, a.DeleteToken(ctx, moved.Token))
	b.awaitChange(moved)
	b.lacks(tokens[0])
	finish()
	b.lacks(tokens[0])
	b.awaitChange(everything)
	testbed.Eventually(t, "the cursor is refused", func() bool {
		_, _, err := a.ListTokens(ctx, cursor, 10)
		return err != nil
	})

	// A commit waits for the accounts' slot to arrive.
	finish = cluster.MoveSlot(a.keys.index())
	must(t, second(b.Account(ctx, "bob")))
	committed := make(chan error)
	go func() { committed <- a.commit([]tokenstore.Account{{Name: "carol"}}, "bob") }()
	testbed.Eventually(t, "the commit is put off", func() bool {
		return slices.ContainsFunc(cluster.Masters, func(r *testbed.Redis) bool { return r.Info("errorstat_TRYAGAIN") != "" })
	})
	finish()
	must(t, <-committed)
	b.awaitChange(tokenstore.Change{Account: "bob"})
	must(t, second(b.Account(ctx, "carol")))

	// The master that freezes is neither in the URLs nor that of the accounts.
	frozen := cluster.Masters[1]
	if frozen == cluster.Owner(a.keys.index()) {
		frozen = cluster.Masters[2]
	}
	frozen.Freeze()
	b.awaitError("redis at ")
	frozen.Thaw()
	b.awaitWatching()
}

func TestClusterFailover(t *testing.T) {
	t.Parallel()
	cluster := testbed.StartRedisCluster(t, testbed.RedisOptions{})
	master := cluster.Masters[0]
	replica := cluster.AddReplica(master)
	config := Config{URLs: []string{master.URL()}}
	survives(t, config, func() *testbed.Redis {
		replica.Do("CLUSTER", "FAILOVER", "TAKEOVER") // without a word to the master, which runs on
		cluster.AwaitFailover(master, replica)
		master.AwaitMaster(replica)
		return replica
	})
	survives(t, config, func() *testbed.Redis {
		replica.Kill()
		cluster.AwaitFailover(replica, master)
		return master
	})
}

func TestDeposedMasterIsOutvoted(t *testing.T) {
	stale := nodeReport{topology: topology{masters: []string{"old"}, ranges: []slotRange{{0, slotCount - 1, "old"}}}}
	fresh := nodeReport{topology: topology{masters: []string{"new"}, ranges: []slotRange{{0, slotCount - 1, "new"}}}}
	equal(t, mostCommon([]nodeReport{stale, fresh, fresh}), fresh)
	equal(t, mostCommon([]nodeReport{fresh, fresh, stale}), fresh)
}
