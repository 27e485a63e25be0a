package oidc

import (
	"slices"
	"strings"

	"github.com/golang-jwt/jwt/v5"
)

// graphAudiences are the names of Microsoft Graph.
var graphAudiences = []string{"00000003-0000-0000-c000-000000000000", "https://graph.microsoft.com", "https://graph.microsoft.com/"}

// A Token is a JWT that has been read, and not verified. go-oidc reads a token only while
// it verifies it, so golang-jwt does the reading that tells which provider to ask.
type Token struct {
	jwt       *jwt.Token
	header    claims
	claims    claims
	audiences []string
}

// Parse reads a token, to find its provider by.
func Parse(text string) (*Token, error) {
	all := jwt.MapClaims{}
	parsed, _, err := jwt.NewParser(jwt.WithJSONNumber(), jwt.WithStrictDecoding()).ParseUnverified(text, all)
	if err != nil || claims(all).text("iss") == "" {
		return nil, rejected("it is not a JWT with an issuer")
	}
	audiences, _ := all.GetAudience() // one that cannot be read is none
	return &Token{jwt: parsed, header: parsed.Header, claims: claims(all), audiences: audiences}, nil
}

// Issuer returns the unverified iss claim of a token, to find its provider by.
func Issuer(token string) (string, error) {
	parsed, err := Parse(token)
	if err != nil {
		return "", err
	}
	return parsed.Issuer(), nil
}

// Issuer returns the iss claim.
func (t *Token) Issuer() string { return t.claims.text("iss") }

// Advice says what a client did wrong if the token is of a kind that is often sent
// by mistake, and whose issuer is seldom the configured one. Otherwise it is empty.
func (t *Token) Advice() string {
	if t.isForGraph() {
		return "it is meant for Microsoft Graph, which alone can verify it; the client must ask for a scope of your own API"
	}
	if strings.HasPrefix(t.Issuer(), "https://sts.windows.net/") {
		return "it is a v1.0 token of Entra ID; set requestedAccessTokenVersion to 2 in the API's manifest"
	}
	return ""
}

// addressees returns the audiences. Cognito names none in an access token unless it is
// asked to, so there the client counts as one.
func (t *Token) addressees() []string {
	if len(t.audiences) == 0 && t.claims.text("token_use") == "access" {
		return t.claims.texts("client_id")
	}
	return t.audiences
}

func (t *Token) isForGraph() bool { return firstOf(t.audiences, graphAudiences) != "" }

// checkForm refuses a token that no key could make good, so that it causes no fetch.
func (t *Token) checkForm() error {
	switch {
	case t.isForGraph():
		return rejected(t.Advice())
	case !slices.Contains(algorithms, t.jwt.Method.Alg()):
		return rejected("it is not signed with a public-key algorithm")
	case t.header["crit"] != nil:
		return rejected("its header has an extension (crit) that is not known here")
	}
	return nil
}

// firstOf returns the first of some that is among others, or "".
func firstOf(some, others []string) string {
	if at := slices.IndexFunc(some, func(one string) bool { return slices.Contains(others, one) }); at >= 0 {
		return some[at]
	}
	return ""
}
