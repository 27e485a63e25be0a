package guard

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/audit"
	"github.com/gatehouse/gatehouse/internal/guard/reading"
	"github.com/gatehouse/gatehouse/internal/testbed/rig"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers"
)

const guid = "0A1B2C3D-0000-4000-8000-00000000ABCD"

// under matches the paths that start with it.
type under string

func (u under) has(path string) bool { return strings.HasPrefix(path, string(u)) }

func (u under) May(_ *http.Request, rs *reading.Readings) (bool, error) {
	return slices.ContainsFunc(slices.Concat(rs.Paths, rs.Near), u.has), nil
}

func (u under) Must(_ *http.Request, rs *reading.Readings) (bool, error) {
	return !slices.ContainsFunc(rs.Paths, func(path string) bool { return !u.has(path) }), nil
}

func rulesUnder(prefixes ...string) (rules []*Rule) {
	for _, prefix := range prefixes {
		rules = append(rules, &Rule{Matcher: under(prefix), Text: prefix})
	}
	return rules
}

func (s *site) require(prefix string, roles ...string) {
	s.Rules.AddRequire(&Rule{Matcher: under(prefix), Text: "require " + prefix, Roles: roles})
}

// A site is a guard with two accounts: ann, who is an admin, and bob.
type site struct {
	*Guard
	t        *testing.T
	clock    *rig.Clock
	store    tokenstore.Store
	registry *accounts.Registry
	gate     *Gate
	address  string
}

func newSite(t *testing.T) *site {
	store, clock := rig.Store(t), new(rig.Clock)
	s := &site{t: t, clock: clock, store: store, registry: accounts.NewRegistry(store, "node", clock.Now), address: "192.0.2.1"}
	s.gate = &Gate{Checker: access.NewChecker(store, s.registry), Prover: s, Rates: store, Audit: audit.New(), Now: clock.Now}
	s.Guard = s.newGuard()
	for name, roles := range map[string][]string{"ann": {"admin", "helpdesk"}, "bob": nil} {
		_, err := s.registry.Add(t.Context(), accounts.Account{Name: name, Type: tokenstore.Technician, Roles: roles})
		rig.Must(t, err)
	}
	return s
}

func (s *site) newGuard() *Guard {
	return &Guard{Gate: func(context.Context) (*Gate, error) { return s.gate, nil }, Site: access.Site{Accept: Accept{Tokens: true}}}
}

func (s *site) record(t tokenstore.Token) tokenstore.Token {
	a, err := s.registry.Get(s.t.Context(), t.Account)
	rig.Must(s.t, err)
	_, t.Epoch, err = s.registry.Open(s.t.Context(), a, a.Credentials[0].ID)
	rig.Must(s.t, err)
	t.Method, t.Issued, t.Expires = cmp.Or(t.Method, access.Password), s.clock.Now(), s.clock.Now().Add(time.Hour)
	return t
}

// issue returns the Authorization header of a new token.
func (s *site) issue(t tokenstore.Token) string {
	var token string
	token, t.Hash = access.NewToken()
	rig.Must(s.t, s.store.PutTokens(s.t.Context(), []tokenstore.Token{s.record(t)}))
	return "Bearer " + token
}

func (s *site) tokenOf(name string) string { return s.issue(tokenstore.Token{Account: name}) }

// As a Prover it knows one ticket and one JWT, both Ann's.
const annsTicket, annsJWT = "Negotiate YW5u", "Bearer eyJ.ann.x"

func (s *site) Windows(ctx context.Context, _, _ string, _ []byte) (access.Handshake, error) {
	session, err := s.gate.Checker.SessionFor(ctx, s.record(tokenstore.Token{Account: "ann", Method: access.Kerberos}), s.clock.Now())
	return access.Handshake{Session: session}, err
}

func (*site) OffersNTLM() bool { return false }

func (s *site) ProviderToken(ctx context.Context, _, token string, now time.Time) (*access.Session, error) {
	if "Bearer "+token != annsJWT {
		return nil, verifiers.ErrRejected
	}
	return s.gate.Checker.SessionFor(ctx, s.record(tokenstore.Token{Account: "ann", Method: access.SSOToken}), now)
}

// An outcome is the reply to a request, and the headers that the backend got, if any.
type outcome struct {
	*httptest.ResponseRecorder
	t       *testing.T
	pass    *Pass
	request *http.Request
	arrived http.Header
}

type nextFunc func(http.ResponseWriter, *http.Request) error

func (f nextFunc) ServeHTTP(w http.ResponseWriter, r *http.Request) error { return f(w, r) }

func (s *site) send(g *Guard, r *http.Request, outer *Pass) outcome {
	o := outcome{ResponseRecorder: httptest.NewRecorder(), t: s.t, request: r}
	pass, admitted := g.Admit(o, r, Origin{URL: r.URL, Address: s.address, Outer: outer})
	o.pass = pass
	if admitted {
		_ = pass.Forward(r, nextFunc(func(w http.ResponseWriter, r *http.Request) error {
			o.arrived = r.Header.Clone()
			switch r.URL.Path {
			case "/error":
				return errors.New("the upstream is down")
			case "/forgotten":
				w.WriteHeader(http.StatusUnauthorized)
			}
			return nil
		}))
	}
	return o
}

// get takes further header names and values in turn.
func (s *site) get(target, authorization string, header ...string) outcome {
	r := httptest.NewRequest(http.MethodGet, target, nil)
	if authorization != "" {
		r.Header.Set("Authorization", authorization)
	}
	for pair := range slices.Chunk(header, 2) {
		r.Header.Add(pair[0], pair[1])
	}
	return s.send(s.Guard, r, nil)
}

// passes checks whom the backend was told of, and which Authorization it got.
func (o outcome) passes(user, authorization string) outcome {
	o.t.Helper()
	if o.arrived == nil {
		o.t.Fatalf("refused: %d %s", o.Code, o.Body)
	}
	rig.Equal(o.t, [2]string{o.arrived.Get("X-Gatehouse-User"), o.arrived.Get("Authorization")}, [2]string{user, authorization})
	return o
}

func (o outcome) refused(status int, parts ...string) outcome {
	o.t.Helper()
	said := fmt.Sprint(o.Body, o.Header())
	if o.arrived != nil || o.Code != status || slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(said, part) }) {
		o.t.Fatalf("got %d %s, want %d with %q", o.Code, said, status, parts)
	}
	return o
}

func TestRefusalsSayWhatRFC6750Asks(t *testing.T) {
	s := newSite(t)
	s.require("/admin", "admin")
	s.get("/x", "").refused(401, `[Bearer realm="gatehouse"]`)
	s.get("/x", "Bearer nonsense").refused(401, `error="invalid_token"`)
	s.get("/x", s.tokenOf("ann"), "Authorization", "Bearer x").refused(400, `error="invalid_request"`)
	user, _ := s.get("/admin", s.tokenOf("bob")).refused(403, `error="insufficient_scope"`).pass.Placeholder("id")
	rig.Equal(t, user, "bob")
	s.get("/admin", s.tokenOf("ann")).passes("ann", "")

	rig.Equal(t, s.get("/x", "").Header().Get("Connection"), "")
	s.send(s.Guard, httptest.NewRequest(http.MethodPut, "/x", strings.NewReader("body")), nil).refused(401, "Connection:[close]")
	s.Gate = func(context.Context) (*Gate, error) { return nil, errors.New("not started") }
	s.get("/x", s.tokenOf("ann")).refused(503)
}

// Whichever way a caller comes in, the same checks hold.
func TestNoWayInSkipsACheck(t *testing.T) {
	for _, way := range []string{"token", "key", "relayed", annsTicket, annsJWT} {
		s := newSite(t)
		s.Accept, s.Backend, s.BackendTokens = Accept{Tokens: true, Windows: true, SSO: true}, "https://backend", []BackendToken{{Source: &source{}}}
		s.require("/owner", "owner")
		s.Rules.AddRate(&Rule{Matcher: under("/limited")}, "", 1, time.Minute)
		s.Impersonation.Off = true
		switch way {
		case "token":
			way = s.tokenOf("ann")
		case "key":
			way = s.issue(tokenstore.Token{Account: "ann", Name: "probe"})
		case "relayed":
			way = s.issue(tokenstore.Token{Account: "ann", Backend: s.Backend})
		}
		rig.Equal(t, s.get("/limited", way).arrived.Get("X-Gatehouse-User"), "ann")
		s.get("/limited", way).refused(429)
		s.get("/owner", way).refused(403, "role owner")
		s.get("/x", way, impersonationHeader, guid).refused(403, "turned off")
		_, err := s.registry.Edit(t.Context(), "ann", accounts.Patch{Allow: &[]string{"2001:db8::/32"}}.Apply)
		rig.Must(t, err)
		s.get("/x", way).refused(403, "address")
		s.Accept = Accept{Tokens: way == annsTicket || way == annsJWT}
		s.get("/x", way).refused(401)
	}
}

func TestAudiencesAndBackendsKeepTokensApart(t *testing.T) {
	s := newSite(t)
	plain, staging := s.tokenOf("ann"), s.issue(tokenstore.Token{Account: "ann", Audience: "staging"})
	relayed := s.issue(tokenstore.Token{Account: "ann", Backend: "https://a"})
	s.get("/x", staging).refused(401, "another audience")
	s.get("/x", relayed).refused(401)
	s.Audience = "staging"
	s.get("/x", staging).passes("ann", "")
	s.get("/x", plain).refused(401)
	s.Audience, s.Backend = "", "https://b"
	s.get("/x", relayed).refused(401)
	s.Backend = "https://a"
	s.get("/x", relayed).passes("ann", relayed)
	s.get("/x", plain).refused(403, "neither relay nor a backend_token")
}

func TestPublicRoutes(t *testing.T) {
	s := newSite(t)
	s.Rules = Rules{Public: rulesUnder("/p"), KeepAuthorization: rulesUnder("/p/keep", "/p/both"), Identify: rulesUnder("/p/who", "/p/both")}
	ann, dead := s.tokenOf("ann"), "Bearer gh1_"+strings.Repeat("a", 43)
	const foreign = "Token abc"
	for _, header := range []string{"", ann, dead, foreign} {
		value, known := s.get("/p", header, "X-Gatehouse-User", "root").passes("", "").pass.Placeholder("id")
		rig.Equal(t, value == "" && known, true)
	}
	for header, kept := range map[string]bool{foreign: true, "Bearer theirs": true, ann: false, dead: false, "Token " + ann[7:]: false} {
		s.get("/p/keep", header).passes("", map[bool]string{true: header}[kept])
	}
	s.get("/p/keep", foreign, "Authorization", ann).refused(400)
	s.get("/p/who", "").passes("", "")
	s.get("/p/who", ann).passes("ann", "")
	s.get("/p/who", dead).refused(401)
	s.get("/p/who", foreign).refused(401)
	s.get("/p/both", ann).passes("ann", "")
	s.get("/p/both", foreign).passes("", foreign)
	s.get("/p/both", dead).refused(401)

	// A backend's token gets nowhere by a webhook's door, and a public request gets none.
	relayed := s.record(tokenstore.Token{Account: "ann", Backend: "https://a", Hash: sha256.Sum256([]byte("opaque"))})
	rig.Must(t, s.store.PutTokens(t.Context(), []tokenstore.Token{relayed}))
	s.get("/p/keep", "Bearer opaque").passes("", "")
	s.Backend, s.BackendTokens = "https://a", []BackendToken{{Source: &source{}}}
	s.get("/p/keep", "Bearer unseen").passes("", "")
	s.get("/p/who", ann).passes("ann", "")
}

func TestBackslashIsDataOnlyWhereAllowed(t *testing.T) {
	s := newSite(t)
	s.Rules = Rules{AllowBackslash: rulesUnder("/users/")}
	s.require("/users/admin/", "admin")
	bob := s.tokenOf("bob")
	s.get("/users/CORP%5Cann", bob).passes("bob", "")
	s.get("/users/admin%5Cx", bob).refused(403)
	for _, target := range []string{"/other/CORP%5Cann", "/users/..%5Cadmin", "/users/a%5C..%5Cb", "/users/a%255C%2e%2e/b", "/users/a%00"} {
		s.get(target, bob).refused(400)
	}
}

func TestOtherProxiesNamesAreReadingsForRequire(t *testing.T) {
	s := newSite(t)
	s.Rules = Rules{Public: rulesUnder("/health")}
	s.require("/admin/", "admin")
	bob := s.tokenOf("bob")
	for _, header := range []string{"X-Forwarded-Uri", "X-Original-Uri", "X-Original-Url", "X-Envoy-Original-Path"} {
		for _, value := range []string{"/admin/x", "https://x/ADMIN;a/x", "/a/../admin/x", "%"} {
			s.get("/check", bob, header, value).refused(403)
		}
	}
	s.get("/health", "", "X-Forwarded-Uri", "/prefix/health").passes("", "")
}

func TestImpersonation(t *testing.T) {
	s := newSite(t)
	s.require("/admin", "admin")
	s.require("/portal", "self-service")
	ann, narrowed := s.tokenOf("ann"), s.issue(tokenstore.Token{Account: "ann", Narrowed: true, Roles: []string{"helpdesk"}})
	for _, spelled := range []string{guid, strings.ToLower(guid), "{" + strings.ToLower(guid) + "}"} {
		got := s.get("/portal", ann, impersonationHeader, spelled, "Connection", impersonationHeader).passes("ann", "").arrived
		rig.Equal(t, []string{got.Get("X-Gatehouse-Roles"), got.Get(onBehalfOfHeader), got.Get(impersonationHeader), got.Get("Connection")}, []string{"self-service", guid, guid, ""})
	}
	s.get("/admin", ann, impersonationHeader, guid).refused(403)
	s.get("/portal", ann).refused(403)
	s.get("/x", "", impersonationHeader, guid).refused(401)
	s.get("/x", ann, impersonationHeader, guid, impersonationHeader, guid).refused(400)
	for _, bad := range []string{"", "alice", "{" + guid, guid + "," + guid, strings.ReplaceAll(guid, "-", "")} {
		s.get("/x", ann, impersonationHeader, bad).refused(400)
	}
	s.get("/x", narrowed, impersonationHeader, guid).refused(403, "narrowed")

	s.Impersonation.Roles = []string{"helpdesk"}
	s.get("/x", narrowed, impersonationHeader, guid).passes("ann", "")
	s.get("/x", s.tokenOf("bob"), impersonationHeader, guid).refused(403, "helpdesk")
	s.Impersonation.Roles = []string{"admin"}
	s.get("/x", narrowed, impersonationHeader, guid).refused(403, "admin")
}

func TestRateLimits(t *testing.T) {
	s := newSite(t)
	s.Rules.Public = rulesUnder("/p")
	s.Rules.AddRate(&Rule{Matcher: under("/")}, "all", 3, time.Hour)
	s.Rules.AddRate(&Rule{Matcher: under("/search")}, "search", 1, time.Minute)
	header := s.get("/search", s.tokenOf("ann")).passes("ann", "").Header()
	rig.Equal(t, header.Get("RateLimit-Policy"), `"3-in-3600s";q=3;w=3600, "1-in-60s";q=1;w=60`)
	rig.Equal(t, header.Get("RateLimit"), `"3-in-3600s";r=2;t=3600, "1-in-60s";r=0;t=60`)
	s.clock.Pass(20 * time.Second)
	for _, spelling := range []string{"/search", "/SEARCH", "//search", "/%73earch", "/search"} {
		s.get(spelling, s.tokenOf("ann")).refused(429, "Retry-After:[40]", `"errorCode":429`, "r=2;")
	}
	s.get("/search", s.tokenOf("bob")).passes("bob", "")
	s.clock.Pass(40 * time.Second)
	s.get("/search", s.tokenOf("ann")).passes("ann", "")

	for i, want := range []int{200, 200, 200, 429} {
		s.address = fmt.Sprint("2001:db8::", i)
		rig.Equal(t, s.get("/p", "").Code, want)
	}
	s.address = "2001:db8:1::1"
	s.get("/p", "").passes("", "")
}

type source struct {
	token   string
	err     error
	refused []string
}

func (s *source) Authorization(context.Context) (string, error) { return s.token, s.err }

func (s *source) Refused(authorization string) { s.refused = append(s.refused, authorization) }

func TestTheFirstBackendTokenThatFitsTheCallerServes(t *testing.T) {
	s := newSite(t)
	admins, portal := &source{token: "Bearer admins"}, &source{token: "Bearer portal"}
	s.BackendTokens = []BackendToken{{[]string{"self-service"}, portal}, {[]string{"admin"}, admins}}
	ann, bob := s.tokenOf("ann"), s.tokenOf("bob")
	s.get("/x", ann).passes("ann", admins.token)
	s.get("/x", bob).refused(403, "backend_token")
	s.get("/x", bob, impersonationHeader, guid).refused(403)
	s.get("/x", s.issue(tokenstore.Token{Account: "ann", Narrowed: true})).refused(403)
	rig.Equal(t, admins.refused, nil)
	s.get("/forgotten", ann)
	rig.Equal(t, admins.refused, []string{admins.token})
	// An error route may lead to another backend.
	rig.Equal(t, s.get("/error", ann).passes("ann", admins.token).request.Header.Get("Authorization"), "")
	admins.err = errors.New("it is down")
	s.get("/x", ann).refused(503)
}

func TestASecondGuardTakesTheCallerAsTheyStandNow(t *testing.T) {
	s := newSite(t)
	s.BackendTokens = []BackendToken{{Source: &source{token: "Bearer backend"}}}
	s.Rules.AddRate(&Rule{Matcher: under("/")}, "", 100, time.Minute)
	again := func(inner *Guard) outcome {
		first := s.get("/x", s.tokenOf("ann")).passes("ann", "Bearer backend")
		return s.send(inner, first.request, first.pass)
	}
	again(s.newGuard()).passes("ann", "")
	rig.Equal(t, again(s.Guard).passes("ann", "Bearer backend").Header().Get("RateLimit"), "") // it was counted already
	inner := s.newGuard()
	inner.Rules = Rules{Public: rulesUnder("/"), KeepAuthorization: rulesUnder("/")}
	again(inner).passes("", "")
	inner.Rules, inner.Audience = Rules{}, "other"
	again(inner).refused(401)
	inner.Audience, inner.Accept = "", Accept{Windows: true}
	again(inner).refused(401)

	acting := s.get("/x", s.tokenOf("ann"), impersonationHeader, guid)
	acting.request.Header.Del(impersonationHeader)
	rig.Equal(t, s.send(s.newGuard(), acting.request, acting.pass).arrived.Get("X-Gatehouse-Roles"), selfService)

	s.Rules.AddRate(&Rule{Matcher: under("/once")}, "", 1, time.Minute)
	s.get("/once", s.tokenOf("ann"))
	limited := s.get("/once", s.tokenOf("ann")).refused(429)
	s.send(s.Guard, limited.request, limited.pass).refused(429)

	first := s.get("/error", s.tokenOf("ann"))
	rig.Must(t, s.registry.Revoke(t.Context(), "ann"))
	s.send(s.Guard, first.request, first.pass).refused(401)
}

func TestOnlyAnOpenRequestsOwnHeadersMakeASubrequest(t *testing.T) {
	s := newSite(t)
	s.Subrequests = true
	r := httptest.NewRequest(http.MethodGet, "/page", nil)
	r.Header.Set("Authorization", s.tokenOf("ann"))
	subrequest := func(change func(http.Header)) outcome {
		sub := httptest.NewRequest(http.MethodGet, "/part", nil)
		sub.RemoteAddr, sub.Header = subrequestAddress, r.Header.Clone()
		change(sub.Header)
		return s.send(s.Guard, sub, nil)
	}
	pass, _ := s.Admit(httptest.NewRecorder(), r, Origin{URL: r.URL})
	rig.Must(t, pass.Forward(r, nextFunc(func(http.ResponseWriter, *http.Request) error {
		subrequest(func(http.Header) {}).passes("ann", "")
		subrequest(func(h http.Header) { h.Set(pass.session.HeaderName(), "") }).refused(401) // all that a client can send
		return nil
	})))
	subrequest(func(http.Header) {}).refused(401)
	// Caddy makes its address up.
	_, err := s.registry.Edit(t.Context(), "ann", accounts.Patch{Allow: &[]string{s.address}}.Apply)
	rig.Must(t, err)
	subrequest(func(h http.Header) { h.Set("Authorization", s.tokenOf("ann")) }).refused(403)
}
