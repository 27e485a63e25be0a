package guard

import (
	"errors"
	"net/http"
	"strings"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/verifiers"
)

// authenticate sets the pass's session. Only a public request passes without one.
func (p *Pass) authenticate(r *http.Request, verdict verdict) *refusal {
	staysAnonymous := verdict.public && !verdict.identify
	if outer := p.outerPass(r); outer != nil {
		if staysAnonymous {
			return nil
		}
		return p.carryOver(r, outer)
	}
	if verdict.keepAuthorization {
		if refused := p.keepForeignCredentials(r); refused != nil {
			return refused
		}
	}
	if staysAnonymous {
		return nil
	}
	found, refused := p.findCredential(r)
	if refused != nil {
		return refused
	}
	if found.carrier == noCredential && verdict.public {
		return nil
	}
	return p.verify(r, found)
}

// verify sets the pass's session to the one that a credential proves, or refuses it.
func (p *Pass) verify(r *http.Request, found credential) (refused *refusal) {
	p.carrier = found.carrier
	if p.dryRun != nil && found.value != "" {
		return p.assumeCaller(found)
	}
	switch found.carrier {
	case bearerScheme, basicScheme, keyHeader:
		p.session, refused = p.authenticateToken(r, found)
	case ticketParameter:
		p.session, refused = p.authenticateTicket(r, found.value)
	case windowsScheme:
		p.session, refused = p.authenticateWindows(r, found.scheme, found.value)
	default:
		refused = p.guard.unauthorized(p.gate, "", p.noCredentialText(r, found))
	}
	return refused
}

func (p *Pass) noCredentialText(r *http.Request, found credential) string {
	misplaced := p.misplacedCredential(r)
	switch {
	case misplaced != "":
		return misplaced
	case found.carrier == noCredential:
		return signInFirst
	case !p.guard.acceptsBearer():
		return "This API takes Windows authentication only."
	}
	return p.guard.whereToSend()
}

// authenticateToken returns a session or a refusal, never neither.
func (p *Pass) authenticateToken(r *http.Request, found credential) (*access.Session, *refusal) {
	session, err := p.sessionOfToken(r, found)
	if err != nil {
		return nil, p.refuseToken(r, found, err)
	}
	if found.carrier == keyHeader {
		// A shared cache knows that a reply to Authorization is private, but not a reply to these.
		p.writer.Header().Add("Vary", strings.Join(p.guard.Carriers.KeyHeaders, ", "))
	}
	// A relayed token is the backend's own, so the backend gets it back as a bearer token.
	if session.Token.Backend != "" && found.carrier == bearerScheme {
		p.relayed = r.Header.Get("Authorization")
	} else if session.Token.Backend != "" {
		p.relayed = "Bearer " + found.value
	}
	return session, nil
}

// sessionOfToken looks for a stored token first. A provider's token counts only as a bearer token.
func (p *Pass) sessionOfToken(r *http.Request, found credential) (*access.Session, error) {
	g, token := p.guard, found.value
	mayBeStored := access.IsOurs(token) || g.Backend != ""
	if g.Accept.Tokens && mayBeStored {
		session, err := p.gate.Checker.Check(r.Context(), token, p.now)
		if !errors.Is(err, access.ErrInvalid) {
			return session, err
		}
		p.auditExpiredKey(r, err)
	}
	if g.Accept.SSO && found.carrier == bearerScheme && isJWT(token) {
		return p.gate.Prover.ProviderToken(r.Context(), p.origin.Address, token, p.now)
	}
	return nil, access.ErrInvalid
}

func isJWT(token string) bool {
	return strings.HasPrefix(token, "ey") && strings.Count(token, ".") == 2
}

// refuseToken says what to send instead, if the client has sent something that is no token.
func (p *Pass) refuseToken(r *http.Request, found credential, err error) *refusal {
	refused := p.refusalFor(err)
	if refused.status != http.StatusUnauthorized || access.IsOurs(found.value) {
		return refused
	}
	if found.carrier == basicScheme {
		refused.text = "Basic authentication takes a token or an API key as the password, with any user name. It never takes an account's password."
	} else if misplaced := p.misplacedCredential(r); misplaced != "" && !access.HoldsOurs(found.value) {
		refused.text = misplaced
	}
	return refused
}

// refusalFor words why a caller has no session, or has lost it.
func (p *Pass) refusalFor(err error) *refusal {
	switch {
	case errors.Is(err, access.ErrNoAccess):
		return forbidden("The provider's token is good, but no enabled account matches it.")
	case errors.Is(err, access.ErrInvalid), errors.Is(err, verifiers.ErrRejected):
		return p.guard.unauthorized(p.gate, invalidToken, "The token is unknown, expired or revoked. Sign in again.")
	case errors.Is(err, access.ErrFewerRoles):
		return forbidden("The account lost a role while this request was open.").challenging(p.guard, insufficientScope)
	case errors.Is(err, access.ErrAddress):
		return forbidden(wrongAddress)
	}
	return retryLater(err)
}
