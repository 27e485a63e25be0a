package guard

import (
	"context"
	"net/http"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// Next is the rest of the handler chain.
type Next interface {
	ServeHTTP(http.ResponseWriter, *http.Request) error
}

// A Pass is what a guard found out about one request.
type Pass struct {
	guard  *Guard
	gate   *Gate
	origin Origin
	now    time.Time

	// session is nil for an anonymous request.
	session    *access.Session
	onBehalfOf string
	// showOwnRoles is set while the rules are held against an impersonating caller's own roles.
	showOwnRoles bool
	// unmet is the require rule that refused the request, if one did.
	unmet *Rule
	// counted has the rate limits that the request has been counted against.
	counted []tokenstore.RateLimit
	// dryRun is nil for a real request.
	dryRun *DryRun

	// carrier is where the caller's credential was. outerCORS is the list of origins of
	// the outer guard that read it, if one did.
	carrier   carrier
	outerCORS *CORS
	// kept has the client's headers that `keep_authorization` forwards.
	kept http.Header

	// relayed is the client's Authorization, if that has the backend's own token.
	relayed string
	source  TokenSource
	// authorization and assertion are the values of those headers for the backend.
	authorization, assertion string

	values [len(identityHeaders) + 1]string
	writer writer
}

// Supersedes reports whether a pass takes the place of an outer guard's, which may be
// nil. A public route further in does not undo who the caller is.
func (p *Pass) Supersedes(outer *Pass) bool {
	return outer == nil || outer.session == nil || p.session != nil
}

// roles returns those under which the request goes on.
func (p *Pass) roles(own string) string {
	if p.onBehalfOf != "" && !p.showOwnRoles {
		return selfService
	}
	return own
}

// PlaceholderNames are the names that Placeholder knows.
var PlaceholderNames = []string{"id", "type", "method", "email", "roles", "on_behalf_of", "token_id", "key_name"}

// Placeholder returns a fact about the caller by its name under http.auth.user. Each is
// empty for an anonymous request, or Caddy would pass its name on as the value.
func (p *Pass) Placeholder(name string) (string, bool) {
	var facts access.Facts
	if p.session != nil {
		facts = p.session.Facts
	}
	switch name {
	case "id":
		return facts.Name, true
	case "type":
		return string(facts.Type), true
	case "method":
		return facts.Method, true
	case "email":
		return facts.Email, true
	case "roles":
		return p.roles(facts.Roles), true
	case "on_behalf_of":
		return p.onBehalfOf, true
	case "token_id":
		if p.session == nil {
			return "", true
		}
		return p.session.TokenID(), true
	case "key_name":
		if p.session == nil {
			return "", true
		}
		return p.session.Token.Name, true
	}
	return "", false
}

func (p *Pass) count() {
	if p.session == nil {
		publicRequests.Inc()
	} else {
		allowedRequests.Inc()
	}
}

// Forward hands the request on, and ends it if its caller loses access meanwhile.
func (p *Pass) Forward(r *http.Request, next Next) error {
	w := &p.writer
	p.count()
	if p.session == nil {
		return next.ServeHTTP(w.ResponseWriter, r)
	}
	w.conn = ownConn(r)
	w.cancel = cancellable(r, w.conn)
	w.open.Endless.Store(r.Method == http.MethodConnect)
	err := p.tracked(r, next)
	if p.source != nil && w.status == http.StatusUnauthorized {
		p.source.Refused(p.authorization)
	}
	cause := w.cause.Load()
	if cause == nil {
		if err != nil {
			p.followError(r)
		}
		return err
	}
	// Handlers take a cancelled request for a client that left, and would let an
	// empty or partial reply pass as whole.
	if w.state.Load() == replying {
		panic(http.ErrAbortHandler)
	}
	clear(w.Header())
	if r.ProtoMajor == 1 {
		w.Header().Set("Connection", "close") // End has spoilt it
	}
	refused := p.refusalFor(*cause)
	p.auditForbidden(r, refused)
	refused.write(w.ResponseWriter)
	return nil
}

func (p *Pass) tracked(r *http.Request, next Next) error {
	p.gate.Checker.Track(&p.writer.open, p.session, p.origin.Address, &p.writer, p.now.UnixNano())
	defer p.writer.open.Untrack()
	return next.ServeHTTP(&p.writer, r)
}

// followError is for a request that goes on to Caddy's error routes, after this guard
// has returned. They may proxy it, with the identity, to a backend of their own.
func (p *Pass) followError(r *http.Request) {
	if p.relayed != "" || p.source != nil {
		delete(r.Header, "Authorization") // it is for one backend only
	}
	tail := &errorRoute{over: r.Context(), cancel: p.writer.cancel, conn: p.writer.conn}
	if tail.over.Done() != nil {
		p.gate.Checker.Track(&tail.open, p.session, p.origin.Address, tail, p.now.UnixNano())
		context.AfterFunc(tail.over, tail.open.Untrack)
	}
}

// An errorRoute is a request whose writer is out of reach. It is tracked until its
// context ends, which the server sees to.
type errorRoute struct {
	open   access.Request
	over   context.Context
	cancel context.CancelFunc
	conn   *conn
}

// End implements [access.Ender].
func (e *errorRoute) End(error) {
	if e.over.Err() == nil {
		e.conn.hangUp() // cancelling alone would spoil it for the next request
		e.cancel()
	}
}
