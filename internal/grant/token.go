package grant

import (
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/reply"
	"github.com/gatehouse/gatehouse/internal/signin"
)

// These are the Alloy API's words, which its clients look for.
const (
	noHeader        = "Authorization header is not specified"
	invalidIDToken  = "Unable to sign in because the specified token is invalid"
	unknownProvider = "Unable to sign in because the specified SSO provider configuration is not recognized"
)

const wrongClient = "The client ID or secret is incorrect."

func (c *call) token() *failure {
	grantType := c.p["grant_type"]
	if grantType != "password" && grantType != "client_credentials" {
		return c.unsupported("password or client_credentials")
	}
	request, f := c.request()
	if f != nil {
		return f
	}
	if grantType == "password" {
		return c.passwordGrant(request)
	}
	return c.clientCredentialsGrant(request)
}

func (c *call) passwordGrant(request signin.Request) *failure {
	grant, err := c.service.Password(c.r.Context(), request, c.p["username"], c.p["password"])
	if errors.Is(err, signin.ErrPasswordLoginOff) {
		return badRequest(unsupportedGrant, "Signing in with a password is turned off. Use SSO or Windows authentication.")
	}
	if err != nil {
		return refusedAs(badRequest("invalid_grant", "The user name or password is incorrect."), err)
	}
	c.handOut(request, grant)
	return nil
}

func (c *call) clientCredentialsGrant(request signin.Request) *failure {
	client, basic, f := readClient(c.r.Header.Get("Authorization"), c.p, c.Limits.FieldSize)
	if f != nil {
		return f
	}
	grant, err := c.service.ClientCredentials(c.r.Context(), request, client)
	if err != nil {
		return refusedAs(invalidClient(basic, wrongClient), err)
	}
	c.handOut(request, grant)
	return nil
}

func (c *call) externalToken() *failure {
	if c.p["grant_type"] != "client_credentials" {
		return c.unsupported("client_credentials")
	}
	scheme, idToken := access.Credentials(c.r.Header.Get("Authorization"))
	if scheme == "" {
		return badRequest(noHeader, "Send the ID token in the header Authorization: bearer <ID token>.")
	}
	if !strings.EqualFold(scheme, "bearer") || len(idToken) > c.Limits.IDTokenSize {
		idToken = "" // refused and recorded like any other that is malformed
	}
	request, f := c.request()
	if f != nil {
		return f
	}
	grant, err := c.service.Exchange(c.r.Context(), request, idToken)
	if errors.Is(err, signin.ErrUnknownIssuer) {
		return badRequest(unknownProvider, "No SSO provider is configured for the token's issuer.")
	}
	if err != nil {
		const description = "The ID token is malformed, too large, expired, wrongly signed or for another audience, or no enabled account matches it."
		return refusedAs(badRequest(invalidIDToken, description), err)
	}
	c.handOut(request, grant)
	return nil
}

func (c *call) unsupported(grants string) *failure {
	description := "The body's grant_type must be " + grants + "."
	if c.p["grant_type"] == "" && c.r.URL.RawQuery != "" {
		description += " Parameters in the URL are not read."
	}
	return badRequest(unsupportedGrant, description)
}

type tokenReply struct {
	AccessToken string `json:"access_token"`
	TokenType   string `json:"token_type"`
	ExpiresIn   int64  `json:"expires_in"`
	// Scope is left out unless the token is narrowed. Clients then assume that they got what
	// they asked for, whereas oauthlib raises an error over a scope that differs.
	Scope string `json:"scope,omitempty"`
}

func (c *call) handOut(request signin.Request, grant signin.Grant) {
	reply.JSON(c.w, http.StatusOK, tokenReply{
		AccessToken: grant.Token,
		TokenType:   "bearer",
		ExpiresIn:   max(0, int64(grant.Lifetime/time.Second)-1),
		Scope:       scopeOf(request.Narrowed, request.Roles),
	})
}

func (c *call) jwks() *failure {
	keys, err := c.Keys.Public(c.r.Context())
	if err != nil {
		return retryLater(err)
	}
	reply.JSON(c.w, http.StatusOK, keys)
	return nil
}
