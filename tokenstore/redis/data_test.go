package redis

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/testbed"
	"github.com/gatehouse/gatehouse/tokenstore"
)

func allKeys(server *testbed.Redis) []string {
	keys, _ := server.Do("KEYS", "*").AsStrSlice()
	return distinct(keys)
}

func TestNewerFormatIsRefusedUntouched(t *testing.T) {
	t.Parallel()
	server := testbed.StartRedis(t, testbed.RedisOptions{})
	running := connected(t, at(server))
	key := running.keys.format()
	version, _ := server.Do("GET", key).ToString()
	equal(t, version, formatVersion)

	server.Do("SET", key, "2")
	writes := server.Info("rdb_changes_since_last_save")
	for _, g := range []*gateway{openGateway(t, at(server)), running} {
		g.awaitError("run the newer release")
		g.cannotAnswer()
	}
	equal(t, server.Info("rdb_changes_since_last_save"), writes)
}

// The names and values are those of format 1. If this test must change, so must
// formatVersion.
func TestFormatOneIsRead(t *testing.T) {
	t.Parallel()
	server := testbed.StartRedis(t, testbed.RedisOptions{})
	const id, zeros = "abcdefghijkl", "\x00\x00\x00\x00\x00\x00\x00"
	server.Do("MSET", "gatehouse:{accounts}:format", "1", "gatehouse:{accounts}:a:al", `{"name":"Al","email":"a@b"}`,
		"gatehouse:t:6162636465666768696a6b6c", "mnopqrstuvwxyz012345"+zeros+"\x07"+zeros+"\x09"+zeros+"\x08\x02al\x03sso\x00\x00")
	server.Do("HSET", "gatehouse:{accounts}:index", "revision", "r", "k:al", "al", "k:a@b", "al")
	server.Do("ZADD", "gatehouse:e:0000000000000007", "9", id)
	g := connected(t, at(server))
	g.holds(tokenstore.Token{
		Hash: [32]byte([]byte(id + "mnopqrstuvwxyz012345")), Account: "al", Epoch: 7, Method: "sso",
		Issued: time.UnixMilli(8), Expires: time.UnixMilli(9),
	})
	account, err := g.Account(t.Context(), "a@b")
	must(t, err)
	equal(t, account, tokenstore.Account{Name: "Al", Email: "a@b"})
	count, err := g.CountTokens(t.Context(), []tokenstore.Epoch{7}, time.UnixMilli(8))
	must(t, err)
	equal(t, count, 1)
}

func TestCheckWarnsWithoutConfig(t *testing.T) {
	t.Parallel()
	risky := connected(t, at(testbed.StartRedis(t, testbed.RedisOptions{Config: []string{
		"maxmemory-policy volatile-lru", `rename-command CONFIG ""`,
	}})))
	warnings, err := risky.Check(t.Context())
	must(t, err)
	equal(t, len(warnings), 2)
	for i, remedy := range []string{"set maxmemory-policy noeviction", "set appendonly yes"} {
		equal(t, strings.HasSuffix(warnings[i], remedy), true)
		testbed.Eventually(t, "the warning is logged", func() bool { return risky.logged(remedy) == 1 })
	}

	server := testbed.StartRedis(t, testbed.RedisOptions{Config: []string{"appendonly yes", "appendfsync always"}})
	safe := connected(t, at(server))
	warnings, err = safe.Check(t.Context())
	must(t, err)
	equal(t, warnings, nil)
	kept, revoked := safe.issue(), safe.issue()
	must(t, safe.DeleteToken(t.Context(), revoked.ID()))
	server.Restart()
	safe.awaitChange(everything)
	safe.awaitWatching()
	safe.holds(kept)
	safe.lacks(revoked)
}

func TestLostKeysOnlyDeny(t *testing.T) {
	t.Parallel()
	server := testbed.StartRedis(t, testbed.RedisOptions{})
	g, ctx := connected(t, at(server)), t.Context()
	must(t, g.commit([]tokenstore.Account{{Name: "alice", Email: "a@x"}, {Name: "bob"}}))
	must(t, second(g.Account(ctx, "alice")))
	g.takeChanges()
	server.Do("DEL", g.keys.account("alice"))
	g.awaitChange(tokenstore.Change{Account: "alice"})
	fails(t, second(g.Account(ctx, "alice")), tokenstore.ErrNotFound)
	must(t, g.commit([]tokenstore.Account{{Name: "alice"}}))
	fails(t, second(g.Account(ctx, "a@x")), tokenstore.ErrNotFound)

	// An account that is on no list cannot be removed, so it must not be found.
	must(t, second(g.Account(ctx, "bob")))
	revision, err := g.Revision(ctx)
	must(t, err)
	server.Do("DEL", g.keys.index())
	g.awaitChange(everything)
	fails(t, second(g.Account(ctx, "bob")), tokenstore.ErrNotFound)
	fails(t, g.CommitAccounts(ctx, revision, nil, nil), tokenstore.ErrConflict)
}

func TestDamagedRecordsAreNoAnswerAndCanBeRemoved(t *testing.T) {
	t.Parallel()
	server := testbed.StartRedis(t, testbed.RedisOptions{})
	g, ctx := connected(t, at(server)), t.Context()
	token := g.issue()
	must(t, g.commit([]tokenstore.Account{{Name: "alice"}}))
	server.Do("MSET", g.keys.token(token.ID()), "x", g.keys.account("alice"), "x")
	says(t, second(g.Token(ctx, token.ID())), "damaged")
	says(t, second(g.Account(ctx, "alice")), "damaged")
	must(t, g.DeleteToken(ctx, token.ID()))
	must(t, g.commit(nil, "alice"))
	g.lacks(token)
	fails(t, second(g.Account(ctx, "alice")), tokenstore.ErrNotFound)
}

func TestFullRedisRefusesSignInsAndStillRevokes(t *testing.T) {
	t.Parallel()
	server := testbed.StartRedis(t, testbed.RedisOptions{})
	g, ctx := connected(t, at(server)), t.Context()
	kept, revoked := g.issue(), g.issue()
	must(t, g.commit([]tokenstore.Account{{Name: "alice"}}))
	server.Do("CONFIG", "SET", "maxmemory", "1")

	says(t, g.Issue(ctx, newToken(), roomy), "raise maxmemory")
	says(t, second(g.Reserve(ctx, tokenstore.Counter{Limit: 1, Window: time.Hour}, 1, time.Now())), "raise maxmemory")
	connected(t, at(server)).holds(kept)
	must(t, g.DeleteToken(ctx, revoked.ID()))
	must(t, g.DeleteToken(ctx, revoked.ID()))
	g.lacks(revoked)
	must(t, second(g.Announce(ctx, "node", nil, time.Now(), time.Minute)))
	must(t, g.commit([]tokenstore.Account{{Name: "alice", Disabled: true}}))

	// A revocation's record is written before its commit.
	until := time.Now().Add(time.Hour).Truncate(time.Millisecond)
	must(t, g.MarkListed(ctx, "revoked:alice", time.Now(), until))
	must(t, g.MarkListed(ctx, "revoked:alice", time.Now(), until.Add(-time.Minute)))
	listed, err := g.ListMarks(ctx, "revoked:", time.Now())
	must(t, err)
	equal(t, listed["revoked:alice"].Equal(until), true)
	says(t, second(g.Mark(ctx, "a stranger's", time.Now(), until)), "raise maxmemory")

	for _, want := range []bool{true, false} {
		equal(t, g.take(hourly(1), time.Now()), want)
	}
	_, _, err = g.Take(ctx, tokenstore.RateSubject{Name: "a stranger"}, hourly(1), time.Now())
	says(t, err, "raise maxmemory")

	server.Do("CONFIG", "SET", "maxmemory", "0")
	g.holds(g.issue())
}

func TestAllButAccountsExpireUnaided(t *testing.T) {
	t.Parallel()
	server := testbed.StartRedis(t, testbed.RedisOptions{})
	g, ctx, now := connected(t, at(server)), t.Context(), time.Now()
	long, short, restored := g.issue(), newToken(), newToken()
	short.Expires, restored.Epoch = now.Add(time.Second), 2
	must(t, g.Issue(ctx, short, roomy))
	must(t, g.PutTokens(ctx, []tokenstore.Token{restored}))
	counter := tokenstore.Counter{Group: "{g}", Key: strings.Repeat("k", 5000), Limit: 5, Window: time.Hour}
	must(t, second(g.Reserve(ctx, counter, 1, now)))
	must(t, second(g.Settle(ctx, counter, 2, true, now)))
	must(t, second(g.Mark(ctx, "mark", now, now.Add(time.Hour))))
	must(t, second(g.Announce(ctx, "node", nil, now, time.Hour)))
	must(t, second(g.Check(ctx)))
	for range 2 {
		g.take(hourly(5), now)
	}
	for _, key := range allKeys(server) {
		if life, _ := server.Do("TTL", key).AsInt64(); (life < 0) != (key == g.keys.format() || key == g.keys.index()) || len(key) > 100 {
			t.Errorf("%s has the TTL %d", key, life)
		}
	}
	for _, key := range []string{g.keys.token(long.ID()), g.keys.epoch(1)} {
		if end, _ := server.Do("PEXPIRETIME", key).AsInt64(); end < long.Expires.UnixMilli() {
			t.Errorf("%s expires before its token", key)
		}
	}
}

func TestCountsStayBounded(t *testing.T) {
	t.Parallel()
	server := testbed.StartRedis(t, testbed.RedisOptions{})
	g, ctx, now := connected(t, at(server)), t.Context(), time.Now()
	size := func(key string) int64 {
		n, _ := server.Do("ZCARD", key).AsInt64()
		return n
	}
	must(t, g.PutTokens(ctx, newTokens(250)))
	for _, want := range []int64{151, 52, 3} {
		later := newToken()
		later.Issued, later.Expires = now.Add(9*time.Hour), now.Add(10*time.Hour)
		must(t, g.Issue(ctx, later, roomy))
		equal(t, size(g.keys.epoch(1)), want)
	}

	banned := tokenstore.Counter{Group: "g", Key: "banned", Limit: 3, Window: time.Hour}
	for i := range 500 {
		must(t, second(g.Settle(ctx, banned, 1, true, now)))
		must(t, second(g.Settle(ctx, tokenstore.Counter{Group: "g", Key: fmt.Sprint(i), Limit: 3, Window: time.Second}, 1, true, now)))
	}
	equal(t, size(g.keys.counter(banned)[1]), 3)
	other := connected(t, at(server))
	reservation, err := other.Reserve(ctx, banned, 2, now)
	must(t, err)
	equal(t, reservation.BlockedUntil.UnixMicro(), now.Add(time.Hour).UnixMicro())

	// A failure after the group was forgotten revives none from before.
	must(t, other.ForgetFailures(ctx, "g"))
	must(t, second(g.Settle(ctx, tokenstore.Counter{Group: "g", Limit: 3, Window: time.Hour}, 1, true, now)))
	for _, want := range []bool{false, false, true} {
		reached, err := g.Settle(ctx, banned, 1, true, now)
		must(t, err)
		equal(t, reached, want)
	}
}

func TestAnnouncementsAreJoinedUntilTheirLeasesEnd(t *testing.T) {
	t.Parallel()
	g, now := connected(t, at(testbed.StartRedis(t, testbed.RedisOptions{}))), time.Now()
	announce := func(node string, after time.Duration, credentials ...string) []string {
		all, err := g.Announce(t.Context(), node, credentials, now.Add(after), time.Minute)
		must(t, err)
		return all
	}
	equal(t, announce("old", 0, "a b\n\xff", "shared"), []string{"a b\n\xff", "shared"})
	equal(t, announce("new", 59*time.Second, "shared", "c"), []string{"a b\n\xff", "c", "shared"})
	equal(t, announce("new", time.Minute, "shared", "c"), []string{"c", "shared"})
}

// sharesQuota races two gateways for a quota whose epochs lie in several slots.
func sharesQuota(t *testing.T, config Config) {
	gateways := []*gateway{connected(t, config), connected(t, config)}
	quota := tokenstore.Quota{Epochs: []tokenstore.Epoch{11, 12, 13}, Limit: 10}
	var (
		issued atomic.Int64
		racers sync.WaitGroup
	)
	for i := range 60 {
		racers.Go(func() {
			token := newToken()
			token.Epoch = quota.Epochs[i%3]
			if err := gateways[i%2].Issue(t.Context(), token, quota); err == nil {
				issued.Add(1)
			} else if !errors.Is(err, tokenstore.ErrQuota) {
				t.Error(err)
			}
		})
	}
	racers.Wait()
	equal(t, issued.Load(), 10)
}
