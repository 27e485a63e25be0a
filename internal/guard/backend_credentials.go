package guard

import (
	"context"
	"net/http"
	"strings"

	"github.com/gatehouse/gatehouse/internal/guard/reading"
)

// A BackendToken is the gateway's own sign-in to the backend, for some callers.
type BackendToken struct {
	// Roles has those of which a caller needs one. With none it is for everybody.
	Roles  []string
	Source TokenSource
}

// A TokenSource keeps a backend's token.
type TokenSource interface {
	Authorization(context.Context) (string, error)
	// Refused is told that the backend answered 401 to that value.
	Refused(authorization string)
}

// chooseBackendToken picks the first backend token that is for the caller. If the backend has
// its own sign-in and no token fits, it refuses the request.
func (p *Pass) chooseBackendToken() *refusal {
	g := p.guard
	backendHasSignIn := g.Backend != "" || len(g.BackendTokens) > 0
	if !backendHasSignIn || p.relayed != "" {
		return nil
	}
	for _, token := range g.BackendTokens {
		// The caller's own roles count here, since anybody who impersonates has self-service.
		if len(token.Roles) == 0 || p.session.HasAny(token.Roles...) {
			p.source = token.Source
			return nil
		}
	}
	return forbidden("The backend has a sign-in of its own, and neither relay nor a backend_token serves this caller.")
}

// attachCredentials gets the token or assertion that the backend receives with the identity headers.
// A TRACE gets none of it, since the caller could read it in the reply (RFC 9110, section 9.3.8).
func (p *Pass) attachCredentials(r *http.Request) (err error) {
	hasCredentials := p.relayed != "" || p.source != nil || p.guard.Signer != nil
	if !hasCredentials {
		return nil
	}
	if reading.MayBeEchoed(r) {
		p.source = nil // the backend's 401 then says nothing about its token
		return nil
	}
	p.authorization = p.relayed
	if p.source != nil {
		p.authorization, err = p.source.Authorization(r.Context())
	}
	if err != nil || p.guard.Signer == nil {
		return err
	}
	identity := p.session.Identity
	identity.Roles = p.roles(identity.Roles)
	signed, err := p.guard.Signer.Sign(r.Context(), identity, p.onBehalfOf, p.now)
	if p.guard.SignerAsBearer {
		p.authorization = signed
	} else {
		p.assertion = strings.TrimPrefix(signed, "Bearer ")
	}
	return err
}
