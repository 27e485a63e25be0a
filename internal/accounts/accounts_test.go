package accounts

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/format1"
	"github.com/gatehouse/gatehouse/internal/testbed/rig"
	"github.com/gatehouse/gatehouse/tokenstore"
)

var hashes = []string{rig.Hash("one"), rig.Hash("two")}

type fixture struct {
	*Registry
	t     *testing.T
	clock *rig.Clock
}

func newFixture(t *testing.T, store tokenstore.Store) fixture {
	clock := new(rig.Clock)
	return fixture{NewRegistry(format1.Adapt(store), "node", clock.Now), t, clock}
}

func person(name string) Account {
	return Account{Name: name, Type: tokenstore.Technician, Email: name + "@example.com", Credentials: []tokenstore.Credential{{Hash: hashes[0]}}}
}

func subject(id string) tokenstore.Pin {
	return tokenstore.Pin{Provider: "okta", Issuer: "https://okta.example", Claim: "sub", Subject: id}
}

func (f fixture) declare(all ...Account) {
	f.t.Helper()
	config := NewConfig(nil)
	for _, a := range all {
		rig.Must(f.t, config.Declare(a))
	}
	f.Configure(config)
	_, err := f.Reconcile(f.t.Context())
	rig.Must(f.t, err)
}

func (f fixture) add(a Account) Account {
	f.t.Helper()
	a, err := f.Add(f.t.Context(), a)
	rig.Must(f.t, err)
	return a
}

func (f fixture) get(name string) Account {
	f.t.Helper()
	a, err := f.Get(f.t.Context(), name)
	rig.Must(f.t, err)
	return a
}

func (f fixture) patch(name string, patch Patch) {
	f.t.Helper()
	_, err := f.Edit(f.t.Context(), name, patch.Apply)
	rig.Must(f.t, err)
}

// token returns one that the account's first credential obtained.
func (f fixture) token(name string) tokenstore.Token {
	f.t.Helper()
	a := f.get(name)
	_, epoch, err := f.Open(f.t.Context(), a, a.Credentials[0].ID)
	rig.Must(f.t, err)
	return tokenstore.Token{Account: Key(a), Epoch: epoch, Expires: f.clock.Now().Add(time.Hour)}
}

func (f fixture) honours(token tokenstore.Token) bool {
	_, good := ValidCredential(f.get(token.Account), token, f.clock.Now())
	return good
}

func (f fixture) pin(name string, pin tokenstore.Pin) error {
	return f.Pin(f.t.Context(), f.get(name), pin)
}

func (f fixture) holder(pin tokenstore.Pin) string {
	f.t.Helper()
	a, err := f.ByPin(f.t.Context(), pin)
	if !errors.Is(err, ErrNotFound) {
		rig.Must(f.t, err)
	}
	return a.Name
}

func (f fixture) restore(backup ...Account) {
	f.t.Helper()
	plan, err := f.PlanRestore(f.t.Context(), Backup{Accounts: backup})
	rig.Must(f.t, err)
	_, _, err = plan.Commit(f.t.Context())
	rig.Must(f.t, err)
}

// eachKind runs a test on a stored and on a declared account. set makes or changes it.
func eachKind(t *testing.T, test func(t *testing.T, f fixture, set func(Account))) {
	t.Run("declared", func(t *testing.T) {
		f := newFixture(t, rig.Store(t))
		test(t, f, func(a Account) { f.declare(a) })
	})
	t.Run("stored", func(t *testing.T) {
		f := newFixture(t, rig.Store(t))
		test(t, f, func(a Account) {
			patch := Patch{Email: &a.Email, Disabled: &a.Disabled, PasswordHash: &a.Credentials[0].Hash}
			_, err := f.Import(t.Context(), []Row{{Number: 1, Name: a.Name, Patch: patch}}, nil, false)
			rig.Must(t, err)
		})
	})
}

func TestNoTwoAccountsShareAKey(t *testing.T) {
	f := newFixture(t, rig.Store(t))
	f.declare(person("ann"))
	f.add(person("Zoë"))
	for name, place := range map[string]string{"ANN": "Caddyfile", "Ann@Example.com": "Caddyfile", "zoe\u0308": "store"} {
		_, err := f.Add(t.Context(), Account{Name: name, Type: tokenstore.Technician})
		rig.Fails(t, err, "taken", place)
	}
}

func TestWhatKillsTokensIsDated(t *testing.T) {
	eachKind(t, func(t *testing.T, f fixture, set func(Account)) {
		ann, disabled, changed := person("ann"), person("ann"), person("ann")
		disabled.Disabled, changed.Credentials[0].Hash = true, hashes[1]
		set(ann)
		set(disabled) // before any sign-in, when a declared account has no record yet
		set(ann)
		rig.Equal(t, f.get("ann").Revoked, f.clock.Now())
		for name, kill := range map[string]func(){
			"disabling":      func() { set(disabled); set(ann) },
			"a new password": func() { set(changed); set(ann) },
			"revoking":       func() { rig.Must(t, f.Revoke(t.Context(), "ann")) },
			"revoking all":   func() { rig.Must(t, f.RevokeAll(t.Context())) },
		} {
			token := f.token("ann")
			f.clock.Pass(time.Minute)
			set(ann)
			if !f.honours(token) || f.get("ann").Revoked.Equal(f.clock.Now()) {
				t.Fatal("no change killed a token")
			}
			kill()
			if f.honours(token) || !f.get("ann").Revoked.Equal(f.clock.Now()) {
				t.Errorf("%s leaves a token, or no date", name)
			}
		}
	})
}

func TestAPinOutlastsAllButAnotherEmail(t *testing.T) {
	eachKind(t, func(t *testing.T, f fixture, set func(Account)) {
		ann := person("ann")
		set(ann)
		f.token("ann")
		rig.Must(t, f.pin("ann", subject("1")))
		ann.Disabled = true
		set(ann)
		rig.Equal(t, f.holder(subject("1")), "ann")
		ann.Disabled, ann.Credentials[0].Hash = false, hashes[1]
		set(ann)
		rig.Fails(t, f.pin("ann", subject("2")), "pinned", "account unpin")

		ann.Email = "other@example.com"
		set(ann)
		set(person("ann"))
		rig.Equal(t, f.holder(subject("1")), "")
		rig.Must(t, f.pin("ann", subject("2")))

		token := f.token("ann")
		rig.Must(t, f.Unpin(t.Context(), "ann"))
		rig.Equal(t, f.honours(token), false)
		rig.Must(t, f.pin("ann", subject("3")))
	})
}

func TestARemovedDeclaredAccountLeavesNothingBehind(t *testing.T) {
	f := newFixture(t, rig.Store(t))
	f.declare(person("ann"))
	rig.Must(t, f.pin("ann", subject("1")))
	f.declare()
	rig.Equal(t, f.holder(subject("1")), "")
	f.add(person("ann"))
}

func TestWhichPinsAreRivals(t *testing.T) {
	with := func(change func(*tokenstore.Pin)) tokenstore.Pin {
		pin := subject("2")
		pin.Audience = "web"
		change(&pin)
		return pin
	}
	held := Account{Pins: []tokenstore.Pin{with(func(p *tokenstore.Pin) { p.Subject = "1" })}}
	for name, c := range map[string]struct {
		change func(*tokenstore.Pin)
		rival  bool
	}{
		"another subject":              {func(*tokenstore.Pin) {}, true},
		"the block was renamed":        {func(p *tokenstore.Pin) { p.Provider = "new" }, true},
		"the block has a new issuer":   {func(p *tokenstore.Pin) { p.Issuer, p.Subject = "https://new.example", "1" }, true},
		"no subject, another client":   {func(p *tokenstore.Pin) { p.Subject, p.Audience = "", "cli" }, true},
		"a subject for all clients":    {func(p *tokenstore.Pin) { p.Audience = "" }, true},
		"another client's subject":     {func(p *tokenstore.Pin) { p.Audience = "cli" }, false},
		"another provider":             {func(p *tokenstore.Pin) { p.Provider, p.Issuer = "new", "https://new.example" }, false},
		"a domain of the block's name": {func(p *tokenstore.Pin) { p.Issuer = "" }, false},
	} {
		if err := CheckPin(held, with(c.change)); errors.Is(err, ErrPinned) != c.rival {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestOfRacingFirstSignInsOneWins(t *testing.T) {
	store := rig.Store(t)
	ann := newFixture(t, store).add(person("ann"))
	var (
		won   atomic.Int64
		group sync.WaitGroup
	)
	for i := range 8 {
		gateway := newFixture(t, store)
		group.Go(func() {
			if err := gateway.Pin(t.Context(), ann, subject(fmt.Sprint(i))); err == nil {
				won.Add(1)
			} else if !errors.Is(err, ErrPinned) {
				t.Error(err)
			}
		})
	}
	group.Wait()
	rig.Equal(t, won.Load(), 1)

	f := newFixture(t, store)
	bob := person("bob")
	bob.Pins = f.get("ann").Pins
	_, err := f.Add(t.Context(), bob)
	rig.Fails(t, err, `pinned to the account "ann"`)
	f.add(person("bob"))
	rig.Fails(t, f.pin("bob", bob.Pins[0]), `pinned to the account "ann"`)
	// The key of a pin is no name to sign in with.
	_, err = f.Find(t.Context(), bob.Pins[0].Key())
	rig.Equal(t, errors.Is(err, ErrNotFound), true)
}

func TestARestoreRevivesNoTokenAndFreesNoAccount(t *testing.T) {
	f := newFixture(t, rig.Store(t))
	job := f.add(Account{Name: "job", Type: tokenstore.Application, Credentials: []tokenstore.Credential{{Hash: hashes[0]}}})
	ann, token := f.add(person("ann")), f.token("job")
	_, err := f.Edit(t.Context(), "job", func(a *Account) error {
		a.Credentials[0].Expires = f.clock.Now().Add(time.Second)
		a.Credentials = append(a.Credentials, tokenstore.Credential{Hash: hashes[1]})
		return nil
	})
	rig.Must(t, err)
	rig.Must(t, f.pin("ann", subject("1")))
	rig.Must(t, f.Revoke(t.Context(), "ann"))
	revoked, pinned := f.clock.Now(), f.get("ann")
	f.clock.Pass(time.Second)

	f.restore(job, ann)
	rig.Equal(t, f.honours(token), false)
	rig.Equal(t, f.holder(subject("1")), "ann")
	rig.Equal(t, f.get("ann").Revoked, revoked)

	rig.Must(t, f.Unpin(t.Context(), "ann"))
	rig.Must(t, f.pin("ann", subject("2")))
	f.restore(pinned)
	rig.Equal(t, f.holder(subject("1"))+"|"+f.holder(subject("2")), "|ann")

	fresh := newFixture(t, rig.Store(t))
	fresh.restore(pinned)
	rig.Equal(t, fresh.holder(subject("1")), "ann")
}

func TestAStoreOfFormat1IsGivenNoRestriction(t *testing.T) {
	f := newFixture(t, rig.Format1(rig.Store(t)))
	ann := f.add(person("ann"))
	_, err := f.Edit(t.Context(), "ann", Patch{Allow: &[]string{"192.0.2.1"}}.Apply)
	rig.Fails(t, err, "tokenstore.Extended")
	ann.Allow, _ = ParseNetworks([]string{"192.0.2.1"})
	_, err = f.PlanRestore(t.Context(), Backup{Accounts: []Account{ann}})
	rig.Fails(t, err, "nothing was restored", "tokenstore.Extended")

	rig.Must(t, f.pin("ann", subject("1")))
	f.patch("ann", Patch{Disabled: new(true)})
	rig.Equal(t, len(f.get("ann").Pins) == 0 && f.get("ann").Revoked.IsZero(), true)
}

func TestNetworks(t *testing.T) {
	networks, err := ParseNetworks([]string{" 192.0.2.7", "::ffff:198.51.100.0/120", "[2001:DB8::1]", "2001:db8:1::/48", "192.0.2.7/32"})
	rig.Must(t, err)
	rig.Equal(t, fmt.Sprint(networks), "[192.0.2.7/32 198.51.100.0/24 2001:db8::1/128 2001:db8:1::/48]")
	for address, want := range map[string]bool{
		"192.0.2.7": true, "::ffff:192.0.2.7": true, "198.51.100.9": true, "2001:db8:1:2::3%eth0": true,
		"192.0.2.8": false, "2001:db8::2": false, "": false, "@": false,
	} {
		if Within(networks, address) != want {
			t.Errorf("%q should be %t", address, want)
		}
	}
	for text, want := range map[string]string{
		"": "not one address", "office": "not one address", "192.0.2.1/33": "not one address", "192.0.2.1,192.0.2.2": "not one address", "192.0.2.010": "not one address",
		"fe80::1%eth0": "not one address", "192.0.2.7/24": "write 192.0.2.7 or 192.0.2.0/24", "::ffff:0:0/90": "whole range",
	} {
		_, err := ParseNetworks([]string{text})
		rig.Fails(t, err, want)
	}
}

func TestWhatWentIsRememberedForAProvidersTokens(t *testing.T) {
	eachKind(t, func(t *testing.T, f fixture, set func(Account)) {
		gone := func(issued time.Time) (answers [3]bool) {
			for i, token := range []ProviderToken{
				{Pin: subject("1")},
				{Access: true, Name: "renamed", Pin: subject("2")},
				{Access: true, Name: "ANN"},
			} {
				token.Issued = issued
				answers[i] = errors.Is(f.CheckProviderToken(t.Context(), token, Account{}), ErrRemoved)
			}
			return answers
		}
		set(person("ann"))
		rig.Must(t, f.pin("ann", subject("1")))
		rig.Equal(t, gone(f.clock.Now()), [3]bool{})
		rig.Must(t, f.Unpin(t.Context(), "ann"))
		rig.Must(t, f.pin("ann", subject("2")))
		f.declare()
		f.restore()
		rig.Equal(t, gone(f.clock.Now()), [3]bool{true, true, true})
		rig.Equal(t, gone(f.clock.Now().Add(time.Second)), [3]bool{})
	})
}
