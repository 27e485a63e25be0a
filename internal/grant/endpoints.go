// Package grant answers the token endpoints, and publishes the metadata.
package grant

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/assertion"
	"github.com/gatehouse/gatehouse/internal/backend"
	"github.com/gatehouse/gatehouse/internal/reply"
	"github.com/gatehouse/gatehouse/internal/signin"
	"github.com/gatehouse/gatehouse/verifiers"
)

// An Endpoint is one of the paths under the base path.
type Endpoint string

// The endpoints.
const (
	Token         Endpoint = "/token"
	ExternalToken Endpoint = "/externalToken"
	Revoke        Endpoint = "/token/revoke"
	Introspect    Endpoint = "/token/introspect"
	JWKS          Endpoint = "/token/jwks"
	Ticket        Endpoint = "/token/ticket"
	Health        Endpoint = "/token/health"
)

// Find returns the endpoint that a path names, or none. Letter case, doubled
// slashes and a trailing slash do not matter.
func Find(basePath, path string) Endpoint {
	path = strings.TrimRight(path, "/")
	for _, endpoint := range [...]Endpoint{Token, ExternalToken, Revoke, Introspect, JWKS, Ticket, Health} {
		// Every request comes by here, and nearly all can be told by their end.
		endsAlike := len(path) >= 4 && strings.EqualFold(path[len(path)-4:], string(endpoint[len(endpoint)-4:]))
		if endsAlike && slices.EqualFunc(segments(path), segments(basePath+string(endpoint)), strings.EqualFold) {
			return endpoint
		}
	}
	return ""
}

func segments(path string) []string {
	return strings.FieldsFunc(path, func(r rune) bool { return r == '/' })
}

// Endpoints are the token endpoints of one directive.
type Endpoints struct {
	// SignIn waits briefly for the gateway to start, and fails if it does not.
	SignIn   func(context.Context) (*signin.Service, error)
	BasePath string
	Keys     *assertion.Keys
	Limits   Limits
	// NoTokens is set if the directive does not accept the tokens that a gateway issues.
	NoTokens bool
	// ForwardAuth is set if the directive answers a proxy's auth requests.
	ForwardAuth bool

	Site access.Site
	// Relay and Metadata may be nil.
	Relay    *backend.Relay
	Metadata *Metadata
	// IssueTicket answers a request for a ticket to target. If it is nil, the directive takes
	// no tickets, and the endpoint's path is the backend's.
	IssueTicket func(w http.ResponseWriter, r *http.Request, address string, target *url.URL)
}

// A call is one request to an endpoint.
type call struct {
	*Endpoints
	service *signin.Service
	w       http.ResponseWriter
	r       *http.Request
	address string
	p       parameters
	// rewritten is set if a handler before the directive has changed the path.
	rewritten bool
}

// Serve answers a request from the client at address, if its path, or the one that it
// had before any rewrite, is an endpoint's.
func (e *Endpoints) Serve(w http.ResponseWriter, r *http.Request, originalPath, address string) (served bool) {
	endpoint := e.find(r.URL.Path)
	if endpoint == "" && originalPath != r.URL.Path {
		endpoint = e.find(originalPath)
	}
	if endpoint == "" {
		return false
	}
	// Where there are no deadlines, the server's own timeouts remain.
	_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(e.Limits.BodyTimeout))
	c := &call{Endpoints: e, w: w, r: r, address: address, rewritten: originalPath != r.URL.Path}
	if f := c.serve(endpoint); f != nil {
		if c.p == nil {
			reply.SkipBody(w, r)
		}
		f.write(w, r)
	}
	return true
}

// Answers reports whether Serve would answer a request for this path.
func (e *Endpoints) Answers(path, originalPath string) bool {
	return e.find(path) != "" || e.find(originalPath) != ""
}

func (e *Endpoints) find(path string) Endpoint {
	endpoint := Find(e.BasePath, path)
	if endpoint == Ticket && e.IssueTicket == nil {
		return ""
	}
	if endpoint != "" || e.Metadata == nil {
		return endpoint
	}
	return e.Metadata.paths[strings.TrimSuffix(path, "/")]
}

func (c *call) serve(endpoint Endpoint) *failure {
	service, err := c.SignIn(c.r.Context())
	if err != nil {
		return retryLater(err)
	}
	c.service = service
	switch endpoint {
	case Health, JWKS, serverMetadata, resourceMetadata:
		return c.serveDocument(endpoint)
	case authorize:
		// Nothing is redirected, since no client has a registered address (RFC 6749, section 4.1.2.1).
		return badRequest("unsupported_response_type", "This server has no login page. Sign in at its token endpoint, with client credentials.")
	}
	return c.servePost(endpoint)
}

func (c *call) serveDocument(endpoint Endpoint) *failure {
	if c.r.Method != http.MethodGet && c.r.Method != http.MethodHead {
		return c.wrongMethod("GET, HEAD")
	}
	if endpoint == Health {
		return c.health()
	}
	if endpoint == JWKS {
		return c.jwks()
	}
	c.Metadata.write(c.w, endpoint)
	return nil
}

func (c *call) servePost(endpoint Endpoint) (f *failure) {
	if c.r.Method != http.MethodPost {
		return c.wrongMethod("POST")
	}
	c.p, f = readParameters(c.w, c.r, c.Limits)
	if f != nil {
		return f
	}
	if len(c.r.Header["Authorization"]) > 1 {
		return badRequest(invalidRequest, "The Authorization header is given twice.")
	}
	switch {
	case endpoint == Revoke:
		return c.revoke()
	case endpoint == Introspect:
		return c.introspect()
	case endpoint == Ticket:
		return c.ticket()
	case c.NoTokens:
		return badRequest(unsupportedGrant, "This API takes only Windows authentication or a provider's tokens, so it issues none.")
	case endpoint == ExternalToken:
		return c.externalToken()
	}
	return c.token()
}

func (c *call) wrongMethod(allowed string) *failure {
	c.w.Header().Set("Allow", allowed)
	return &failure{status: http.StatusMethodNotAllowed, code: invalidRequest, description: "This endpoint takes only " + allowed + "."}
}

const (
	invalidRequest   = "invalid_request"
	unsupportedGrant = "unsupported_grant_type"
)

type failure struct {
	status            int
	code, description string
	challenge         string
	later             *reply.Retry
}

func badRequest(code, description string) *failure {
	return &failure{status: http.StatusBadRequest, code: code, description: description}
}

func retryLater(err error) *failure {
	l := reply.RetryFor(err)
	f := &failure{status: l.Status, code: "temporarily_unavailable", description: l.Text, later: &l}
	if l.Status == http.StatusTooManyRequests {
		f.code = "too_many_requests"
	}
	return f
}

// refusedAs gives every rejection the one reply, whatever its true reason.
func refusedAs(rejection *failure, err error) *failure {
	if errors.Is(err, verifiers.ErrRejected) {
		return rejection
	}
	if scope, ok := errors.AsType[*signin.ScopeError](err); ok {
		return badRequest(invalidScope, "The token cannot be narrowed: "+scope.Reason+".")
	}
	return retryLater(err)
}

func (f *failure) write(w http.ResponseWriter, r *http.Request) {
	reply.Pace(r.Context())
	if f.challenge != "" {
		w.Header().Set("WWW-Authenticate", f.challenge)
	}
	if f.later != nil {
		f.later.SetRetryAfter(w.Header())
	}
	reply.JSON(w, f.status, struct {
		Error       string `json:"error"`
		Description string `json:"error_description"`
	}{f.code, f.description})
}
