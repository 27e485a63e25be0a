package caddymodule

import (
	"net/http"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse/gatehouse/internal/grant"
	"github.com/gatehouse/gatehouse/internal/guard"
	"github.com/gatehouse/gatehouse/internal/guard/reading"
)

func init() {
	caddy.RegisterModule(new(Handler))
}

// Handler answers the token endpoints, and guards every other request that
// reaches it. It sets the placeholders {http.auth.user.id}, .type, .method,
// .email, .roles, .on_behalf_of, .token_id and .key_name.
type Handler struct {
	// Where the token endpoints are. Default: /api.
	BasePath string `json:"base_path,omitempty"`

	// The API's public URL. If set, OAuth metadata is published.
	URL string `json:"url,omitempty"`

	// How requests may authenticate: any of "token", "windows" and "sso", which is a
	// provider's access token. Default: token. Beside "token", "basic" takes a token
	// as a Basic password, and "ticket" takes one-time tickets in the query.
	Accept []string `json:"accept,omitempty"`

	// Headers that may hold a token or API key, such as X-API-Key.
	KeyHeaders []string `json:"key_headers,omitempty"`

	// If set, its tokens work only at handlers of the same audience, and it takes no others.
	Audience string `json:"audience,omitempty"`

	// Which of the providers' resources it takes under "sso". Default: all, except that if a
	// provider lists URL, no other http(s) resource of that provider is taken.
	Resources []string `json:"resources,omitempty"`

	// The scopes that a provider's token must have. They are published in the metadata and
	// the challenge.
	Scopes []string `json:"scopes,omitempty"`

	// Matcher sets for requests that need no authentication.
	Public []caddy.ModuleMap `json:"public,omitempty"`

	// Matcher sets for public requests that keep an Authorization header which is not ours.
	KeepAuthorization []caddy.ModuleMap `json:"keep_authorization,omitempty"`

	// Matcher sets for public requests that are authenticated if they bring credentials.
	Identify []caddy.ModuleMap `json:"identify,omitempty"`

	// Roles that requests need. Every matching rule applies, and outweighs Public.
	Require []Requirement `json:"require,omitempty"`

	// How many requests each account may make. Every matching limit applies.
	RateLimits []RateLimit `json:"rate_limits,omitempty"`

	// Matcher sets for requests whose path may have a backslash.
	AllowBackslash []caddy.ModuleMap `json:"allow_backslash,omitempty"`

	// Tests of the routes and rules. A config with a false one does not load.
	Expect []Expectation `json:"expect,omitempty"`

	// Who may act for an end user. Default: any account.
	Impersonation *Impersonation `json:"impersonation,omitempty"`

	// The origins whose pages may call the API, such as "https://app.example.com"
	// and "https://*.example.com", or "*".
	CORS []string `json:"cors,omitempty"`

	// Which identity headers the backend gets: "off" alone, or any of "user", "type", "method",
	// "email" and "roles". Default: all. Forged ones are always removed.
	IdentityHeaders []string `json:"identity_headers,omitempty"`

	// If set, the backend gets a signed assertion with this audience.
	Assertion string `json:"assertion,omitempty"`

	// Sends the assertion as a bearer token, and not in X-Gatehouse-Assertion.
	AssertionBearer bool `json:"assertion_bearer,omitempty"`

	// The backend that checks credentials, and whose tokens clients hold.
	Relay *Relay `json:"relay,omitempty"`

	// How the gateway signs in to the backend for its callers. The first that fits counts.
	BackendTokens []BackendToken `json:"backend_tokens,omitempty"`

	// Answers another proxy's auth requests, and calls no next handler.
	ForwardAuth bool `json:"forward_auth,omitempty"`

	cors      *guard.CORS
	endpoints *grant.Endpoints
	guard     *guard.Guard
	rules     []writtenRule

	hasAccessLog bool
	// warnOfProxies is nil if the server is strict about them.
	warnOfProxies func()
}

// Requirement asks for a role.
type Requirement struct {
	// The matcher set for the requests that it applies to. Default: all.
	Match caddy.ModuleMap `json:"match,omitempty"`

	// The caller needs one of these.
	Roles []string `json:"roles"`
}

// RateLimit is a number of requests for each account, and on public routes for each address.
type RateLimit struct {
	// The matcher set for the requests that it counts. Default: all.
	Match caddy.ModuleMap `json:"match,omitempty"`

	// So many requests may be made in a window, which opens with the first.
	Count  int            `json:"count"`
	Window caddy.Duration `json:"window"`
}

// Impersonation limits the use of the Impersonating-User-Id header.
type Impersonation struct {
	// Nobody may use it.
	Off bool `json:"off,omitempty"`

	// The caller needs one of these roles.
	Roles []string `json:"roles,omitempty"`
}

// CaddyModule returns the Caddy module information.
func (*Handler) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.gatehouse", New: func() caddy.Module { return new(Handler) }}
}

// ServeHTTP implements caddyhttp.MiddlewareHandler.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	vars := varsOf(r)
	if h.ForwardAuth {
		noteGuardReached(vars)
	}
	if h.cors != nil {
		w = h.cors.Wrap(w, r)
		if w == nil {
			return nil // it has answered a preflight
		}
	}
	if h.warnOfProxies != nil && vars[caddyhttp.TrustedProxyVarKey] == true {
		h.warnOfProxies()
	}
	origin := originOf(r, vars)
	if !h.isAuthRequest(r) && h.endpoints.Serve(w, r, origin.URL.Path, origin.Address) {
		return nil
	}
	if h.ForwardAuth {
		pass, admitted := h.guard.Answer(w, r, origin)
		h.publishCaller(r, pass)
		if !admitted {
			noteRefused(vars)
		}
		return nil
	}
	pass, admitted := h.guard.Admit(w, r, origin)
	h.publishCaller(r, pass)
	if !admitted {
		return nil
	}
	return pass.Forward(r, next)
}

func originOf(r *http.Request, vars map[string]any) guard.Origin {
	origin := guard.Origin{URL: r.URL}
	origin.Address, _ = vars[caddyhttp.ClientIPVarKey].(string)
	origin.Outer, _ = vars[passVar].(*guard.Pass)
	if original, ok := r.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request); ok {
		origin.URL = original.URL
	}
	return origin
}

// isAuthRequest keeps a request from the endpoints. Some proxies send their auth request to the
// client's own path, and would take the 200 of the keys or the metadata for a yes.
func (h *Handler) isAuthRequest(r *http.Request) bool {
	return h.ForwardAuth && r.Method != http.MethodPost && reading.IsAuthRequest(r)
}

func (h *Handler) publishCaller(r *http.Request, pass *guard.Pass) {
	keepPass(r, pass)
	if h.hasAccessLog {
		logCredential(r, pass)
	}
}

// Interface guards
var (
	_ caddy.Provisioner           = (*Handler)(nil)
	_ caddyhttp.MiddlewareHandler = (*Handler)(nil)
)
