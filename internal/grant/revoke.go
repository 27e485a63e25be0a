package grant

import (
	"net/http"
	"slices"

	"github.com/gatehouse/gatehouse/internal/reply"
	"github.com/gatehouse/gatehouse/internal/signin"
	"github.com/gatehouse/gatehouse/verifiers/oidc"
)

var noToken = badRequest(invalidRequest, "The body has no parameter token.")

// revoke answers as RFC 7009 says: 200 means that the token does not work here any more.
func (c *call) revoke() *failure {
	token := c.p["token"]
	if token == "" {
		return noToken
	}
	existed, err := c.service.SignOut(c.r.Context(), c.address, token)
	if err != nil {
		f := retryLater(err)
		f.description = "The revocation could not be stored, so the token may still work. Try again."
		return f
	}
	if !existed && c.namesProvider(token) {
		return badRequest("unsupported_token_type",
			"A provider's token cannot be revoked here. It works until it expires, or until an administrator revokes its account's tokens.")
	}
	if !existed {
		reply.Pace(c.r.Context())
	}
	reply.JSON(c.w, http.StatusOK, struct{}{})
	return nil
}

// namesProvider reports whether a text is a JWT with the issuer of an sso block. It is not
// verified, since the answer admits nobody.
func (c *call) namesProvider(text string) bool {
	token, err := oidc.Parse(text)
	if err != nil {
		return false
	}
	return slices.ContainsFunc(c.service.Config().Providers, func(p *signin.Provider) bool { return p.Verifier.MayHaveSigned(token) })
}
