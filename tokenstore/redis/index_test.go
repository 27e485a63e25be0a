package redis

import (
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/testbed"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/tokenstore/internal/record"
)

func TestACommitWithoutAChangeRecordBreaksTheChain(t *testing.T) {
	t.Parallel()
	server := testbed.StartRedis(t, testbed.RedisOptions{})
	g, ctx := connected(t, at(server)), t.Context()
	must(t, g.commit([]tokenstore.Account{{Name: "alice"}}))
	before, err := g.Revision(ctx)
	must(t, err)
	server.Do("HSET", g.keys.index(), revisionField, "that of an earlier release")
	must(t, g.commit([]tokenstore.Account{{Name: "bob"}}))
	after, err := g.Revision(ctx)
	must(t, err)
	fails(t, second(g.ChangedAccounts(ctx, before, after)), tokenstore.ErrNotIndexed)
}

func TestKeysOfEarlierReleasesAreIndexedWhenRead(t *testing.T) {
	t.Parallel()
	server := testbed.StartRedis(t, testbed.RedisOptions{})
	g, ctx := connected(t, at(server)), t.Context()
	keys := newTokens(2)
	for _, key := range keys {
		key.Name = "nightly"
		server.Do("SET", g.keys.token(key.ID()), string(record.Encode(key)))
	}
	indexed := func() int {
		found, err := g.APIKeys(ctx, time.Now())
		must(t, err)
		return len(found)
	}
	equal(t, indexed(), 0)
	must(t, second(g.Token(ctx, keys[0].ID())))
	equal(t, indexed(), 1)
	_, _, err := g.ListTokens(ctx, "", 1000)
	must(t, err)
	equal(t, indexed(), 2)
}

func TestAKeysRecordOutlastsItByAWeek(t *testing.T) {
	t.Parallel()
	server := testbed.StartRedis(t, testbed.RedisOptions{})
	g, key := connected(t, at(server)), newToken()
	key.Name = "nightly"
	must(t, g.Issue(t.Context(), key, roomy))
	end, _ := server.Do("PEXPIRETIME", g.keys.token(key.ID())).AsInt64()
	equal(t, end >= key.Expires.Add(record.KeyLinger).UnixMilli(), true)
}
