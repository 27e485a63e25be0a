package redis

import (
	"encoding/json"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/testbed"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/tokenstore/internal/record"
)

var (
	office  = []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}
	pins    = []tokenstore.Pin{{Provider: "corp", Claim: "sub", Subject: "1", For: "a@x"}}
	revoked = time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)
)

func credential(epochs ...tokenstore.Epoch) []tokenstore.Credential {
	return []tokenstore.Credential{{ID: "c", Epochs: epochs}}
}

func (g *gateway) reads(key string, want tokenstore.Account) {
	g.t.Helper()
	got, err := g.Account(g.t.Context(), key)
	must(g.t, err)
	equal(g.t, got, want)
	all, err := g.ListAccounts(g.t.Context())
	must(g.t, err)
	equal(g.t, all, []tokenstore.Account{want})
}

func valueOf(server *testbed.Redis, key string) string {
	value, _ := server.Do("GET", key).ToString()
	return value
}

// The values are those of format 2, and the first is what format 1 makes of them.
func TestWhatFormatTwoWrites(t *testing.T) {
	t.Parallel()
	server := testbed.StartRedis(t, testbed.RedisOptions{})
	g := connected(t, at(server))
	holds := func(account tokenstore.Account, first, second string) {
		t.Helper()
		must(t, g.commit([]tokenstore.Account{account}))
		equal(t, valueOf(server, "gatehouse:{accounts}:a:al"), first)
		equal(t, valueOf(server, "gatehouse:{accounts}:x:al"), second)
	}
	holds(tokenstore.Account{Name: "Al", Type: tokenstore.Technician, Pins: pins, Revoked: revoked}, `{"name":"Al","type":"technician"}`,
		`{"format":2,"pins":[{"provider":"corp","claim":"sub","subject":"1","for":"a@x"}],"revoked":"2026-01-02T03:04:05Z"}`)
	holds(tokenstore.Account{Name: "Al", Type: tokenstore.Technician, Allow: office}, `{"name":"Al","type":"needs a newer Gatehouse","disabled":true}`,
		`{"format":2,"type":"technician","allow":["192.0.2.0/24"]}`)
	holds(tokenstore.Account{Name: "Al"}, `{"name":"Al"}`, "")
	fields, _ := server.Do("HKEYS", g.keys.index()).AsStrSlice()
	equal(t, distinct(fields), []string{"born", "k:al", "revision"})
}

func TestWhatAGatewayOfFormatOneLeavesBehind(t *testing.T) {
	t.Parallel()
	server := testbed.StartRedis(t, testbed.RedisOptions{})
	g := connected(t, at(server))
	put := func(a tokenstore.Account) {
		data, err := json.Marshal(a)
		must(t, err)
		server.Do("SET", g.keys.account("al"), string(data))
		server.Do("HSET", g.keys.index(), "k:al", "al")
	}
	remove := func() {
		server.Do("DEL", g.keys.account("al"))
		server.Do("HDEL", g.keys.index(), "k:al")
	}
	account := tokenstore.Account{Name: "Al", Type: tokenstore.Technician, Credentials: credential(1), Allow: office, Pins: pins}
	must(t, g.commit([]tokenstore.Account{account}))

	// It revokes the tokens.
	put(tokenstore.Account{Name: "Al", Type: record.Sealed, Disabled: true, Credentials: credential()})
	account.Credentials = credential()
	g.reads("al", account)

	remove()
	for _, key := range account.Keys() {
		fails(t, second(g.Account(t.Context(), key)), tokenstore.ErrNotFound)
	}
	// It adds or restores the account without the restriction.
	put(tokenstore.Account{Name: "Al", Type: tokenstore.Technician, Credentials: credential()})
	account.Disabled = true
	g.reads("al", account)

	// A declared account inherits nothing from a stored one, or the reverse.
	declared := tokenstore.Account{Name: "Al", Declared: true}
	put(declared)
	g.reads("al", declared)
	declared.Pins, declared.Revoked = pins, revoked
	must(t, g.commit([]tokenstore.Account{declared}))
	remove()
	for _, key := range declared.Keys() {
		g.reads(key, declared)
	}
	put(tokenstore.Account{Name: "Al"})
	g.reads("al", tokenstore.Account{Name: "Al"})
	fails(t, second(g.Account(t.Context(), pins[0].Key())), tokenstore.ErrNotFound)
}

func TestUnreadableRestrictionsSealAnAccount(t *testing.T) {
	t.Parallel()
	server := testbed.StartRedis(t, testbed.RedisOptions{})
	g := connected(t, at(server))
	for _, c := range []struct{ key, value, kept string }{
		{g.keys.extension("al"), `{"format":2,"hours":"9-5"}`, `"hours":"9-5"`},
		{g.keys.extension("al"), `{"format":3,"pins":{"a":1}}`, `"pins":{"a":1}`},
		{g.keys.account("al"), `{"name":"Al","credentials":[{"id":"c","epochs":[1],"uses":3}]}`, `"uses":3`},
		{g.keys.account("al"), `{"name":"Al","type":"needs a newer Gatehouse","credentials":[{"id":"c","epochs":[1]}]}`, "newer"}, // its extension is lost
	} {
		must(t, g.commit([]tokenstore.Account{{Name: "Al", Credentials: credential(1)}}))
		must(t, second(g.Account(t.Context(), "al")))
		g.takeChanges()
		server.Do("SET", c.key, c.value)
		g.awaitChange(tokenstore.Change{Account: "al"})
		sealed := tokenstore.Account{Name: "Al", Type: record.Sealed, Disabled: true, Credentials: credential()}
		g.reads("al", sealed)

		says(t, g.commit([]tokenstore.Account{{Name: "Al", Credentials: credential()}}), "cannot read")
		equal(t, valueOf(server, c.key), c.value)
		sealed.Revoked = revoked
		must(t, g.commit([]tokenstore.Account{sealed}))
		g.reads("al", sealed)
		equal(t, strings.Contains(valueOf(server, c.key), c.kept), true)
		equal(t, strings.Contains(valueOf(server, g.keys.account("al")), "epochs"), false)
		must(t, g.commit(nil, "al"))
		isChangeRecord := func(key string) bool { return strings.HasPrefix(key, g.keys.change("")) }
		equal(t, slices.DeleteFunc(allKeys(server), isChangeRecord), []string{g.keys.format(), g.keys.index()})
	}
}
