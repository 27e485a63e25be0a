package admin

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/assertion"
	"github.com/gatehouse/gatehouse/internal/audit"
	"github.com/gatehouse/gatehouse/internal/gateway"
	"github.com/gatehouse/gatehouse/internal/signin"
	"github.com/gatehouse/gatehouse/internal/signin/hashing"
	"github.com/gatehouse/gatehouse/internal/signin/throttle"
	"github.com/gatehouse/gatehouse/internal/testbed/rig"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/tokenstore/bolt"
)

const day = 24 * time.Hour

// A spyStore counts the calls that read all records, and can refuse commits.
type spyStore struct {
	*bolt.Store
	accountScans, tokenScans atomic.Int64
	full                     atomic.Bool
}

func (s *spyStore) ListAccounts(ctx context.Context) ([]tokenstore.Account, error) {
	s.accountScans.Add(1)
	return s.Store.ListAccounts(ctx)
}

func (s *spyStore) ListTokens(ctx context.Context, cursor string, limit int) ([]tokenstore.Token, string, error) {
	s.tokenScans.Add(1)
	return s.Store.ListTokens(ctx, cursor, limit)
}

func (s *spyStore) CommitAccounts(ctx context.Context, revision string, put []tokenstore.Account, remove []string) error {
	if s.full.Load() {
		return errors.New("the disk is full")
	}
	return s.Store.CommitAccounts(ctx, revision, put, remove)
}

// An api is the admin API of a gateway whose config declares the technician root.
type api struct {
	*gateway.Gateway
	t     *testing.T
	clock *rig.Clock
	store *spyStore
	log   *observer.ObservedLogs
}

func newAPI(t *testing.T) *api {
	return newAPIOn(t, func(store *spyStore) tokenstore.Store { return store })
}

// withAndWithoutIndexes also runs a test on a store that has only format 2's interface.
func withAndWithoutIndexes(t *testing.T, test func(*testing.T, *api)) {
	t.Run("indexed", func(t *testing.T) { test(t, newAPI(t)) })
	t.Run("unindexed", func(t *testing.T) {
		test(t, newAPIOn(t, func(store *spyStore) tokenstore.Store { return struct{ tokenstore.Extended }{store} }))
	})
}

func newAPIOn(t *testing.T, wrap func(*spyStore) tokenstore.Store) *api {
	a := &api{t: t, clock: new(rig.Clock), store: &spyStore{Store: rig.Store(t)}}
	a.Gateway = gateway.New(wrap(a.store), "node", a.clock.Now)
	t.Cleanup(func() { rig.Must(t, a.Close()) })

	declared := accounts.NewConfig([]accounts.Domain{{Name: "CORP", Realm: "corp.example"}})
	rig.Must(t, declared.Declare(accounts.Account{
		Name: "root", Type: tokenstore.Technician, Email: "root@example.com", Roles: []string{"admin"},
		Credentials: []tokenstore.Credential{{Hash: rig.Hash("root's password")}},
	}))
	core, log := observer.New(zap.InfoLevel)
	a.log = log
	rate := func(failures int) throttle.Rate { return throttle.Rate{Failures: failures, Window: time.Hour} }
	corp := new(signin.Domain)
	corp.Roles = map[string][]string{"ops": {"admin", "deploy"}}
	corp.Name, corp.Realm = "CORP", "corp.example"
	a.Configure(&gateway.Config{
		Accounts: declared, Keys: assertion.NewKeys(nil, a.Now), CachedTokens: 100,
		Audit: audit.Sink{Logger: zap.New(core)}, Logger: zap.NewNop(),
		SignIn: &signin.Config{
			TokenLifetime: 8 * time.Hour, TokensPerAccount: 1000, Domains: []*signin.Domain{corp},
			Hashing:  hashing.Limits{Concurrency: 1, Queue: 8, Wait: time.Minute},
			Throttle: throttle.Limits{AccountAndAddress: rate(2), Address: rate(100), Account: rate(5)},
		},
	})
	return a
}

// do sends a request such as "GET accounts".
func (a *api) do(request, body string) *httptest.ResponseRecorder {
	method, path, _ := strings.Cut(request, " ")
	reply := httptest.NewRecorder()
	handler := NewHandler(func(context.Context) (*gateway.Gateway, error) { return a.Gateway, nil })
	handler.ServeHTTP(reply, httptest.NewRequest(method, "/gatehouse/"+path, strings.NewReader(body)))
	return reply
}

// ask sends a request that must succeed.
func ask[Reply any](a *api, request, body string) (value Reply) {
	a.t.Helper()
	reply := a.do(request, body)
	if reply.Code >= http.StatusMultipleChoices {
		a.t.Fatalf("%s: %d %s", request, reply.Code, reply.Body)
	}
	rig.Must(a.t, json.Unmarshal(reply.Body.Bytes(), &value))
	return value
}

func (a *api) addApplication(name string, roles ...string) {
	a.t.Helper()
	body, err := json.Marshal(NewAccount{Name: name, Type: tokenstore.Application, Roles: roles})
	rig.Must(a.t, err)
	ask[Account](a, "POST accounts", string(body))
}

func (a *api) addKey(account, name, lifetime string) Key {
	a.t.Helper()
	body, err := json.Marshal(NewKey{Account: account, Name: name, Lifetime: lifetime})
	rig.Must(a.t, err)
	return ask[Key](a, "POST tokens", string(body))
}

func (a *api) signIn(name, password, address string) (string, error) {
	grant, err := a.SignIn.Password(a.t.Context(), signin.Request{Address: address}, name, password)
	return grant.Token, err
}

// use makes a request with a token, and reports whether it works.
func (a *api) use(token string) bool {
	a.t.Helper()
	session, err := a.Checker.Check(a.t.Context(), token, a.Now())
	if errors.Is(err, access.ErrInvalid) {
		return false
	}
	rig.Must(a.t, err)
	a.Checker.Uses.NoteSession(session, a.Now())
	return true
}

// records returns the event, action and account of each audit record since the last call.
func (a *api) records() (records []string) {
	for _, entry := range a.log.TakeAll() {
		fields := entry.ContextMap()
		action, _ := fields["action"].(string)
		records = append(records, entry.Message+" "+action+" "+fields["account"].(string))
	}
	return records
}

func TestBadRequestsAreExplainedAndChangeNothing(t *testing.T) {
	a := newAPI(t)
	a.addApplication("job", "read")
	key := a.addKey("job", "nightly", "never")
	before := a.do("GET accounts", "").Body.String()
	a.records()
	for _, test := range []struct {
		request, body string
		status        int
		says          string
	}{
		{"GET nothing", "", 404, "no route"},
		{"GET accounts/nobody", "", 404, "no account named"},
		{"GET accounts?rol=admin", "", 400, "no parameter"},
		{"GET accounts?role=", "", 400, "not a role"},
		{"GET accounts?role=a,b", "", 400, "one by one"},
		{"GET accounts?unused=0s", "", 400, "above zero"},
		{"GET tokens?expiring=7", "", 400, "above zero"},
		{"GET tokens?keys=maybe", "", 400, "true or false"},
		{"GET tokens?limit=0", "", 400, "from 1 to"},
		{"GET tokens?account=", "", 404, "no account named"},
		{"POST accounts", `{"name":"JOB"}`, 409, "is taken"},
		{"POST accounts", `{"name":"ann","email":"ROOT@example.com"}`, 409, "Caddyfile"},
		{"POST accounts", `{"name":"ann","rolls":[]}`, 400, "rolls"},
		{"POST accounts", `{"name":"ann","password":"short"}`, 400, "at least 8"},
		{"POST accounts", `{"name":"ann","no_secret":true}`, 400, "application"},
		{"POST accounts", strings.Repeat(" ", maxRequest+1), 413, "larger than"},
		{"PATCH accounts/job", `{}`, 400, "nothing to change"},
		{"PATCH accounts/job", `{"allow":["somewhere"]}`, 400, "somewhere"},
		{"PATCH accounts/root", `{"disabled":true}`, 409, "Caddyfile"},
		{"POST accounts/job/rotate", `{"grace":"-1h"}`, 400, "grace"},
		{"POST tokens", `{"account":"job","lifetime":"1h"}`, 400, "needs a name"},
		{"POST tokens", `{"account":"job","name":"k"}`, 400, "lifetime"},
		{"POST tokens", `{"account":"job","name":"k","lifetime":"1h","roles":["admin"]}`, 400, "does not have the role"},
		{"DELETE tokens", "", 400, "all=true"},
		{"DELETE tokens/" + key.Token, "", 400, "24 hexadecimal"},
		{"DELETE pins?provider=typo", "", 404, "typo"},
		{"POST unblock", `{"address":"10.0.0.0/8"}`, 400, "not one address"},
		{"POST import?dryrun=true", "name\nann\n", 400, "no parameter"},
		{"POST import", "name,email\nann,\nbob,not an email\n", 400, `"row":3`},
		{"POST restore", "name\nann\n", 400, "backup"},
	} {
		reply := a.do(test.request, test.body)
		text := reply.Body.String()
		if reply.Code != test.status || !strings.Contains(text, test.says) || strings.Contains(text, key.Token) {
			t.Errorf("%s: got %d %s, want %d and %q", test.request, reply.Code, text, test.status, test.says)
		}
	}
	rig.Equal(t, a.do("GET accounts", "").Body.String(), before)
	rig.Equal(t, a.records(), nil)
	rig.Equal(t, a.use(key.Token), true)
}

func TestARevocationThatIsNotStoredSaysSo(t *testing.T) {
	a := newAPI(t)
	key := a.addKey("root", "probe", "never")
	a.records()
	a.store.full.Store(true)
	for _, request := range []string{"DELETE accounts/root/tokens", "DELETE tokens?all=true"} {
		reply := a.do(request, "")
		rig.Equal(t, reply.Code, http.StatusServiceUnavailable)
		rig.Fails(t, errors.New(reply.Body.String()), "access may remain", "the disk is full")
	}
	rig.Equal(t, a.records(), nil)
	rig.Equal(t, a.use(key.Token), true)
}

func TestABackupRestoresAccountsAndKeys(t *testing.T) {
	old, next := newAPI(t), newAPI(t)
	old.addApplication("job", "read")
	key := old.addKey("job", "nightly", "never")
	file := old.do("GET backup", "").Body.String()

	next.addApplication("stray")
	next.addKey("stray", "doomed", "never")
	restored := ask[Restored](next, "POST restore", file)
	rig.Equal(t, restored.Removed, []string{"stray"})
	rig.Equal(t, keyNames(restored.EndedKeys), []string{"doomed"})
	rig.Equal(t, restored.MissingKeys, []string{"nightly of job"})
	rig.Equal(t, next.use(key.Token), false)

	rig.Equal(t, ask[Restored](next, "POST restore?tokens=true", file).Tokens, 1)
	rig.Equal(t, next.use(key.Token), true)
}
