package gateway

import (
	"context"
	"errors"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"
	"golang.org/x/crypto/bcrypt"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/assertion"
	"github.com/gatehouse/gatehouse/internal/audit"
	"github.com/gatehouse/gatehouse/internal/signin"
	"github.com/gatehouse/gatehouse/internal/signin/hashing"
	"github.com/gatehouse/gatehouse/internal/signin/throttle"
	_ "github.com/gatehouse/gatehouse/internal/testbed/seeded"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/tokenstore/bolt"
)

type fataler interface {
	Helper()
	Fatal(...any)
}

func must(t fataler, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A rig is a gateway on a real store, with a clock that a test moves and hooks
// between the two.
type rig struct {
	*Gateway
	t     fataler
	clock *atomic.Int64
	store *hookedStore
}

type hookedStore struct {
	*bolt.Store
	// afterRead runs once, between a read and its return.
	afterRead  atomic.Pointer[func()]
	unwritable atomic.Bool
}

func (s *hookedStore) hook() {
	if hook := s.afterRead.Swap(nil); hook != nil {
		(*hook)()
	}
}

func (s *hookedStore) Token(ctx context.Context, id tokenstore.TokenID) (tokenstore.Token, error) {
	defer s.hook()
	return s.Store.Token(ctx, id)
}

func (s *hookedStore) Account(ctx context.Context, key string) (tokenstore.Account, error) {
	defer s.hook()
	return s.Store.Account(ctx, key)
}

func (s *hookedStore) CommitAccounts(ctx context.Context, revision string, put []tokenstore.Account, remove []string) error {
	if s.unwritable.Load() {
		return errors.New("the disk is full")
	}
	return s.Store.CommitAccounts(ctx, revision, put, remove)
}

func newClock() *atomic.Int64 {
	clock := new(atomic.Int64)
	clock.Store(time.Date(2026, 12, 1, 0, 0, 0, 0, time.UTC).UnixNano())
	return clock
}

func openRig(t fataler, path string, clock *atomic.Int64, declared ...accounts.Account) *rig {
	store, err := bolt.Open(path)
	must(t, err)
	r := &rig{t: t, clock: clock, store: &hookedStore{Store: store}}
	r.Gateway = New(r.store, path, func() time.Time { return time.Unix(0, clock.Load()) })
	r.declare(declared...)
	return r
}

func newRig(t testing.TB, declared ...accounts.Account) *rig {
	r := openRig(t, filepath.Join(t.TempDir(), "store.db"), newClock(), declared...)
	t.Cleanup(func() { must(t, r.Close()) })
	return r
}

func (r *rig) declare(declared ...accounts.Account) {
	config := accounts.NewConfig(nil)
	for _, a := range declared {
		must(r.t, config.Declare(a))
	}
	rate := func(failures int) throttle.Rate { return throttle.Rate{Failures: failures, Window: 15 * time.Minute} }
	r.Configure(&Config{
		Accounts: config, Keys: assertion.NewKeys(nil, r.Now), CachedTokens: 100, Audit: audit.Sink{Logger: zap.NewNop()}, Logger: zap.NewNop(),
		SignIn: &signin.Config{
			TokenLifetime: 8 * time.Hour, TokensPerAccount: 1000, Hashing: hashing.Limits{Concurrency: 1, Queue: 8, Wait: time.Minute},
			Throttle: throttle.Limits{AccountAndAddress: rate(10), Address: rate(100), Account: rate(100)},
		},
	})
}

func (r *rig) pass(d time.Duration) { r.clock.Add(int64(d)) }

func (r *rig) signIn(name, password string) string {
	r.t.Helper()
	grant, err := r.SignIn.Password(context.Background(), signin.Request{Address: "192.0.2.1"}, name, password)
	must(r.t, err)
	return grant.Token
}

func (r *rig) works(token string) bool {
	r.t.Helper()
	_, err := r.Checker.Check(context.Background(), token, r.Now())
	if !errors.Is(err, access.ErrInvalid) {
		must(r.t, err)
	}
	return err == nil
}

var hashes = map[string]string{"one": bcrypted("one", bcrypt.MinCost), "two": bcrypted("two", bcrypt.MinCost)}

func bcrypted(password string, cost int) string {
	hash, _ := bcrypt.GenerateFromPassword([]byte(password), cost)
	return string(hash)
}

func technician(name, password string) accounts.Account {
	return accounts.Account{Name: name, Type: tokenstore.Technician, Credentials: []tokenstore.Credential{{Hash: hashes[password]}}}
}

func TestATokenWorksForItsWholeLifeAndNoLonger(t *testing.T) {
	r := newRig(t, technician("ann", "one"))
	token := r.signIn("ann", "one")
	r.pass(8*time.Hour - time.Millisecond)
	must(t, r.Store.Sweep(t.Context(), r.Now()))
	if !r.works(token) {
		t.Error("it died early")
	}
	r.pass(time.Millisecond)
	if r.works(token) {
		t.Error("the cache outlives it")
	}
}

func TestAnIDIsNotTheWholeHash(t *testing.T) {
	r := newRig(t, technician("ann", "one"))
	record, err := r.Checker.Record(t.Context(), r.signIn("ann", "one"))
	must(t, err)
	token, hash := access.NewToken()
	record.Hash = hash
	record.Hash[31]++
	must(t, r.Store.PutTokens(t.Context(), []tokenstore.Token{record}))
	if r.works(token) {
		t.Error("a token passes on the start of its hash")
	}
}

// A check that read its records just before a revocation may pass. It must not
// leave them in the cache for the next.
func TestARevocationDuringACheckIsNotCachedOver(t *testing.T) {
	r := newRig(t, technician("ann", "one"))
	token := r.signIn("ann", "one")
	r.store.afterRead.Store(new(func() {
		_, err := r.SignIn.SignOut(t.Context(), "", token)
		must(t, err)
	}))
	if !r.works(token) || r.works(token) {
		t.Error("during the read of the token")
	}

	token = r.signIn("ann", "one")
	r.declare(technician("ann", "one")) // empties the cache
	r.stopUpkeep()
	r.store.afterRead.Store(new(func() {
		r.store.afterRead.Store(new(func() { must(t, r.Registry.Revoke(t.Context(), "ann")) }))
	}))
	if !r.works(token) || r.works(token) {
		t.Error("during the read of the account")
	}
}

func TestASignInThatRacesANewPasswordGetsNoLastingToken(t *testing.T) {
	for name, declared := range map[string]bool{"stored": false, "declared": true} {
		r := newRig(t)
		set := func(password string) {
			if declared {
				r.declare(technician("ann", password))
				return
			}
			_, err := r.Registry.Import(t.Context(), []accounts.Row{{Number: 1, Name: "ann", Patch: accounts.Patch{PasswordHash: new(hashes[password])}}}, nil, false)
			must(t, err)
		}
		set("one")
		r.store.afterRead.Store(new(func() { set("two") }))
		grant, _ := r.SignIn.Password(t.Context(), signin.Request{}, "ann", "one")
		set("one")
		if r.works(grant.Token) {
			t.Errorf("%s: the old password got a token that came back with it", name)
		}
	}
}

func TestASignInThatRacesARevocationGetsATokenThatWorks(t *testing.T) {
	r := newRig(t, technician("ann", "one"))
	r.signIn("ann", "one")
	r.store.afterRead.Store(new(func() { must(t, r.Registry.Revoke(t.Context(), "ann")) }))
	if !r.works(r.signIn("ann", "one")) {
		t.Error("it was dead when it was handed out")
	}
}

func TestWithdrawingHoldsWhileTheStoreCannotBeWritten(t *testing.T) {
	r := newRig(t, technician("ann", "one"), technician("bob", "one"))
	anns, bobs := r.signIn("ann", "one"), r.signIn("bob", "one")
	r.store.unwritable.Store(true)
	r.declare(technician("bob", "one"))
	r.declare(technician("ann", "one"), technician("bob", "one"))
	if r.works(anns) || !r.works(bobs) {
		t.Error("while it cannot")
	}
	r.store.unwritable.Store(false)
	if !r.works(r.signIn("ann", "one")) || r.works(anns) {
		t.Error("once it can")
	}
}

func TestABanEndsWithItsWindow(t *testing.T) {
	r := newRig(t, technician("ann", "one"))
	for range 10 {
		_, _ = r.SignIn.Password(t.Context(), signin.Request{Address: "192.0.2.1"}, "ann", "wrong")
		r.pass(time.Minute)
	}
	_, err := r.SignIn.Password(t.Context(), signin.Request{Address: "192.0.2.1"}, "ann", "one")
	if blocked, ok := errors.AsType[*throttle.Blocked](err); !ok || blocked.Wait != 5*time.Minute {
		t.Fatalf("%#v", err)
	}
	r.pass(5 * time.Minute)
	r.signIn("ann", "one")
}
