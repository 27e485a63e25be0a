package model

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"net/url"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/guard"
)

// This file sends requests through the real guard.

const office, cafe = "192.0.2.1", "198.51.100.1"

var addresses = []string{office, cafe}

// A directive is one `gatehouse` block in a site.
type directive struct {
	name               string
	accept             access.Accept
	audience, resource string
	relay              bool
}

var (
	intranet = &directive{name: "intranet", accept: access.Accept{Tokens: true, Windows: true}}
	staging  = &directive{name: "staging", accept: access.Accept{Tokens: true}, audience: "staging"}
	relaying = &directive{name: "relaying", accept: access.Accept{Tokens: true}, relay: true}
	wiki     = &directive{name: "wiki", accept: access.Accept{SSO: true}, resource: "https://wiki.test"}
	payroll  = &directive{name: "payroll", accept: access.Accept{Tokens: true, SSO: true}, resource: "https://payroll.test"}

	directives = []*directive{intranet, staging, relaying, wiki, payroll}
)

// takes reports whether a credential is meant to work at a directive.
func (d *directive) takes(c *credential) bool {
	switch {
	case c.kind == windowsCredential:
		return d.accept.Windows
	case c.kind == accessToken:
		return d.resource == c.directive.resource
	case c.kind == idToken:
		return true // it is exchanged, wherever that can be done
	case c.backend:
		return d.relay
	}
	return d.accept.Tokens && d.audience == c.directive.audience
}

// A place is a directive, and the address that a request to it comes from.
type place struct {
	directive *directive
	address   string
}

func (p place) String() string { return p.directive.name + " from " + p.address }

// A carrier puts one of the gateway's own tokens into a request for /api/x.
type carrier func(g *guard.Guard, r *http.Request, address, token string)

// carriers has every way to send a token. Requests take them in turn.
var carriers = []carrier{
	asBearer,
	func(_ *guard.Guard, r *http.Request, _, token string) { r.SetBasicAuth("anybody", token) },
	func(_ *guard.Guard, r *http.Request, _, token string) { r.Header.Set("X-Api-Key", token) },
	asTicket,
}

func asBearer(_ *guard.Guard, r *http.Request, _, token string) {
	r.Header.Set("Authorization", "Bearer "+token)
}

// asTicket leaves the request without a credential if the token gets no ticket.
func asTicket(g *guard.Guard, r *http.Request, address, token string) {
	ask := httptest.NewRequest(http.MethodPost, "/api/token/ticket", nil)
	asBearer(g, ask, address, token)
	response := httptest.NewRecorder()
	g.IssueTicket(response, ask, address, &url.URL{Path: r.URL.Path})
	var issued struct{ Ticket string }
	if json.Unmarshal(response.Body.Bytes(), &issued) == nil && issued.Ticket != "" {
		r.URL.RawQuery = guard.TicketParameter + "=" + issued.Ticket
	}
}

func (w *world) guardOf(d *directive) *guard.Guard {
	gate := w.gateway.Gate
	g := &guard.Guard{Gate: func(context.Context) (*guard.Gate, error) { return gate, nil }}
	g.Accept, g.Audience = d.accept, d.audience
	if d.resource != "" {
		g.Resources.Named = []string{d.resource}
	}
	if d.relay {
		g.Backend = w.backend.URL
		g.BackendTokens = []guard.BackendToken{{Source: backendToken{}}}
	}
	if d.accept.Tokens {
		g.Carriers = guard.Carriers{Basic: true, Ticket: true, KeyHeaders: []string{"X-Api-Key"}}
	}
	return g
}

// backendToken is the gateway's own sign-in, for callers at the relay whose token is not the backend's.
type backendToken struct{}

func (backendToken) Authorization(context.Context) (string, error) { return "Bearer gateway", nil }

func (backendToken) Refused(string) {}

// An outcome is what became of a request.
type outcome struct {
	admitted       bool
	account, roles string
	reply          string

	pass    *guard.Pass
	request *http.Request
}

func (w *world) request(c *credential, at place) (got outcome) {
	w.gatewayAnswers(func() bool {
		var status int
		got, status = w.tryRequest(c, at)
		return status != http.StatusServiceUnavailable
	})
	return got
}

// gatewayAnswers repeats a try while the gateway cannot decide, as on a busy machine it may not.
func (w *world) gatewayAnswers(try func() bool) {
	if !eventually(try) {
		w.t.Fatal("the gateway cannot decide")
	}
}

func (w *world) tryRequest(c *credential, at place) (outcome, int) {
	g, r := w.guardOf(at.directive), httptest.NewRequest(http.MethodGet, "/api/x", nil)
	switch {
	case c.kind == windowsCredential:
		r.Header.Set("Authorization", "Negotiate "+base64.StdEncoding.EncodeToString([]byte(c.text)))
		g.Gate = w.gateOnOwnConnection()
	case access.IsOurs(c.text):
		carriers[w.turn%len(carriers)](g, r, at.address, c.text)
	default:
		asBearer(g, r, at.address, c.text)
	}
	response := httptest.NewRecorder()
	pass, admitted := g.Admit(response, r, guard.Origin{URL: r.URL, Address: at.address})
	return outcome{
		admitted: admitted, account: r.Header.Get("X-Gatehouse-User"), roles: r.Header.Get("X-Gatehouse-Roles"),
		reply: response.Body.String(), pass: pass, request: r,
	}, response.Code
}

// gateOnOwnConnection stands in for the connection of an NTLM handshake; see [fake.NTLM].
func (w *world) gateOnOwnConnection() func(context.Context) (*guard.Gate, error) {
	gate := *w.gateway.Gate
	gate.Prover = ownConnection{gate.Prover}
	return func(context.Context) (*guard.Gate, error) { return &gate, nil }
}

type ownConnection struct{ guard.Prover }

func (c ownConnection) Windows(ctx context.Context, address, _ string, token []byte) (access.Handshake, error) {
	return c.Prover.Windows(ctx, address, domainPassword, token)
}

// A stream is a request whose backend sends events until the request is ended.
type stream struct {
	hangUp func()
	ended  chan struct{}
	// ownersLosses is the count that its account had when it was opened.
	ownersLosses int
}

type eventSource struct{ started chan struct{} }

func (s eventSource) ServeHTTP(w http.ResponseWriter, r *http.Request) error {
	w.Header().Set("Content-Type", "text/event-stream")
	err := http.NewResponseController(w).Flush()
	close(s.started)
	<-r.Context().Done()
	return err
}

// openStream forwards a request that was admitted.
func openStream(got outcome) *stream {
	ctx, cancel := context.WithCancel(got.request.Context())
	s, source := &stream{ended: make(chan struct{})}, eventSource{make(chan struct{})}
	s.hangUp = func() {
		cancel()
		<-s.ended
	}
	go func() {
		defer close(s.ended)
		defer func() { _ = recover() }() // the guard aborts a reply that it has cut short
		_ = got.pass.Forward(got.request.WithContext(ctx), source)
	}()
	<-source.started
	return s
}

func (s *stream) hasEnded() bool {
	select {
	case <-s.ended:
		return true
	default:
		return false
	}
}

func (s *stream) endsSoon() bool { return eventually(s.hasEnded) }
