package grant

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/gatehouse/gatehouse/internal/guard/reading"
	"github.com/gatehouse/gatehouse/internal/reply"
)

const (
	serverMetadata   Endpoint = "/.well-known/oauth-authorization-server"
	resourceMetadata Endpoint = "/.well-known/oauth-protected-resource"
	// RFC 8414, section 5, allows its document under this name, where most JWT middleware looks.
	openIDMetadata = "/.well-known/openid-configuration"

	// authorize refuses every request. It exists because the MCP TypeScript SDK rejects
	// metadata without an authorization_endpoint, even for client credentials.
	authorize Endpoint = "/token/authorize"
)

// An Offer is what an API does, and so what its metadata may say.
type Offer struct {
	URL, BasePath string
	// Tokens is set if it issues them, Passwords if also for a password, and Assertions if
	// its backend gets those with URL as their issuer.
	Tokens, Passwords, Assertions bool
	// Providers are the issuers whose access tokens it takes.
	Providers []string
	// Scopes are those that clients are to ask for.
	Scopes []string
}

// Metadata tells clients how to sign in to an API. It never depends on a request's Host.
type Metadata struct {
	// ResourceURL is where the API's own is, under the base path, which its route surely sees.
	ResourceURL string

	layout   layout
	paths    map[string]Endpoint
	server   serverDocument
	resource resourceDocument
}

// serverDocument is that of RFC 8414. It keeps two lists even when they are empty: the
// response types are required, and no grant types would stand for those of a login page.
type serverDocument struct {
	Issuer               string   `json:"issuer"`
	Keys                 string   `json:"jwks_uri"`
	ResponseTypes        []string `json:"response_types_supported"`
	GrantTypes           []string `json:"grant_types_supported"`
	Token                string   `json:"token_endpoint,omitempty"`
	TokenMethods         []string `json:"token_endpoint_auth_methods_supported,omitempty"`
	Revocation           string   `json:"revocation_endpoint,omitempty"`
	RevocationMethods    []string `json:"revocation_endpoint_auth_methods_supported,omitempty"`
	Introspection        string   `json:"introspection_endpoint,omitempty"`
	IntrospectionMethods []string `json:"introspection_endpoint_auth_methods_supported,omitempty"`

	// The MCP SDKs require these, though no grant of ours uses them: the one for Go the PKCE
	// methods, and the one for TypeScript the rest (the last two only in openid-configuration).
	Authorization string   `json:"authorization_endpoint,omitempty"`
	PKCEMethods   []string `json:"code_challenge_methods_supported,omitempty"`
	SubjectTypes  []string `json:"subject_types_supported,omitempty"`
	Algorithms    []string `json:"id_token_signing_alg_values_supported,omitempty"`
}

// resourceDocument is that of RFC 9728.
type resourceDocument struct {
	Resource      string   `json:"resource"`
	Servers       []string `json:"authorization_servers,omitempty"`
	BearerMethods []string `json:"bearer_methods_supported"`
	Scopes        []string `json:"scopes_supported,omitempty"`
}

// CheckURL says what is wrong with an API's public URL, if anything is.
func CheckURL(text string) error {
	if !isPlainURL(text) {
		return fmt.Errorf("the url %q is not a plain URL; write the API's as clients do, such as https://api.example.com/api, without a query", text)
	}
	return nil
}

func isPlainURL(text string) bool {
	u, err := url.Parse(text)
	if err != nil || u.String() != text || strings.ContainsAny(text, `?#*"\`) {
		return false
	}
	isWeb := u.Scheme == "http" || u.Scheme == "https"
	hasPlainPath := !strings.Contains(u.Path, "//") && !reading.Refused(u.Path, false)
	return isWeb && u.Hostname() != "" && u.User == nil && hasPlainPath
}

// A layout is where an API's endpoints are. Its paths have no final slash.
type layout struct {
	// urlPath is the path of the API's URL, and basePath the directive's base_path.
	urlPath, basePath string
	// publicBasePath and publicBaseURL are the base path as clients see it.
	publicBasePath, publicBaseURL string
}

// layoutOf takes an offer with a valid URL.
func layoutOf(o Offer) layout {
	u, _ := url.Parse(o.URL)
	l := layout{urlPath: strings.TrimRight(u.Path, "/"), basePath: strings.TrimRight(o.BasePath, "/")}
	if l.basePath != "" && strings.HasSuffix(l.urlPath, l.basePath) {
		// handle_path or another proxy may take a prefix off.
		l.publicBasePath = l.urlPath
		l.publicBaseURL = strings.TrimRight(o.URL, "/")
	} else {
		l.publicBasePath = l.basePath
		l.publicBaseURL = u.Scheme + "://" + u.Host + (&url.URL{Path: l.basePath}).EscapedPath()
	}
	return l
}

// NewMetadata returns the documents for an offer.
func NewMetadata(o Offer) (*Metadata, error) {
	if err := CheckURL(o.URL); err != nil {
		return nil, err
	}
	at := layoutOf(o)
	m := &Metadata{
		ResourceURL: at.publicBaseURL + string(resourceMetadata),
		layout:      at,
		paths:       map[string]Endpoint{},
		server:      serverDocument{Issuer: o.URL, ResponseTypes: []string{}, GrantTypes: []string{}},
		resource:    resourceDocument{Resource: o.URL, Servers: slices.Clone(o.Providers), BearerMethods: []string{}, Scopes: o.Scopes},
	}
	m.publish(string(resourceMetadata), resourceMetadata)
	if o.Tokens || o.Assertions {
		m.publish(string(serverMetadata), serverMetadata)
		m.publish(openIDMetadata, serverMetadata)
		m.server.Keys = m.advertise(JWKS)
	}
	if o.Tokens || len(o.Providers) > 0 {
		m.resource.BearerMethods = []string{"header"}
	}
	if o.Tokens {
		// After the providers: a client that needs a login page takes the first.
		m.resource.Servers = append(m.resource.Servers, o.URL)
		m.describeTokenEndpoints(o.Passwords)
	}
	return m, nil
}

func (m *Metadata) describeTokenEndpoints(passwords bool) {
	secrets := []string{"client_secret_basic", "client_secret_post"}
	s := &m.server
	s.Token = m.advertise(Token)
	s.TokenMethods = secrets
	s.GrantTypes = []string{"client_credentials"}
	if passwords {
		s.GrantTypes = append(s.GrantTypes, "password")
		s.TokenMethods = append(s.TokenMethods, "none")
	}
	s.Revocation = m.advertise(Revoke)
	s.RevocationMethods = []string{"none"} // whoever has a token may end it
	s.Introspection = m.advertise(Introspect)
	s.IntrospectionMethods = secrets

	s.Authorization = m.advertise(authorize)
	s.PKCEMethods = []string{"S256"}
	s.SubjectTypes = []string{"public"}
	s.Algorithms = []string{"ES256"} // that of the assertions
}

// publish serves a document under a name. The RFCs put the name before the URL's path, and
// OpenID Connect after it.
func (m *Metadata) publish(name string, document Endpoint) {
	m.paths[name+m.layout.urlPath] = document
	m.paths[m.layout.urlPath+name] = document
	m.paths[m.layout.basePath+name] = document
}

// advertise returns an endpoint's URL, and serves it whether or not a prefix is taken off.
func (m *Metadata) advertise(endpoint Endpoint) string {
	m.paths[m.layout.publicBasePath+string(endpoint)] = endpoint
	m.paths[m.layout.basePath+string(endpoint)] = endpoint
	return m.layout.publicBaseURL + string(endpoint)
}

func (m *Metadata) write(w http.ResponseWriter, endpoint Endpoint) {
	w.Header().Set("Access-Control-Allow-Origin", "*") // a directive's cors has the last word
	if endpoint == serverMetadata {
		reply.JSON(w, http.StatusOK, m.server)
	} else {
		reply.JSON(w, http.StatusOK, m.resource)
	}
}
