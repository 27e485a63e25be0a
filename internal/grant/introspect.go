package grant

import (
	"errors"
	"net/http"
	"strings"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/audit"
	"github.com/gatehouse/gatehouse/internal/reply"
	"github.com/gatehouse/gatehouse/internal/signin"
	"github.com/gatehouse/gatehouse/tokenstore"
)

const introspectRole = "introspect"

// introspection is the reply of RFC 7662 for a good token.
type introspection struct {
	Active    bool              `json:"active"`
	Subject   string            `json:"sub"`
	Username  string            `json:"username"`
	ClientID  string            `json:"client_id,omitempty"`
	TokenType string            `json:"token_type"`
	Issued    int64             `json:"iat"`
	Expires   int64             `json:"exp,omitempty"`
	Type      tokenstore.Type   `json:"type"`
	Method    string            `json:"method"`
	Email     string            `json:"email,omitempty"`
	Roles     []string          `json:"roles"`
	Scope     string            `json:"scope,omitempty"`
	Audience  string            `json:"aud,omitempty"`
	Name      string            `json:"name,omitempty"`
	Allow     accounts.Networks `json:"allow,omitempty"`
}

func (c *call) introspect() *failure {
	caller, f := c.caller()
	if f != nil {
		return f
	}
	if caller.Type != tokenstore.Application || !caller.HasAny(introspectRole) {
		const reason = "Only an application with the role " + introspectRole + " may introspect tokens."
		c.service.Audit.Write(audit.Record{Event: audit.Forbidden, Account: caller.Name, Method: caller.Method, Address: c.address, Reason: reason})
		return &failure{status: http.StatusForbidden, code: "insufficient_scope", description: reason}
	}
	if c.p["token"] == "" {
		return noToken
	}
	s, err := c.check(c.p["token"])
	if errors.Is(err, access.ErrInvalid) {
		reply.JSON(c.w, http.StatusOK, map[string]bool{"active": false})
		return nil
	} else if err != nil {
		return retryLater(err)
	}
	result := introspection{
		Active: true, Subject: s.Name, Username: s.Name, TokenType: "bearer", Issued: s.Token.Issued.Unix(), Expires: s.Token.Expires.Unix(),
		Type: s.Type, Method: s.Method, Email: s.Email, Roles: s.RoleList(),
		Scope: scopeOf(s.Token.Narrowed, s.RoleList()), Audience: s.Token.Audience, Name: s.Token.Name, Allow: s.Allow,
	}
	if s.Token.Expires.Equal(signin.Never) {
		result.Expires = 0
	}
	if s.Type == tokenstore.Application {
		result.ClientID = s.Name
	}
	reply.JSON(c.w, http.StatusOK, result)
	return nil
}

// check returns the session of a token that works at this directive.
func (c *call) check(token string) (*access.Session, error) {
	now := c.service.Now()
	session, err := c.service.Checker.Check(c.r.Context(), token, now)
	if err != nil {
		return nil, err
	} else if !session.WorksAt(c.Site) {
		return nil, access.ErrInvalid
	}
	c.service.Checker.Uses.NoteSession(session, now)
	return session, nil
}

// caller authenticates whoever asks, by a token or by client credentials.
func (c *call) caller() (access.Identity, *failure) {
	authorization := c.r.Header.Get("Authorization")
	if scheme, token := access.Credentials(authorization); strings.EqualFold(scheme, "bearer") {
		session, err := c.check(token)
		if errors.Is(err, access.ErrInvalid) || (err == nil && session.Permit(c.address) != nil) {
			return access.Identity{}, &failure{
				status: http.StatusUnauthorized, code: "invalid_token", description: "The caller's own token is unknown, expired or revoked.",
				challenge: `Bearer realm="gatehouse", error="invalid_token"`,
			}
		} else if err != nil {
			return access.Identity{}, retryLater(err)
		}
		return session.Identity, nil
	}
	client, _, f := readClient(authorization, c.p, c.Limits.FieldSize)
	if f != nil {
		return access.Identity{}, f
	}
	account, err := c.service.Application(c.r.Context(), signin.Request{Address: c.address}, client)
	if err != nil {
		return access.Identity{}, refusedAs(invalidClient(true, wrongClient), err)
	}
	return access.Identity{Name: account.Name, Type: account.Type, Method: access.ClientCredentials, Roles: strings.Join(account.Roles, ",")}, nil
}
