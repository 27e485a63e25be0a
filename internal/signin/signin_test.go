package signin

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/audit"
	"github.com/gatehouse/gatehouse/internal/backend"
	"github.com/gatehouse/gatehouse/internal/format1"
	"github.com/gatehouse/gatehouse/internal/signin/hashing"
	"github.com/gatehouse/gatehouse/internal/signin/throttle"
	"github.com/gatehouse/gatehouse/internal/testbed/rig"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers"
	"github.com/gatehouse/gatehouse/verifiers/password"
)

// A desk is a service with the technician ann, whose password is "right". Three
// failures for one account at one address are a ban.
type desk struct {
	*Service
	t     *testing.T
	clock rig.Clock
	from  Request
}

func newDesk(t *testing.T, opened tokenstore.Store) *desk {
	store := format1.Adapt(opened)
	d := &desk{t: t, from: Request{Address: "192.0.2.1"}}
	registry := accounts.NewRegistry(store, "node", d.clock.Now)
	d.Service = &Service{Store: store, Registry: registry, Checker: access.NewChecker(store, registry), Throttle: throttle.New(store, d.clock.Now), Audit: audit.New(), Now: d.clock.Now}
	few, many := throttle.Rate{Failures: 3, Window: time.Minute}, throttle.Rate{Failures: 100, Window: time.Minute}
	d.Configure(&Config{
		TokenLifetime: time.Hour, TokensPerAccount: 100, Hashing: hashing.Limits{Concurrency: 1, Queue: 8, Wait: time.Minute},
		Throttle: throttle.Limits{AccountAndAddress: few, Address: many, Account: many},
	})
	d.add(accounts.Account{Name: "ann", Email: "ann@example.com", Roles: []string{"a", "b"}}, rig.Hash("right"))
	return d
}

func (d *desk) add(a accounts.Account, hash string) {
	a.Type, a.Credentials = cmp.Or(a.Type, tokenstore.Technician), []tokenstore.Credential{{Hash: hash}}
	_, err := d.Registry.Add(d.t.Context(), a)
	rig.Must(d.t, err)
}

func (d *desk) patch(name string, patch accounts.Patch) {
	_, err := d.Registry.Edit(d.t.Context(), name, patch.Apply)
	rig.Must(d.t, err)
}

// word says how a sign-in ended, as its client would see that.
func (d *desk) word(grant Grant, err error) string {
	_, banned := errors.AsType[*throttle.Blocked](err)
	_, badScope := errors.AsType[*ScopeError](err)
	switch {
	case banned:
		return "banned"
	case badScope:
		return "scope"
	case errors.Is(err, verifiers.ErrRejected):
		return "refused"
	case err != nil:
		return "later"
	}
	return d.who(grant.Token)
}

func (d *desk) who(token string) string {
	session, err := d.Checker.Check(d.t.Context(), token, d.Now())
	if err != nil {
		return "dead"
	}
	return session.Name + ":" + session.Roles
}

func (d *desk) password(name string, secrets ...string) (words []string) {
	for _, secret := range secrets {
		words = append(words, d.word(d.Password(d.t.Context(), d.from, name, secret)))
	}
	return words
}

func (d *desk) client(id string, secrets ...string) (words []string) {
	for _, secret := range secrets {
		words = append(words, d.word(d.ClientCredentials(d.t.Context(), d.from, Client{[]string{id}, []string{secret}})))
	}
	return words
}

func says(t *testing.T, words []string, want string) {
	t.Helper()
	rig.Equal(t, strings.Join(words, " "), want)
}

func TestEverySpellingOfANameSharesOneCount(t *testing.T) {
	d := newDesk(t, rig.Store(t))
	for _, spellings := range [][]string{{"ann", " ANN", "Ann@Example.com"}, {"nobody", " NOBODY", "Nobody"}} {
		for _, name := range spellings {
			says(t, d.password(name, "wrong"), "refused")
		}
		says(t, d.password(spellings[0], "right"), "banned")
	}
}

func TestOnlyAGeneratedSecretPassesABan(t *testing.T) {
	d := newDesk(t, rig.Store(t))
	generated, hash := password.Generate()
	d.add(accounts.Account{Name: "job", Type: tokenstore.Application}, hash)
	d.add(accounts.Account{Name: "chosen", Type: tokenstore.Application}, rig.Hash(generated))
	d.add(accounts.Account{Name: "vouched", Type: tokenstore.Application}, "")
	says(t, d.client("job", "a", "b", "c", generated+"x", generated), "refused refused refused banned job:")
	says(t, d.client("chosen", "a", "b", "c", generated), "refused refused refused banned")
	says(t, d.client("vouched", "", "none"), "refused refused")
	d.patch("job", accounts.Patch{Allow: &[]string{"192.0.2.2"}})
	says(t, d.client("job", generated), "banned")
}

func TestFromAnotherAddressTheRightPasswordIsAsGoodAsAWrongOne(t *testing.T) {
	d := newDesk(t, rig.Store(t))
	d.patch("ann", accounts.Patch{Allow: &[]string{"192.0.2.2"}})
	d.from.Narrowed, d.from.Roles = true, []string{"lacking"}
	says(t, d.password("ann", "right", "right", "right", "right"), "refused refused refused banned")
	d.from = Request{Address: "::ffff:192.0.2.2"}
	says(t, d.password("ann", "right"), "ann:a,b")
}

func TestNarrowing(t *testing.T) {
	d := newDesk(t, rig.Store(t))
	for want, roles := range map[string][]string{"ann:a": {"a"}, "ann:": nil, "scope": {"a", "c"}} {
		d.from.Narrowed, d.from.Roles = true, roles
		says(t, d.password("ann", "right"), want)
	}
	says(t, d.password("ann", "wrong"), "refused")

	old := newDesk(t, rig.Format1(rig.Store(t)))
	says(t, old.password("ann", "right"), "ann:a,b")
	old.from.Narrowed = true
	says(t, old.password("ann", "right"), "scope")
}

func TestAKeyHasALifeOfItsOwnAndDiesWithThePassword(t *testing.T) {
	d := newDesk(t, rig.Store(t))
	create := func(request Request) (string, error) {
		ann, _ := d.Registry.Get(t.Context(), "ann")
		key, _, err := d.CreateKey(t.Context(), request, ann, "probe", Never)
		return key, err
	}
	key, err := create(Request{Narrowed: true, Roles: []string{"b"}})
	rig.Must(t, err)
	d.clock.Pass(100 * 365 * 24 * time.Hour)
	rig.Must(t, d.Store.Sweep(t.Context(), d.Now()))
	rig.Equal(t, d.who(key), "ann:b")
	_, err = create(Request{Narrowed: true, Roles: []string{"admin"}})
	rig.Fails(t, err, `"admin"`)
	d.patch("ann", accounts.Patch{PasswordHash: new(rig.Hash("new"))})
	rig.Equal(t, d.who(key), "dead")
	d.patch("ann", accounts.Patch{Disabled: new(true)})
	_, err = create(Request{})
	rig.Fails(t, err, "disabled")
}

// A remote is a backend that takes the password "theirs" for any name, and knows
// CORP\name as name.
type remote struct {
	calls atomic.Int64
	// same, if set, is the one token that it hands out. down has it fail.
	same atomic.Pointer[string]
	down atomic.Bool
}

func (d *desk) relay(config backend.RelayConfig) *remote {
	b := new(remote)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/me" {
			_, name, _ := strings.Cut(r.Header.Get("Authorization"), "/")
			fmt.Fprintf(w, `{"user":{"name":%q}}`, name)
			return
		}
		token := fmt.Sprint(b.calls.Add(1), "/", strings.TrimPrefix(r.PostFormValue("username"), `CORP\`))
		switch {
		case b.down.Load():
			w.WriteHeader(http.StatusBadGateway)
		case r.PostFormValue("password")+r.PostFormValue("client_secret") != "theirs":
			w.WriteHeader(http.StatusBadRequest)
		default:
			fmt.Fprintf(w, `{"access_token":%q,"expires_in":600}`, *cmp.Or(b.same.Load(), &token))
		}
	}))
	d.t.Cleanup(server.Close)
	config.URL = server.URL
	var err error
	d.from.Relay, err = backend.NewRelay(config)
	rig.Must(d.t, err)
	return b
}

func TestARelayPassesOnOnlyWhatCouldOpenAnAccount(t *testing.T) {
	d := newDesk(t, rig.Store(t))
	b := d.relay(backend.RelayConfig{})
	d.add(accounts.Account{Name: "gone", Disabled: true}, "")
	d.add(accounts.Account{Name: "job", Type: tokenstore.Application}, "")
	for _, name := range []string{"nobody", "gone", "job"} {
		says(t, d.password(name, "theirs"), "refused")
	}
	says(t, append(d.client("ann", "theirs"), d.password("ann", "")...), "refused refused")
	rig.Equal(t, b.calls.Load(), 0)

	d.clock.Pass(time.Minute)
	b.down.Store(true)
	says(t, d.password("ann", "a", "b", "c", "d"), "later later later later")
	b.down.Store(false)
	says(t, append(d.client("job", "theirs"), d.password("ann", "theirs", "right", "b", "c", "theirs")...), "job: ann:a,b refused refused refused banned")
	rig.Equal(t, b.calls.Load(), 9)
}

func TestARelayedTokenHasTheShorterLife(t *testing.T) {
	d := newDesk(t, rig.Store(t))
	d.relay(backend.RelayConfig{})
	for ours, want := range map[time.Duration]time.Duration{time.Hour: 10 * time.Minute, time.Minute: time.Minute} {
		d.Config().TokenLifetime = ours
		grant, err := d.Password(t.Context(), d.from, "ann", "theirs")
		rig.Must(t, err)
		rig.Equal(t, grant.Lifetime <= want && grant.Lifetime > want-30*time.Second, true)
		d.clock.Pass(want)
		rig.Equal(t, d.who(grant.Token), "dead")
	}
}

func TestASecondSpellingDodgesNoDisabledAccount(t *testing.T) {
	d := newDesk(t, rig.Store(t))
	d.relay(backend.RelayConfig{Enroll: true, IdentityPath: "/me", IdentityField: "user.name"})
	says(t, d.password(`CORP\bob`, "wrong", "theirs"), "refused bob:")
	says(t, d.password(`CORP\ann`, "theirs"), "ann:a,b")
	says(t, append(d.password("ann", "a", "b", "c"), d.password(`CORP\ann`, "theirs")...), "refused refused refused refused")
	d.patch("bob", accounts.Patch{Disabled: new(true)})
	says(t, d.password(`CORP\bob`, "theirs"), "refused")
	says(t, d.client("job", "theirs"), "job:") // it has no profile
	all, err := d.Registry.List(t.Context())
	rig.Must(t, err)
	rig.Equal(t, len(all), 3)
}

func TestOneTokenHandedOutTwiceMixesNobodyUp(t *testing.T) {
	d := newDesk(t, rig.Store(t))
	b := d.relay(backend.RelayConfig{})
	d.add(accounts.Account{Name: "bob"}, "")
	b.same.Store(new("same"))
	says(t, append(d.password("bob", "theirs", "theirs"), d.password("ann", "theirs")...), "bob: bob: later")
	rig.Equal(t, d.who("same"), "bob:")
	// Bob still has the text when it is revoked.
	_, err := d.SignOut(t.Context(), "", "same")
	rig.Must(t, err)
	says(t, append(d.password("ann", "theirs"), d.who("same")), "later dead")

	b.same.Store(new("narrow"))
	d.from.Narrowed = true
	says(t, d.password("ann", "theirs"), "ann:")
	d.from.Narrowed = false
	says(t, append(d.password("ann", "theirs"), d.who("narrow")), "later ann:")

	b.same.Store(new("raced"))
	var (
		group sync.WaitGroup
		words [4]string
	)
	for i, name := range []string{"ann", "bob", "ann", "bob"} {
		group.Go(func() { words[i] = d.password(name, "theirs")[0] })
	}
	group.Wait()
	if (words[0] != "later" || words[2] != "later") == (words[1] != "later" || words[3] != "later") {
		t.Errorf("both or neither got it: %q", words)
	}
}
