package model

import (
	"bytes"
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"
	"pgregory.net/rapid"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/admin"
	"github.com/gatehouse/gatehouse/internal/assertion"
	"github.com/gatehouse/gatehouse/internal/audit"
	"github.com/gatehouse/gatehouse/internal/backend"
	"github.com/gatehouse/gatehouse/internal/gateway"
	"github.com/gatehouse/gatehouse/internal/signin"
	"github.com/gatehouse/gatehouse/internal/signin/hashing"
	"github.com/gatehouse/gatehouse/internal/signin/throttle"
	"github.com/gatehouse/gatehouse/internal/testbed/fake"
	"github.com/gatehouse/gatehouse/internal/testbed/rig"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers/oidc"
	"github.com/gatehouse/gatehouse/verifiers/password"
)

// This file runs the real gateway, and keeps its config in step with the model.

const (
	domainName     = "CORP"
	domainPassword = "bob's own"
	allRoles       = "read,write"
)

// An account changes between two secrets. They serve as passwords too.
var secrets, passwordHashes, secretHashes = newSecrets()

func newSecrets() (all []string, asPassword, asSecret map[string]string) {
	asPassword, asSecret = map[string]string{}, map[string]string{}
	for range 2 {
		secret, hash := password.Generate()
		all = append(all, secret)
		asPassword[secret], asSecret[secret] = rig.Hash(secret), hash
	}
	return all, asPassword, asSecret
}

// outside is what all histories of a test share.
type outside struct {
	provider *fake.Provider
	domain   *fake.Domain
	backend  *fake.Backend
	relay    *backend.Relay

	openStore   func(name string) (tokenstore.Store, error)
	stores      int
	streamsLast bool
	// seen counts the outcomes that were checked.
	seen map[string]int
}

func newOutside(t *testing.T, open func(string) (tokenstore.Store, error)) *outside {
	o := &outside{
		provider: fake.NewProvider(t, "https://id.test"), domain: &fake.Domain{Name: domainName}, backend: fake.StartBackend(t),
		openStore: open, seen: map[string]int{},
	}
	o.relay = o.backend.Relay(t, true, true)
	o.domain.SetUsers(fake.User{Name: "bob", SID: "S-1", Password: domainPassword})
	return o
}

// config is what reloads change, apart from the declared accounts.
type config struct {
	providerName string
	// oneDomainOnly narrows the provider's `domains`, and rule gives it an application rule.
	oneDomainOnly, rule bool
	// windows gives the domain a keytab and NTLM.
	windows bool
}

// A world is one history: a gateway and the model of it.
type world struct {
	*outside
	t *rapid.T

	gateway   *gateway.Gateway
	storeName string
	clock     atomic.Int64
	// providerAhead is how far the provider's clock is ahead, or behind.
	providerAhead time.Duration

	config             config
	pinOff             bool
	providerWasRenamed bool
	accounts           []*account
	credentials        []*credential
	idTokens           []*credential
	backups            []savedBackup
	// lastLoss is keyed by an account's first name, and by email.
	lastLoss    map[string]time.Time
	latestIssue time.Time
	// lastUnpinned has, by subject, how many backups there were when it was last unpinned.
	lastUnpinned map[string]int
	turn         int
}

func newWorld(t *rapid.T, o *outside) *world {
	w := &world{
		outside: o, t: t, config: config{providerName: "idp", rule: true, windows: true},
		lastLoss: map[string]time.Time{}, lastUnpinned: map[string]int{},
	}
	// Redis expires keys by the real time. Like a real clock, this one is never on the whole
	// seconds that a provider counts in.
	w.clock.Store(time.Now().Truncate(time.Second).Add(time.Millisecond).UnixNano())
	w.pinOff = w.draw("pin off", 4) == 3
	w.providerAhead = pick(w, "the provider's clock", clockErrors)
	w.accounts = []*account{
		{names: []string{"ann", "anna"}, emails: []string{ann.email, cy.email}},
		{names: []string{"bob", "bobby"}, emails: []string{bob.email, "b@three.test"}, settings: settings{login: domainName + `\bob`}},
		{names: []string{"job"}, emails: []string{""}},
	}
	for _, a := range w.accounts {
		a.declared = w.draw("declared", 2) == 1
		a.exists, a.name, a.email = true, a.names[0], a.emails[0]
		if a.login == "" {
			a.secret = secrets[0]
		}
	}
	w.startOnNewStore()
	for _, a := range w.accounts {
		if !a.declared {
			_, err := w.gateway.Registry.Add(t.Context(), a.record())
			w.must(err)
		}
	}
	return w
}

var clockErrors = []time.Duration{0, 20 * time.Second, -20 * time.Second}

func (w *world) during(t *rapid.T) *world {
	w.t = t
	return w
}

func (w *world) must(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatal(err)
	}
}

func (w *world) draw(what string, choices int) int {
	return rapid.IntRange(0, choices-1).Draw(w.t, what)
}

// pick draws one of a list, and skips the step if that is empty.
func pick[T any](w *world, what string, list []T) T {
	if len(list) == 0 {
		w.t.Skip("there is no " + what)
	}
	return list[w.draw(what, len(list))]
}

func (w *world) now() time.Time { return time.Unix(0, w.clock.Load()) }

func (w *world) pass(d time.Duration) { w.clock.Add(int64(d)) }

func (w *world) startOnNewStore() {
	w.stores++
	w.storeName = fmt.Sprint("store", w.stores)
	w.start()
}

func (w *world) start() {
	store, err := w.openStore(w.storeName)
	w.must(err)
	w.gateway = gateway.New(store, "node", w.now)
	if !eventually(func() bool { return store.Watching() == nil }) {
		w.t.Fatal(store.Watching())
	}
	w.reload()
}

func (w *world) stop() {
	for _, c := range w.credentials {
		if c.stream != nil {
			c.stream.hangUp()
			c.stream = nil
		}
	}
	w.must(w.gateway.Close())
}

// apply makes the model's config the gateway's.
func (w *world) apply(restart bool) {
	if restart {
		w.stop()
		w.start()
	} else {
		w.reload()
	}
}

func (w *world) reload() {
	names := accounts.Domain{Name: domainName}
	declared := accounts.NewConfig([]accounts.Domain{names})
	for _, a := range w.accounts {
		if a.declared && a.exists {
			w.must(declared.Declare(a.record()))
		}
	}
	domain := &signin.Domain{Domain: names, Recheck: time.Hour, Directory: fake.Directory{Domain: w.domain}}
	if w.config.windows {
		domain.Kerberos, domain.NTLM = fake.Kerberos{Domain: w.domain}, fake.NTLM{Domain: w.domain}
	}
	generous := throttle.Rate{Failures: 10_000, Window: time.Minute}
	w.gateway.Configure(&gateway.Config{
		Accounts: declared, Keys: assertion.NewKeys(nil, w.now), CachedTokens: 100,
		Audit: audit.Sink{Logger: zap.NewNop()}, Logger: zap.NewNop(),
		SignIn: &signin.Config{
			TokenLifetime: 8 * time.Hour, TokensPerAccount: 1000,
			Providers: []*signin.Provider{w.newProvider()}, Domains: []*signin.Domain{domain},
			Hashing:  hashing.Limits{Concurrency: 1, Queue: 8, Wait: time.Minute},
			Throttle: throttle.Limits{AccountAndAddress: generous, Address: generous, Account: generous},
		},
	})
}

func (w *world) newProvider() *signin.Provider {
	block := oidc.Config{
		Issuer: w.provider.Issuer, JWKS: w.provider.KeyFile, Now: w.now,
		Audiences: []string{"client"}, Resources: []string{wiki.resource, payroll.resource}, SubjectClaim: "sub",
	}
	if w.config.oneDomainOnly {
		block.Domains = []string{"one.test"}
	}
	if w.config.rule {
		block.Rules = []oidc.Rule{{Application: "job", Claims: map[string]string{"sub": "pipeline"}}}
	}
	verifier, err := oidc.New(block)
	w.must(err)
	return signin.NewProvider(w.config.providerName, verifier, signin.GroupRules{}, w.pinOff)
}

// record returns an account as the gateway is given it.
func (a *account) record() accounts.Account {
	record := accounts.Account{
		Name: a.name, Type: tokenstore.Technician, Email: a.email, Login: a.login, Disabled: a.disabled,
		Roles: strings.Split(allRoles, ","), Credentials: []tokenstore.Credential{{Hash: passwordHashes[a.secret]}},
	}
	if a.isApplication() {
		record.Type = tokenstore.Application
		record.Credentials[0].Hash = secretHashes[a.secret]
	}
	if a.officeOnly {
		record.Allow, _ = accounts.ParseNetworks([]string{office})
	}
	return record
}

// admin calls the admin API, and returns the body of its reply.
func (w *world) admin(method, path string, body []byte) []byte {
	w.t.Helper()
	handler := admin.NewHandler(func(context.Context) (*gateway.Gateway, error) { return w.gateway, nil })
	response := httptest.NewRecorder()
	handler.ServeHTTP(response, httptest.NewRequest(method, path, bytes.NewReader(body)))
	if response.Code >= http.StatusMultipleChoices {
		w.t.Fatalf("%s %s: %d %s", method, path, response.Code, response.Body)
	}
	return response.Body.Bytes()
}

// eventually waits for another goroutine. Its limit ends a test that has failed, and measures nothing.
func eventually(done func() bool) bool {
	for deadline := time.Now().Add(10 * time.Second); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		if done() {
			return true
		}
	}
	return false
}
