// Package guard decides which requests reach the backend, and what it is told
// about them. Admit is the only way through.
package guard

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/audit"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// A Guard is the policy of one gatehouse directive.
type Guard struct {
	// Gate waits briefly for the gateway to start, and fails if it does not.
	Gate func(context.Context) (*Gate, error)

	access.Site
	Rules         Rules
	Impersonation Impersonation
	Carriers      Carriers
	// CORS is nil if the directive lists no origin.
	CORS *CORS
	// ForwardAuth is set if its requests are those that another proxy asks about.
	ForwardAuth bool
	// Subrequests is set if a handler after it may make requests of its own.
	Subrequests bool
	// Metadata is the URL that challenges point to, if any.
	Metadata string

	// Signer may be nil. With SignerAsBearer its assertion goes in Authorization.
	Signer         Signer
	SignerAsBearer bool
	BackendTokens  []BackendToken

	// BackendSignInPaths are never proxied: they are the token endpoints of a relay's backend.
	BackendSignInPaths []string
	// ConfigHasRelay reports whether any directive has a relay. Nil means that none has.
	ConfigHasRelay func() bool
}

// Accept has the ways in which a request may authenticate.
type Accept = access.Accept

// A Gate is what a guard needs of the running gateway.
type Gate struct {
	Checker *access.Checker
	Prover  Prover
	// Rates is nil if no guard has a rate limit.
	Rates tokenstore.Rates
	Audit *audit.Log
	Now   func() time.Time
}

// A Prover checks the credentials that a request may bring in place of a stored token.
type Prover interface {
	Windows(ctx context.Context, address, conn string, token []byte) (access.Handshake, error)
	OffersNTLM() bool
	ProviderToken(ctx context.Context, address, token string, now time.Time) (*access.Session, error)
}

// A Signer makes an assertion of the facts, as the value of an Authorization header.
// onBehalfOf may be empty.
type Signer interface {
	Sign(ctx context.Context, facts access.Facts, onBehalfOf string, now time.Time) (string, error)
}

// An Origin is what the server knows about where a request came from.
type Origin struct {
	// URL is the request's as it was before any rewrite.
	URL *url.URL
	// Address is the client's IP address, looking past trusted proxies only.
	Address string
	// Outer is the pass of a guard that the request has been through, or nil.
	Outer *Pass
}

// Admit reports whether a request may go on to the backend, and answers any other
// itself. Either way the pass says who the caller is, if that is known.
func (g *Guard) Admit(w http.ResponseWriter, r *http.Request, origin Origin) (p *Pass, admitted bool) {
	if isSubrequest(r) {
		origin.Address = "" // it is made up, or from a header that the client wrote
	}
	p = &Pass{guard: g, origin: origin, writer: writer{ResponseWriter: w}}
	if refused := p.decide(r); refused != nil {
		g.refuse(w, r, refused)
		return p, false
	}
	p.stamp(r)
	return p, true
}

// decide returns nil only for a request that is public or has a caller with access.
func (p *Pass) decide(r *http.Request) *refusal {
	verdict, refused := p.guard.Rules.judge(r, p.origin.URL, p.guard.ForwardAuth)
	if refused != nil {
		return refused
	}
	if refused := p.screenBackendSignIn(r); refused != nil {
		return refused
	}
	if verdict.public && !verdict.identify && !verdict.keepAuthorization && len(verdict.limits) == 0 {
		return nil // that much needs no store
	}
	var err error
	if p.gate, err = p.guard.Gate(r.Context()); err != nil {
		return later(err)
	}
	p.now = p.gate.Now()

	if refused := p.authenticate(r, verdict); refused != nil {
		return refused
	} else if p.session == nil {
		return p.takeRate(r, verdict.limits)
	}
	if refused := p.authorize(r, verdict); refused != nil {
		return refused
	}
	if refused := p.takeRate(r, verdict.limits); refused != nil {
		return refused
	}
	if err := p.vouch(r); err != nil {
		return later(err)
	}
	if p.gate.Checker.Uses.NoteSession(p.session, p.now); p.onBehalfOf != "" {
		p.gate.Audit.Write(p.auditRecord(r, audit.Impersonation, ""))
	}
	return nil
}

// authorize holds a session to the checks that every way in must pass.
func (p *Pass) authorize(r *http.Request, verdict verdict) (refused *refusal) {
	g, session := p.guard, p.session
	if !session.WorksAt(g.Site) {
		p.session = nil
		return p.wrongSite(session)
	}
	if session.Permit(p.origin.Address) != nil {
		refused = forbidden(wrongAddress)
	} else if lacksScope := p.checkScopes(); lacksScope != nil {
		refused = lacksScope
	} else if crossSite := p.checkCrossSite(r); crossSite != nil {
		refused = crossSite
	} else if p.onBehalfOf, refused = g.Impersonation.check(r, session); refused == nil {
		refused = p.checkRoles(verdict.required)
	}
	if refused == nil && !verdict.public {
		refused = p.chooseBackendToken()
	}
	if refused != nil && refused.status == http.StatusForbidden {
		p.gate.Audit.Write(p.auditRecord(r, audit.Forbidden, refused.text))
	}
	return refused
}

// auditRecord is about a request that has a caller. The query may hold secrets.
func (p *Pass) auditRecord(r *http.Request, event audit.Event, reason string) audit.Record {
	record := audit.Record{
		Event: event, Address: p.origin.Address, OnBehalfOf: p.onBehalfOf, Reason: reason,
		Request: fmt.Sprintf("%.32s %.512s", r.Method, p.origin.URL.EscapedPath()),
	}
	if p.session != nil {
		record.Account, record.Method = p.session.Name, p.session.Method
	}
	return record
}
