// Package guard decides which requests reach the backend, and what it is told
// about them. Admit is the only way through: Answer calls it for another proxy.
//
// Start reading at decide. It matches the rules, finds and verifies the credential, and calls
// authorize, which has the checks of the directive, the address and the roles. A session alone
// says only who the caller is. Then commit takes the rate limits, stamp rewrites the headers, and
// Forward has the request ended if its caller loses access.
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
	Withheld      WithheldHeaders
	// CORS is nil if the directive lists no origin.
	CORS *CORS
	// ForwardAuth is set if its requests are those that another proxy asks about.
	ForwardAuth bool
	// Subrequests is set if a handler after it may make requests of its own.
	Subrequests bool
	// ShowCaller makes a pass's placeholders visible to the rules' matchers. It is called only
	// if a rule has ReadsCaller.
	ShowCaller func(*http.Request, *Pass)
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

// Accept has the authentication methods that a directive takes.
type Accept = access.Accept

// A Gate is what a guard needs of the running gateway.
type Gate struct {
	Checker *access.Checker
	Prover  Prover
	// Rates is nil if the store cannot count. No guard then has a rate limit.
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

// A Signer makes an assertion of the identity, as the value of an Authorization header.
// onBehalfOf may be empty.
type Signer interface {
	Sign(ctx context.Context, identity access.Identity, onBehalfOf string, now time.Time) (string, error)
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
	verdict, refused := p.decide(r)
	verdict.countMatches()
	if refused == nil {
		refused = p.commit(r, verdict)
	}
	if refused != nil {
		p.auditForbidden(r, refused)
		g.refuse(w, r, refused)
		return p, false
	}
	p.prepareForBackend(r)
	return p, true
}

// decide refuses every request but one that is public or has a caller with access. Apart from
// authenticating the caller it changes nothing, so a dry run calls it too.
func (p *Pass) decide(r *http.Request) (verdict, *refusal) {
	g := p.guard
	if g.Rules.readCaller {
		g.ShowCaller(r, p) // nobody so far, so that each placeholder is empty and not unknown
	}
	verdict, refused := g.Rules.judge(r, p.origin.URL, g.ForwardAuth)
	if refused != nil {
		return verdict, refused
	}
	if refused := p.screenBackendSignIn(r); refused != nil {
		return verdict, refused
	}
	if !verdict.needsGateway() {
		return verdict, nil
	}
	if err := p.openGate(r); err != nil {
		return verdict, retryLater(err)
	}
	if refused := p.authenticate(r, verdict); refused != nil {
		return verdict, refused
	}
	if p.session == nil {
		return verdict, nil // authenticate leaves only a public request without a session
	}
	refused = p.authorize(r, &verdict)
	return verdict, refused
}

func (p *Pass) openGate(r *http.Request) (err error) {
	if p.dryRun != nil {
		return nil
	}
	p.gate, err = p.guard.Gate(r.Context())
	if err != nil {
		return err
	}
	p.now = p.gate.Now()
	return nil
}

// authorize holds a session to the checks that every authentication method must pass.
func (p *Pass) authorize(r *http.Request, verdict *verdict) (refused *refusal) {
	g, session := p.guard, p.session
	if !session.WorksAt(g.Site) {
		p.session = nil
		return p.wrongSite(session)
	}
	if session.Permit(p.origin.Address) != nil {
		return forbidden(wrongAddress)
	}
	if refused := p.checkScopes(); refused != nil {
		return refused
	}
	if refused := p.checkCrossSite(r); refused != nil {
		return refused
	}
	p.onBehalfOf, refused = g.Impersonation.check(r, session)
	if refused != nil {
		return refused
	}
	if refused := p.judgeForCaller(r, verdict); refused != nil {
		return refused
	}
	if refused := p.checkRoles(verdict.required); refused != nil {
		return refused
	}
	if verdict.public {
		return nil // the backend's own token is never spent on a public route
	}
	return p.chooseBackendToken()
}

// commit does what a request that may pass costs or leaves behind: it counts against the
// rate limits, gets the backend's credentials, and is noted as a use of its account.
func (p *Pass) commit(r *http.Request, verdict verdict) *refusal {
	if refused := p.takeRate(r, verdict.limits); refused != nil {
		return refused
	}
	if p.session == nil {
		return nil
	}
	if err := p.attachCredentials(r); err != nil {
		return retryLater(err)
	}
	p.gate.Checker.Uses.NoteSession(p.session, p.now)
	if p.onBehalfOf != "" {
		p.gate.Audit.Write(p.auditRecord(r, audit.Impersonation, ""))
	}
	return nil
}

// auditForbidden records a 403 for a caller who is known.
func (p *Pass) auditForbidden(r *http.Request, refused *refusal) {
	if refused.status == http.StatusForbidden && p.session != nil {
		p.gate.Audit.Write(p.auditRecord(r, audit.Forbidden, refused.text))
	}
}

// auditRecord is about a request that has a caller. The query may hold secrets.
func (p *Pass) auditRecord(r *http.Request, event audit.Event, reason string) audit.Record {
	record := audit.Record{
		Event: event, Address: p.origin.Address, OnBehalfOf: p.onBehalfOf, Reason: reason,
		Request: fmt.Sprintf("%.32s %.512s", r.Method, p.origin.URL.EscapedPath()),
	}
	if p.session != nil {
		record.Account, record.Method = p.session.Name, p.session.Method
		record.TokenID, record.KeyName = p.session.TokenID(), p.session.Token.Name
		record.Roles = p.roles(p.session.Roles)
	}
	if p.unmet != nil {
		record.Rule = p.unmet.Text
	}
	return record
}
