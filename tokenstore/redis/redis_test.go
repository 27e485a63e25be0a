package redis

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/testbed"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/tokenstore/storetest"
)

var everything = tokenstore.Change{All: true}

// A gateway is a store, with what it has reported and logged.
type gateway struct {
	*Store
	t testing.TB

	mu      sync.Mutex
	changes []tokenstore.Change
	log     bytes.Buffer
}

// openGateway does not wait for Redis; connected does.
func openGateway(t testing.TB, config Config) *gateway {
	t.Helper()
	g := &gateway{t: t}
	config.Logger = slog.New(slog.NewTextHandler(g, nil))
	store, err := Open(config)
	must(t, err)
	t.Cleanup(func() {
		watching := store.Watching()
		must(t, store.Close())
		if t.Failed() {
			t.Logf("Watching said %v, and the store logged:\n%s", watching, &g.log)
		}
	})
	g.Store = store
	g.Watch(func(change tokenstore.Change) {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.changes = append(g.changes, change)
	})
	return g
}

func connected(t testing.TB, config Config) *gateway {
	t.Helper()
	g := openGateway(t, config)
	g.awaitWatching()
	g.takeChanges()
	return g
}

func at(server *testbed.Redis) Config { return Config{URLs: []string{server.URL()}} }

func (g *gateway) Write(line []byte) (int, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.log.Write(line)
}

func (g *gateway) logged(text string) int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return strings.Count(g.log.String(), text)
}

func (g *gateway) takeChanges() []tokenstore.Change {
	g.mu.Lock()
	defer g.mu.Unlock()
	changes := g.changes
	g.changes = nil
	return changes
}

// awaitChange returns the changes up to the wanted one, and any just after it.
func (g *gateway) awaitChange(want tokenstore.Change) (changes []tokenstore.Change) {
	g.t.Helper()
	testbed.Eventually(g.t, fmt.Sprintf("%+v is reported", want), func() bool {
		changes = append(changes, g.takeChanges()...)
		return slices.Contains(changes, want)
	})
	return changes
}

func (g *gateway) awaitWatching() {
	g.t.Helper()
	testbed.Eventually(g.t, "the store is watching", func() bool { return g.Watching() == nil })
}

func (g *gateway) awaitError(text string) {
	g.t.Helper()
	testbed.Eventually(g.t, "Watching says "+strconv.Quote(text), func() bool {
		err := g.Watching()
		return err != nil && strings.Contains(err.Error(), text)
	})
}

func (g *gateway) awaitMaster(server *testbed.Redis) {
	g.t.Helper()
	testbed.Eventually(g.t, "the store uses the new master", func() bool {
		return g.view.Load().link(server.Address) != nil && g.Watching() == nil
	})
}

// newToken makes a token like those of a password sign-in.
func newToken() tokenstore.Token {
	now := time.UnixMilli(time.Now().UnixMilli())
	return tokenstore.Token{
		Hash: sha256.Sum256([]byte(rand.Text())), Account: "alice.example", Epoch: 1,
		Method: "password", Address: "198.51.100.23", Issued: now, Expires: now.Add(8 * time.Hour),
	}
}

func newTokens(n int) []tokenstore.Token {
	tokens := make([]tokenstore.Token, n)
	for i := range tokens {
		tokens[i] = newToken()
	}
	return tokens
}

var roomy = tokenstore.Quota{Epochs: []tokenstore.Epoch{1}, Limit: 1 << 30}

func (g *gateway) issue() tokenstore.Token {
	g.t.Helper()
	token := newToken()
	must(g.t, g.Issue(g.t.Context(), token, roomy))
	return token
}

func (g *gateway) commit(put []tokenstore.Account, remove ...string) error {
	revision, err := g.Revision(g.t.Context())
	if err != nil {
		return err
	}
	return g.CommitAccounts(g.t.Context(), revision, put, remove)
}

func (g *gateway) holds(want tokenstore.Token) {
	g.t.Helper()
	got, err := g.Token(g.t.Context(), want.ID())
	must(g.t, err)
	equal(g.t, got, want)
}

func (g *gateway) lacks(token tokenstore.Token) {
	g.t.Helper()
	_, err := g.Token(g.t.Context(), token.ID())
	fails(g.t, err, tokenstore.ErrNotFound)
}

// cannotAnswer fails the test if any call succeeds, or gives one of the errors
// that are answers.
func (g *gateway) cannotAnswer() {
	g.t.Helper()
	ctx, token, now := g.t.Context(), newToken(), time.Now()
	counter := tokenstore.Counter{Limit: 1, Window: time.Hour}
	var calls sync.WaitGroup
	for name, call := range map[string]func() error{
		"Issue":          func() error { return g.Issue(ctx, token, roomy) },
		"PutTokens":      func() error { return g.PutTokens(ctx, []tokenstore.Token{token}) },
		"Token":          func() error { return second(g.Token(ctx, token.ID())) },
		"DeleteToken":    func() error { return g.DeleteToken(ctx, token.ID()) },
		"CountTokens":    func() error { return second(g.CountTokens(ctx, roomy.Epochs, now)) },
		"ListTokens":     func() error { _, _, err := g.ListTokens(ctx, "", 1); return err },
		"Revision":       func() error { return second(g.Revision(ctx)) },
		"Account":        func() error { return second(g.Account(ctx, "nobody")) },
		"ListAccounts":   func() error { return second(g.ListAccounts(ctx)) },
		"CommitAccounts": func() error { return g.CommitAccounts(ctx, noRevision, nil, nil) },
		"Announce":       func() error { return second(g.Announce(ctx, "node", nil, now, time.Hour)) },
		"Reserve":        func() error { return second(g.Reserve(ctx, counter, 1, now)) },
		"Settle":         func() error { return second(g.Settle(ctx, counter, 1, true, now)) },
		"ForgetFailures": func() error { return g.ForgetFailures(ctx, "group") },
		"Mark":           func() error { return second(g.Mark(ctx, "key", now, now.Add(time.Hour))) },
		"Marked":         func() error { return second(g.Marked(ctx, "key", now)) },
		"MarkEnds":       func() error { return second(g.MarkEnds(ctx, []string{"key"})) },
		"Take":           func() error { _, _, err := g.Take(ctx, tokenstore.RateSubject{}, hourly(1), now); return err },
		"Check":          func() error { return second(g.Check(ctx)) },
	} {
		calls.Go(func() {
			if err := call(); err == nil || errors.Is(err, tokenstore.ErrNotFound) ||
				errors.Is(err, tokenstore.ErrQuota) || errors.Is(err, tokenstore.ErrConflict) {
				g.t.Errorf("%s answered %v", name, err)
			}
		})
	}
	calls.Wait()
}

func second[T any](_ T, err error) error { return err }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func fails(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got the error %v, want %v", err, want)
	}
}

func says(t testing.TB, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Fatalf("got the error %v, want one with %q", err, want)
	}
}

func equal[T any](t testing.TB, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, want %+v", got, want)
	}
}

// conform runs the conformance suite, under prefixes that SCAN must escape.
func conform(t *testing.T, config Config) {
	storetest.Run(t, func(t *testing.T) tokenstore.Store {
		config.Prefix = `gatehouse:[a]*?\` + rand.Text()
		store, err := Open(config)
		must(t, err)
		return store
	})
}

func TestSingleServerConforms(t *testing.T) {
	t.Parallel()
	conform(t, at(testbed.StartRedis(t, testbed.RedisOptions{})))
}
