package guard

import (
	"net/http"
	"slices"
	"strings"
)

// The error codes of RFC 6750.
const (
	invalidRequest    = "invalid_request"
	invalidToken      = "invalid_token"
	insufficientScope = "insufficient_scope"
)

const basicChallenge = `Basic realm="gatehouse", charset="UTF-8"`

// unauthorized is a 401 that offers each scheme that the directive accepts. code is the
// error of RFC 6750, if any. Basic depends on the request, so offerBasic adds it later.
func (g *Guard) unauthorized(gate *Gate, code, text string) *refusal {
	r := &refusal{status: http.StatusUnauthorized, text: text, offersBasic: g.Carriers.Basic}
	r.challenging(g, code)
	if !g.Accept.Windows {
		return r
	}
	windows := []string{"Negotiate"}
	if gate != nil && gate.Prover.OffersNTLM() && !g.ForwardAuth { // a dry run has no gate
		windows = append(windows, "NTLM")
	}
	if g.putsBearerFirst() {
		r.challenges = append(r.challenges, windows...)
	} else {
		r.challenges = append(windows, r.challenges...)
	}
	return r
}

// putsBearerFirst is for OAuth clients. Some MCP clients read only the first challenge.
func (g *Guard) putsBearerFirst() bool { return g.Accept.SSO || g.Metadata != "" }

func (g *Guard) invalidRequest(text string) *refusal {
	return badRequest(text).challenging(g, invalidRequest)
}

// challenging adds the challenge of RFC 6750, where bearer tokens are accepted.
func (r *refusal) challenging(g *Guard, code string) *refusal {
	if !g.acceptsBearer() {
		return r
	}
	// No scope makes up for a missing role, so only a 401 sends the client off to ask for them.
	var scopes []string
	if r.status == http.StatusUnauthorized {
		scopes = g.Scopes
	}
	r.challenges = append(r.challenges, g.bearerChallenge(code, scopes))
	return r
}

func (g *Guard) bearerChallenge(code string, scopes []string) string {
	challenge := `Bearer realm="gatehouse"`
	if code != "" {
		challenge += `, error="` + code + `"`
	}
	if len(scopes) > 0 {
		challenge += `, scope="` + strings.Join(scopes, " ") + `"`
	}
	if g.Metadata != "" {
		challenge += `, resource_metadata="` + g.Metadata + `"`
	}
	return challenge
}

// offerBasic adds the Basic challenge to a 401, unless the client has chosen another place
// for its token: a browser would answer the challenge with a dialog over the page.
func (g *Guard) offerBasic(r *http.Request, refused *refusal) {
	if !refused.offersBasic || g.usesAnotherCarrier(r) {
		return
	}
	place := len(refused.challenges)
	if !g.putsBearerFirst() || isRegistryPing(r) {
		place = slices.IndexFunc(refused.challenges, func(challenge string) bool { return strings.HasPrefix(challenge, "Bearer") })
	}
	refused.challenges = slices.Insert(refused.challenges, max(place, 0), basicChallenge)
}

func (g *Guard) usesAnotherCarrier(r *http.Request) bool {
	p := Pass{guard: g, origin: Origin{URL: r.URL}}
	found, _ := p.findCredential(r)
	return found.carrier == bearerScheme || found.carrier == keyHeader || found.carrier == ticketParameter
}

// isRegistryPing reports whether a container tool is asking how to authenticate. skopeo and
// Podman follow the first challenge that they know, and take Bearer for a token server's.
func isRegistryPing(r *http.Request) bool {
	return r.URL.Path == "/v2/" || len(r.Header["Docker-Distribution-Api-Version"]) > 0
}
