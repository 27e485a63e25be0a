package guard

import (
	"net/http"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/tokenstore"
)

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
	// source is that of the backend token that the caller gets, if any.
	source TokenSource
	// authorization and assertion are the values of those headers for the backend.
	authorization, assertion string

	// values has the slots that setHeader fills.
	values [len(identityHeaders) + 1]string
	writer writer
}

// Supersedes reports whether a pass takes the place of an outer guard's, which may be
// nil. A public route further in does not undo who the caller is.
func (p *Pass) Supersedes(outer *Pass) bool {
	return outer == nil || outer.session == nil || p.session != nil
}

// roles returns the roles that the request has: the caller's own, unless it impersonates.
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
	var identity access.Identity
	if p.session != nil {
		identity = p.session.Identity
	}
	switch name {
	case "id":
		return identity.Name, true
	case "type":
		return string(identity.Type), true
	case "method":
		return identity.Method, true
	case "email":
		return identity.Email, true
	case "roles":
		return p.roles(identity.Roles), true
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

// count adds a request that has passed to the metrics.
func (p *Pass) count() {
	if p.session == nil {
		publicRequests.Inc()
	} else {
		allowedRequests.Inc()
	}
}
