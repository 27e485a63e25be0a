package oidc

import (
	"slices"
	"strings"
)

// A kind is what a provider meant a token for.
type kind int

const (
	idToken kind = iota
	accessToken
	// otherToken is one for logging out, refreshing or telling of an event.
	otherToken
)

const typedAccess = "its type at+jwt"

// kindOf tells what a verified token is, and by what. The audience cannot decide:
// Entra ID, Keycloak and Zitadel may give both kinds the same. Nor is there one sign
// that all providers use, so the surer signs come first.
func (p *Provider) kindOf(t verifiedToken) (kind, string) {
	c := t.claims
	header := strings.TrimPrefix(strings.ToLower(t.header.text("typ")), "application/")
	// Cognito and Keycloak say it in a claim.
	use := c.text("token_use")
	typ := strings.ToLower(c.text("typ"))
	// Each of these is the name of a claim that the token has, or empty.
	hash := c.first("at_hash", "c_hash")
	scope := c.first("scope", "scp")
	signIn := c.first("auth_time", "amr", "sid")
	switch {
	case header == "logout+jwt" || header == "secevent+jwt":
		return otherToken, "its type " + header
	case typ == "refresh" || typ == "offline" || typ == "logout":
		return otherToken, "its claim typ"
	case c["events"] != nil:
		return otherToken, "its claim events"

	case header == "at+jwt":
		return accessToken, typedAccess
	case use == "id":
		return idToken, "its claim token_use"
	case use == "access":
		return accessToken, "its claim token_use"
	case typ == "id":
		return idToken, "its claim typ"
	case typ == "bearer" || typ == "dpop":
		return accessToken, "its claim typ"

	// ADFS has an issuer for each kind, and may copy scp into an ID token.
	case t.keys.accessIssuer != "" && t.Issuer() == t.keys.accessIssuer:
		return accessToken, "its issuer"
	case t.keys.accessIssuer != "":
		return idToken, "its issuer"

	case hash != "":
		return idToken, "its claim " + hash
	case c["nonce"] != nil:
		return idToken, "its claim nonce"
	case scope != "":
		return accessToken, "its claim " + scope

	// Entra ID names the client in every access token, and in no ID token.
	case p.isEntra() && c.first("azp", "appid") != "":
		return accessToken, "its claim " + c.first("azp", "appid")
	case p.isEntra():
		return idToken, "its lack of scp, azp and appid"

	case signIn != "":
		return idToken, "its claim " + signIn + " and its lack of a scope"
	case slices.Contains(t.audiences, c.text("azp")):
		return idToken, "being addressed to its own client (azp)"
	case c["client_id"] != nil:
		return accessToken, "its claim client_id"
	case firstOf(t.audiences, p.config.Audiences) == "" && firstOf(t.audiences, p.config.Resources) != "":
		return accessToken, "its audience"
	}
	return idToken, "its lack of a scope or another mark of an access token"
}
