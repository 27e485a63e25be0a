package guard

import (
	"net/http"
	"slices"
	"strings"

	"github.com/gatehouse/gatehouse/internal/access"
)

// A request can meet a second guard: further down its route, in an error route, or as a
// template's subrequest. The first guard has removed its credential by then.

// outerPass returns the pass of an earlier guard that knows this request's caller. It returns
// nil if there is none, or if the request has a credential that the earlier guard did not read.
func (p *Pass) outerPass(r *http.Request) *Pass {
	outer := p.origin.Outer
	if outer == nil && isSubrequest(r) {
		return p.parentPass(r)
	}
	if outer == nil || outer.session == nil {
		return nil
	}
	// What the outer guard put in or kept is for the backend, and is not the client's credential.
	if slices.Equal(r.Header["Authorization"], []string{outer.authorization}) {
		delete(r.Header, "Authorization")
	}
	for name, values := range outer.kept {
		if slices.Equal(r.Header[name], values) {
			delete(r.Header, name)
		}
	}
	if len(r.Header["Authorization"]) > 0 || len(p.credentialsOutsideAuthorization(r)) > 0 {
		return nil
	}
	return outer
}

// subrequestAddress is the one that Caddy gives the requests that a template makes.
const subrequestAddress = "127.0.0.1:10000"

func isSubrequest(r *http.Request) bool {
	return r.RemoteAddr == subrequestAddress && r.Context().Value(http.LocalAddrContextKey) == nil
}

// parentPass finds the open request that a subrequest's headers were copied from, by its
// session's mark. That is a header without a value, which no client can send.
func (p *Pass) parentPass(r *http.Request) *Pass {
	for name, values := range r.Header {
		if len(values) > 0 || !strings.HasPrefix(name, access.SessionHeaderPrefix) {
			continue
		}
		session, address := p.gate.Checker.OpenSession(name)
		if session == nil {
			continue
		}
		parent := &Pass{guard: p.guard, session: session, origin: Origin{Address: address}}
		if session.Token.Backend != "" {
			parent.relayed = r.Header.Get("Authorization")
		}
		return parent
	}
	return nil
}

// carryOver takes the caller from an outer guard. The session is checked again, since an
// error route may run long after that guard.
func (p *Pass) carryOver(r *http.Request, outer *Pass) *refusal {
	if !p.guard.Accept.Admits(outer.session.Method) {
		return p.guard.unauthorized(p.gate, "", signInFirst)
	}
	session, err := p.recheck(r, outer.session)
	if err != nil {
		return p.refusalFor(err)
	}
	if outer.onBehalfOf != "" && len(r.Header[impersonationHeader]) == 0 {
		r.Header.Set(impersonationHeader, outer.onBehalfOf) // a public route in between removed it
	}
	p.session = session
	p.carrier = outer.carrier
	p.outerCORS = outer.cors()
	p.relayed = outer.relayed
	p.origin.Address = outer.origin.Address
	return nil
}

func (p *Pass) recheck(r *http.Request, session *access.Session) (*access.Session, error) {
	if p.dryRun != nil {
		return session, nil
	}
	return p.gate.Checker.Recheck(r.Context(), session, p.now)
}
