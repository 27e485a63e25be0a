package guard

import (
	"net/http"
	"strings"

	"github.com/gatehouse/gatehouse/internal/access"
)

// keepForeignCredentials is for `keep_authorization`. Of the headers that findCredential
// reads, it notes those that are the backend's own business. It never keeps one that might
// be a credential for a gateway, whether or not this directive would accept it.
func (p *Pass) keepForeignCredentials(r *http.Request) *refusal {
	if len(r.Header["Authorization"]) > 1 {
		return p.guard.invalidRequest(authorizationTwice)
	}
	p.kept = http.Header{}
	for _, name := range append([]string{"Authorization"}, p.guard.Carriers.KeyHeaders...) {
		values := r.Header[name]
		if len(values) != 1 {
			continue
		}
		asAuthorization := values[0]
		if name != "Authorization" {
			asAuthorization = "Bearer " + keyHeaderToken(values[0])
		}
		ours, err := p.mayBeOurs(r, asAuthorization)
		if err != nil {
			return retryLater(err)
		}
		if !ours {
			p.kept.Set(name, values[0])
		}
	}
	return nil
}

// mayBeOurs reports whether an Authorization header may hold a credential for a gateway.
func (p *Pass) mayBeOurs(r *http.Request, header string) (bool, error) {
	g := p.guard
	scheme, token := access.Credentials(header)
	isBearer := strings.EqualFold(scheme, "Bearer")
	switch {
	case holdsOurToken(header):
		return true, nil
	case g.Accept.Windows && isWindowsScheme(scheme):
		return true, nil
	case g.Accept.SSO && isBearer && isJWT(token):
		return true, nil
	case g.Backend != "" && strings.Contains(strings.ToLower(header), "bearer"):
		// Under a relay any bearer token may be the backend's own, which would outlive a revocation.
		return true, nil
	}
	return p.holdsRelayedToken(r, header) // another directive's relay may have issued it
}
