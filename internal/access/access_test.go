package access

import (
	"cmp"
	"context"
	"errors"
	"reflect"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/testbed/rig"
	"github.com/gatehouse/gatehouse/tokenstore"
)

type fixture struct {
	*Checker
	t     *testing.T
	clock rig.Clock
	store *countingStore
}

type countingStore struct {
	tokenstore.Extended
	marks atomic.Int64
}

func (s *countingStore) Mark(ctx context.Context, key string, now, until time.Time) (bool, error) {
	s.marks.Add(1)
	return s.Extended.Mark(ctx, key, now, until)
}

func newFixture(t *testing.T) *fixture {
	f := &fixture{t: t, store: &countingStore{Extended: rig.Store(t)}}
	f.Checker = NewChecker(f.store, accounts.NewRegistry(f.store, "node", f.clock.Now))
	_, err := f.registry.Add(t.Context(), accounts.Account{Name: "Ann", Type: tokenstore.Technician, Roles: []string{"a", "b"}})
	rig.Must(t, err)
	return f
}

// issue stores a token of Ann's that lasts an hour.
func (f *fixture) issue(record tokenstore.Token) (token string) {
	ann, err := f.registry.Get(f.t.Context(), "ann")
	rig.Must(f.t, err)
	_, record.Epoch, err = f.registry.Open(f.t.Context(), ann, ann.Credentials[0].ID)
	rig.Must(f.t, err)
	token, record.Hash = NewToken()
	record.Method = cmp.Or(record.Method, Password)
	record.Account, record.Issued, record.Expires = "ann", f.clock.Now(), f.clock.Now().Add(time.Hour)
	rig.Must(f.t, f.store.PutTokens(f.t.Context(), []tokenstore.Token{record}))
	return token
}

func (f *fixture) session(token string) *Session {
	f.t.Helper()
	session, err := f.Check(f.t.Context(), token, f.clock.Now())
	if !errors.Is(err, ErrInvalid) {
		rig.Must(f.t, err)
	}
	return session
}

func (f *fixture) patch(patch accounts.Patch) {
	_, err := f.registry.Edit(f.t.Context(), "ann", patch.Apply)
	rig.Must(f.t, err)
}

func TestRolesAreTheTokensCutByTheAccounts(t *testing.T) {
	f := newFixture(t)
	f.Configure(Mappings{Providers: map[string]Mapping{"okta": {Roles: map[string][]string{"staff": {"g"}}}}}, 10)
	whole, none := f.issue(tokenstore.Token{Method: SSO, Provider: "okta", Groups: []string{"staff"}}), f.issue(tokenstore.Token{Narrowed: true})
	narrow := f.issue(tokenstore.Token{Method: SSO, Provider: "okta", Groups: []string{"staff"}, Narrowed: true, Roles: []string{"a"}})
	roles := func() [3]string {
		return [3]string{f.session(whole).Roles, f.session(narrow).Roles, f.session(none).Roles}
	}
	rig.Equal(t, roles(), [3]string{"a,b,g", "a", ""})
	f.patch(accounts.Patch{Roles: &[]string{"b", "c"}})
	rig.Equal(t, roles(), [3]string{"b,c,g", "", ""})
	// A domain's groups are not those of a provider with its name.
	rig.Equal(t, f.session(f.issue(tokenstore.Token{Method: Kerberos, Provider: "okta", Groups: []string{"staff"}})).Roles, "b,c")
}

func TestAMethodThatIsNotInTheTableIsRefused(t *testing.T) {
	f := newFixture(t)
	rig.Equal(t, f.session(f.issue(tokenstore.Token{Method: "passkey"})), nil)
	rig.Equal(t, Accept{Tokens: true, Windows: true, SSO: true}.Admits("passkey"), false)
}

func TestATokenNeedsAcceptToken(t *testing.T) {
	f := newFixture(t)
	session := f.session(f.issue(tokenstore.Token{Method: SSO}))
	rig.Equal(t, session.WorksAt(Site{Accept: Accept{Tokens: true}}), true)
	rig.Equal(t, session.WorksAt(Site{Accept: Accept{Windows: true, SSO: true}}), false)
}

func TestATokenWorksOnlyAtItsSite(t *testing.T) {
	f := newFixture(t)
	tokens := Accept{Tokens: true}
	plain, staging := Site{Accept: tokens}, Site{Accept: tokens, Audience: "staging"}
	relaying, other := Site{Accept: tokens, Backend: "https://a"}, Site{Accept: tokens, Backend: "https://b"}
	for _, c := range []struct {
		record tokenstore.Token
		want   [4]bool
	}{
		{tokenstore.Token{}, [4]bool{true, false, true, true}},
		{tokenstore.Token{Audience: "staging"}, [4]bool{false, true, false, false}},
		{tokenstore.Token{Backend: "https://a"}, [4]bool{false, false, true, false}},
	} {
		s := f.session(f.issue(c.record))
		rig.Equal(t, [4]bool{s.WorksAt(plain), s.WorksAt(staging), s.WorksAt(relaying), s.WorksAt(other)}, c.want)
	}
}

func TestAWorkloadsTokenDiesWithItsRuleForGood(t *testing.T) {
	f := newFixture(t)
	with, record := Mappings{Providers: map[string]Mapping{"ci": {Rules: []string{"r"}}}}, tokenstore.Token{Method: Workload, Provider: "ci", Rule: "r"}
	f.Configure(with, 10)
	token := f.issue(record)
	rig.Equal(t, len(f.Configure(with, 10)) == 0 && f.session(token) != nil, true)
	f.clock.Pass(time.Second)
	removed := f.Configure(Mappings{}, 10)
	rig.Equal(t, f.session(token), nil)
	rig.Must(t, f.EndRules(t.Context(), removed, f.clock.Now()))
	f.Configure(with, 10)
	rig.Equal(t, f.session(token), nil)
	rig.Equal(t, f.session(f.issue(record)) != nil, true)
}

type request struct {
	Request
	ended error
}

func (r *request) End(cause error) { r.ended = cause }

func (f *fixture) open(token string) *request {
	r := new(request)
	f.Track(&r.Request, f.session(token), "192.0.2.1", r, f.clock.Now().UnixNano())
	f.t.Cleanup(r.Untrack)
	return r
}

func (f *fixture) reviewAfter(d time.Duration) {
	f.clock.Pass(d)
	f.Review(f.t.Context(), f.clock.Now())
}

func TestExpiryLetsAnOrdinaryRequestFinishWithinBounds(t *testing.T) {
	f := newFixture(t)
	token := f.issue(tokenstore.Token{})
	ordinary, chunked, socket, lateEvents := f.open(token), f.open(token), f.open(token), f.open(token)
	chunked.Streaming.Store(true)
	socket.Endless.Store(true)
	f.reviewAfter(time.Hour)
	rig.Equal(t, f.session(token), nil)
	rig.Equal(t, []error{ordinary.ended, chunked.ended, socket.ended}, []error{nil, nil, ErrInvalid})

	lateEvents.Endless.Store(true)
	f.reviewAfter(Overtime - time.Second)
	rig.Equal(t, []error{ordinary.ended, lateEvents.ended}, []error{nil, ErrInvalid})
	f.reviewAfter(time.Second)
	rig.Equal(t, []error{ordinary.ended, chunked.ended}, []error{ErrInvalid, ErrInvalid})
}

func TestLosingAccessEndsARequestBeforeAndAfterExpiry(t *testing.T) {
	for _, wait := range []time.Duration{time.Second, time.Hour + time.Second} {
		for _, c := range []struct {
			takeAway func(f *fixture, id tokenstore.TokenID)
			want     error
		}{
			{func(f *fixture, id tokenstore.TokenID) { rig.Must(t, f.store.DeleteToken(t.Context(), id)) }, ErrInvalid},
			{func(f *fixture, _ tokenstore.TokenID) { f.patch(accounts.Patch{Disabled: new(true)}) }, ErrInvalid},
			{func(f *fixture, _ tokenstore.TokenID) { f.patch(accounts.Patch{Roles: &[]string{"a"}}) }, ErrFewerRoles},
			{func(f *fixture, _ tokenstore.TokenID) { f.patch(accounts.Patch{Allow: &[]string{"192.0.2.2"}}) }, ErrAddress},
			{func(f *fixture, _ tokenstore.TokenID) { f.patch(accounts.Patch{Allow: &[]string{"192.0.2.1"}}) }, nil},
		} {
			f := newFixture(t)
			token := f.issue(tokenstore.Token{})
			r := f.open(token)
			id, _ := IDOf(token)
			f.reviewAfter(wait)
			rig.Equal(t, r.ended, nil)
			c.takeAway(f, id)
			f.reviewAfter(0)
			rig.Equal(t, r.ended, c.want)
		}
	}
}

func TestAUseIsStoredAtMostOnceAMinute(t *testing.T) {
	f := newFixture(t)
	key, other, started := f.session(f.issue(tokenstore.Token{Name: "probe"})), f.session(f.issue(tokenstore.Token{})), f.clock.Now()
	for range 90 {
		f.Uses.NoteSession(key, f.clock.Now())
		f.Uses.NoteSession(other, f.clock.Now())
		rig.Must(t, f.Uses.Flush(t.Context(), f.clock.Now()))
		f.clock.Pass(time.Second)
	}
	rig.Equal(t, f.store.marks.Load(), 4)
	times, err := newUses(f.store).Times(t.Context(), []string{AccountUsed("ann"), KeyUsed(key.Token.ID()), KeyUsed(other.Token.ID())})
	rig.Must(t, err)
	rig.Equal(t, times, []time.Time{started.Add(time.Minute), started.Add(time.Minute), {}})
}

func TestAnAccountIsMetOnceUnlessItIsMadeAgain(t *testing.T) {
	f := newFixture(t)
	started := f.clock.Now()
	meet := func(uses *Uses, names ...string) time.Duration {
		all := accounts.Changes{Complete: true, Accounts: map[string]accounts.Account{}}
		for _, name := range names {
			all.Accounts[name] = accounts.Account{Name: name}
		}
		rig.Must(t, errors.Join(uses.RecordFirstSeen(t.Context(), all, f.clock.Now()), uses.Flush(t.Context(), f.clock.Now())))
		times, err := uses.Times(t.Context(), []string{AccountFirstSeen("ann")})
		rig.Must(t, err)
		f.clock.Pass(time.Hour)
		return times[0].Sub(started)
	}
	restarted := newUses(f.store)
	rig.Equal(t, []time.Duration{meet(f.Uses, "ann"), meet(restarted, "ann"), meet(restarted), meet(restarted, "ann")}, []time.Duration{0, 0, 0, 3 * time.Hour})
}

func TestSessionsShareOnlyFactsThatAreEqual(t *testing.T) {
	f := newFixture(t)
	first, second := f.session(f.issue(tokenstore.Token{})), f.session(f.issue(tokenstore.Token{}))
	narrow := f.session(f.issue(tokenstore.Token{Narrowed: true, Roles: []string{"a"}}))
	rig.Equal(t, first.caller == second.caller, true)
	rig.Equal(t, [2]string{second.Headers.Roles, narrow.Headers.Roles}, [2]string{"a,b", "a"})
	rig.Equal(t, first.HeaderName() == second.HeaderName(), false)
	if size := reflect.TypeFor[Session]().Size(); size > 512 {
		t.Errorf("a session has %d bytes; see caller", size)
	}
}
