package guard

import (
	"errors"
	"net/http"
	"strings"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/verifiers"
)

// authenticate sets the pass's session. Only a public request passes without one.
func (p *Pass) authenticate(r *http.Request, verdict verdict) (refused *refusal) {
	g, headers := p.guard, r.Header["Authorization"]
	anonymous := verdict.public && !verdict.identify
	if outer := p.outer(r); outer != nil && anonymous {
		return nil
	} else if outer != nil {
		return p.carryOver(r, outer)
	}
	switch {
	case len(headers) == 0 && verdict.public:
		return nil
	case len(headers) == 0:
		return g.unauthorized(p.gate, "", signInFirst)
	case anonymous && !verdict.keepAuthorization:
		return nil
	case len(headers) > 1:
		return badRequest("The Authorization header is given twice.").challenging(g, "invalid_request")
	}
	scheme, credentials := access.Credentials(headers[0])
	if verdict.keepAuthorization {
		ours, err := p.isOurs(r, headers[0])
		if err != nil {
			return later(err)
		} else if !ours {
			p.authorization = headers[0]
		}
		if !ours || anonymous {
			return nil
		}
	}
	bearer := strings.EqualFold(scheme, "Bearer")
	switch {
	case bearer && (g.Accept.Tokens || g.Accept.SSO):
		p.session, refused = p.authenticateBearer(r, credentials)
		if refused == nil && p.session.Token.Backend != "" {
			p.relayed = headers[0]
		}
	case g.Accept.Windows && isWindows(scheme):
		p.session, refused = p.authenticateWindows(r, scheme, credentials)
	case !g.Accept.Tokens && !g.Accept.SSO:
		refused = g.unauthorized(p.gate, "", "This API takes Windows authentication only.")
	default:
		refused = g.unauthorized(p.gate, "", "Send a token in the header Authorization: bearer <token>.")
	}
	return refused
}

func isWindows(scheme string) bool {
	return strings.EqualFold(scheme, "Negotiate") || strings.EqualFold(scheme, "NTLM")
}

func isJWT(token string) bool {
	return strings.HasPrefix(token, "ey") && strings.Count(token, ".") == 2
}

// authenticateBearer returns a session or a refusal, never neither.
func (p *Pass) authenticateBearer(r *http.Request, token string) (session *access.Session, _ *refusal) {
	g, err := p.guard, access.ErrInvalid
	if g.Accept.Tokens && (g.Backend != "" || access.IsOurs(token)) {
		session, err = p.gate.Checker.Check(r.Context(), token, p.now)
	}
	if g.Accept.SSO && errors.Is(err, access.ErrInvalid) && isJWT(token) {
		session, err = p.gate.Prover.ProviderToken(r.Context(), p.origin.Address, token, p.now)
	}
	if err != nil {
		return nil, p.refusalFor(err)
	}
	return session, nil
}

// refusalFor words why a session is not, or no longer, to be had.
func (p *Pass) refusalFor(err error) *refusal {
	switch {
	case errors.Is(err, access.ErrNoAccess):
		return forbidden("The provider's token is good, but no enabled account matches it.")
	case errors.Is(err, access.ErrInvalid), errors.Is(err, verifiers.ErrRejected):
		return p.guard.unauthorized(p.gate, "invalid_token", "The token is unknown, expired or revoked. Sign in again.")
	case errors.Is(err, access.ErrFewerRoles):
		return forbidden("The account lost a role while this request was open.").challenging(p.guard, insufficientScope)
	case errors.Is(err, access.ErrAddress):
		return forbidden(wrongAddress)
	}
	return later(err)
}

// isOurs reports whether an Authorization header may hold a credential for a gateway.
// Under a relay any bearer token may: the backend's own would get round a revocation.
func (p *Pass) isOurs(r *http.Request, header string) (bool, error) {
	g := p.guard
	scheme, token := access.Credentials(header)
	bearer := strings.EqualFold(scheme, "Bearer")
	if access.HoldsOurs(header) || g.Accept.Windows && isWindows(scheme) || bearer && g.Accept.SSO && isJWT(token) ||
		g.Backend != "" && strings.Contains(strings.ToLower(header), "bearer") {
		return true, nil
	} else if !bearer {
		return false, nil
	}
	_, err := p.gate.Checker.Record(r.Context(), token) // another directive's relay may have issued it
	if errors.Is(err, access.ErrInvalid) {
		return false, nil
	}
	return true, err
}

// outer returns the pass of a guard that has taken this request's credentials and
// vouches for its caller, or nil.
func (p *Pass) outer(r *http.Request) *Pass {
	if outer := p.origin.Outer; outer != nil && outer.session != nil {
		if headers := r.Header["Authorization"]; len(headers) == 0 || len(headers) == 1 && headers[0] == outer.authorization {
			return outer
		}
	} else if outer == nil && isSubrequest(r) {
		return p.parent(r)
	}
	return nil
}

// subrequestAddress is the one that Caddy gives the requests that a template makes.
const subrequestAddress = "127.0.0.1:10000"

func isSubrequest(r *http.Request) bool {
	return r.RemoteAddr == subrequestAddress && r.Context().Value(http.LocalAddrContextKey) == nil
}

// parent finds the open request that a subrequest's headers were copied from, by its
// session's mark. That is a header without a value, which no client can send.
func (p *Pass) parent(r *http.Request) *Pass {
	for name, values := range r.Header {
		if len(values) > 0 || !strings.HasPrefix(name, access.MarkPrefix) {
			continue
		}
		if session, address := p.gate.Checker.OpenSession(name); session != nil {
			parent := &Pass{session: session, origin: Origin{Address: address}}
			if session.Token.Backend != "" {
				parent.relayed = r.Header.Get("Authorization")
			}
			return parent
		}
	}
	return nil
}

// carryOver takes the caller from an outer guard, as they stand now: an error route
// may run long after it.
func (p *Pass) carryOver(r *http.Request, outer *Pass) *refusal {
	if !p.guard.Accept.Admits(outer.session.Method) {
		return p.guard.unauthorized(p.gate, "", signInFirst)
	}
	session, err := p.gate.Checker.Recheck(r.Context(), outer.session, p.now)
	if err != nil {
		return p.refusalFor(err)
	}
	if outer.onBehalfOf != "" && len(r.Header[impersonationHeader]) == 0 {
		r.Header.Set(impersonationHeader, outer.onBehalfOf) // a public route between has taken it
	}
	p.session, p.origin.Address, p.relayed = session, outer.origin.Address, outer.relayed
	return nil
}
