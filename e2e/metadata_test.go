package e2e

import (
	"context"
	"encoding/base64"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/modelcontextprotocol/go-sdk/auth"
	"github.com/modelcontextprotocol/go-sdk/mcp"
	"github.com/modelcontextprotocol/go-sdk/oauthex"
	"golang.org/x/oauth2/clientcredentials"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

func payloadOf(t *testing.T, token string) []byte {
	t.Helper()
	parts := strings.Split(token, ".")
	equal(t, len(parts), 3)
	payload, err := base64.RawURLEncoding.DecodeString(parts[1])
	must(t, err)
	return payload
}

// resourceMetadata follows a challenge, with the MCP SDK's checks.
func (g *gateway) resourceMetadata(path, resource string) *oauthex.ProtectedResourceMetadata {
	g.t.Helper()
	challenges, err := oauthex.ParseWWWAuthenticate(g.get(path, "").is(401).header.Values("WWW-Authenticate"))
	must(g.t, err)
	equal(g.t, challenges[0].Scheme, "bearer")
	metadata, err := oauthex.GetProtectedResourceMetadata(g.t.Context(), challenges[0].Params["resource_metadata"], resource, g.client)
	must(g.t, err)
	return metadata
}

// The client and the backend are go-oidc and x/oauth2, and are given no endpoint.
func TestAClientThatHasOnlyTheURL(t *testing.T) {
	t.Parallel()
	g := start(t, config{app: app})
	for _, c := range []struct{ route, url, basePath, call string }{
		{"handle", "", "/api", "/x"},
		{"handle", "/", "/api", "/x"},
		{"handle", "/mcp", "/api", "/mcp"},
		{"handle", "", "/", "/x"},
		{"handle", "/v1/api", "/api", "/v1/api/x"},
		{"handle /api/*", "/api", "/api", "/api/x"},
		{"handle /api/*", "/api/", "/api", "/api/x"},
		{"handle_path /api/*", "/api", "/api", "/api/x"},
		{"handle_path /v1/*", "/v1/api", "/api", "/v1/api/x"},
		{"handle_path /v1/*", "/v1", "/v1", "/v1/x"},
	} {
		t.Logf("%+v", c)
		api, ctx := g.url+c.url, oidc.ClientContext(t.Context(), g.client)
		g.reload(config{app: app, site: block(c.route, block("gatehouse", "url "+api, "base_path "+c.basePath, "assertion backend bearer"), "reverse_proxy BACKEND")})
		equal(t, g.resourceMetadata(c.call, api).AuthorizationServers, []string{api})
		server, err := oidc.NewProvider(ctx, api)
		must(t, err)
		token, err := (&clientcredentials.Config{ClientID: "my-app", ClientSecret: appSecret, TokenURL: server.Endpoint().TokenURL}).Token(ctx)
		must(t, err)

		assertion := strings.TrimPrefix(g.get(c.call, token.AccessToken).seen().identity()["Authorization"], "Bearer ")
		verified, err := server.Verifier(&oidc.Config{ClientID: "backend", SupportedSigningAlgs: []string{oidc.ES256}}).Verify(ctx, assertion)
		must(t, err)
		equal(t, verified.Subject, "my-app")

		var endpoints oauthex.AuthServerMeta
		must(t, server.Claims(&endpoints))
		g.get(endpoints.AuthorizationEndpoint+"?response_type=code&redirect_uri="+g.url, "").fails(400, "unsupported_response_type")
		contains(t, g.post(endpoints.IntrospectionEndpoint, "token="+token.AccessToken, "Authorization", basic("my-app:"+appSecret)).body, `"active":true`)
		g.post(endpoints.RevocationEndpoint, "token="+token.AccessToken).is(200)
		g.get(c.call, token.AccessToken).is(401)
	}
}

func TestMetadataIsTheSameForEveryHost(t *testing.T) {
	t.Parallel()
	const api = "https://api.example.com/api"
	g := start(t, config{app: bob, site: inside(t, "discovery.md", "api.example.com")})
	challenge := regexp.MustCompile("WWW-Authenticate: (.*)").FindStringSubmatch(readFile(t, "../docs/discovery.md"))[1]
	forged := func(path string) reply {
		return g.raw("GET " + path + " HTTP/1.1\nHost: forged.example\nX-Forwarded-Host: forged.example\nX-Forwarded-Proto: http\n\n")
	}
	forged("/api/x").is(401).challenges(challenge)
	for name, member := range map[string]string{"oauth-protected-resource": "resource", "oauth-authorization-server": "issuer", "openid-configuration": "issuer"} {
		for _, path := range []string{"/.well-known/" + name + "/api", "/api/.well-known/" + name} {
			r := forged(path).is(200)
			contains(t, r.body, `"`+member+`":"`+api+`"`)
			lacks(t, r.body, "forged")
			equal(t, r.header.Get("Access-Control-Allow-Origin"), "*")
			g.post(path, "").is(405)
		}
		g.get("/.well-known/"+name, "").is(401) // that would be another issuer's
	}
	g.reload(config{app: bob})
	g.get("/api/.well-known/oauth-protected-resource", "").is(401).challenges(`Bearer realm="gatehouse"`)
}

func TestBearerComesBeforeNegotiate(t *testing.T) {
	t.Parallel()
	kdc, p := testbed.StartKDC(t), startProvider(t)
	c := config{app: block("domain EX", "realm example.test", "keytab "+kdc.Keytab) + startProvider(t).block("ids") + p.block("corp", "resource web"), directive: "accept windows sso"}
	g := start(t, c)
	g.get("/x", "").is(401).challenges(`Bearer realm="gatehouse"`, "Negotiate")
	c.directive += "\nurl " + g.url
	g.reload(c)
	g.get("/x", "stale").is(401).challenges(`Bearer realm="gatehouse", error="invalid_token", resource_metadata="`+g.url+`/api/.well-known/oauth-protected-resource"`, "Negotiate")
	equal(t, g.resourceMetadata("/x", g.url).AuthorizationServers, []string{p.server.URL})
	g.get("/.well-known/oauth-authorization-server", "").is(401)
}

// signsIn plays the person whose browser an MCP client sends to the provider.
func (p *provider) signsIn(_ context.Context, args *auth.AuthorizationArgs) (*auth.AuthorizationResult, error) {
	browser := *p.server.Client()
	browser.CheckRedirect = func(r *http.Request, _ []*http.Request) error {
		if strings.HasPrefix(r.URL.String(), callback) {
			return http.ErrUseLastResponse
		}
		return nil
	}
	page, err := browser.Get(args.URL)
	must(p.t, err)
	must(p.t, page.Body.Close())
	done, err := browser.PostForm(p.server.URL+"/login/username", url.Values{
		"username": {"test-user@127.0.0.1"}, "password": {"verysecure"}, "id": {page.Request.URL.Query().Get("authRequestID")},
	})
	must(p.t, err)
	must(p.t, done.Body.Close())
	location, err := done.Location()
	must(p.t, err)
	return &auth.AuthorizationResult{Code: location.Query().Get("code"), State: location.Query().Get("state")}, nil
}

func TestMCPFromTheFirstRefusalToAToolCall(t *testing.T) {
	t.Parallel()
	server := startMCPServer(t)
	p, g := startProvider(t), newGateway(t, config{})
	site := strings.NewReplacer("https://mcp.example.com", g.url, "localhost:9000", server, "mcp.tools", "openid").Replace(inside(t, "discovery.md", "mcp.example.com"))
	// This provider takes the client's ID for the audience.
	g.write(config{app: p.block("corp", "resource web", "enroll Support"), site: site})
	g.run()

	// The client is given no scope, and the provider refuses a request without one.
	signIn, err := auth.NewAuthorizationCodeHandler(&auth.AuthorizationCodeHandlerConfig{
		PreregisteredClient: &oauthex.ClientCredentials{ClientID: "web", ClientSecretAuth: &oauthex.ClientSecretAuth{ClientSecret: "secret"}},
		RedirectURL:         callback, AuthorizationCodeFetcher: p.signsIn, Client: p.server.Client(),
	})
	must(t, err)
	session, err := mcp.NewClient(&mcp.Implementation{Name: "agent", Version: "1"}, nil).
		Connect(t.Context(), &mcp.StreamableClientTransport{Endpoint: g.url + "/mcp", OAuthHandler: signIn}, nil)
	must(t, err)
	defer session.Close()
	whoami := &mcp.CallToolParams{Name: "whoami"}
	result, err := session.CallTool(t.Context(), whoami)
	must(t, err)
	const email = "test-user@zitadel.ch"
	equal(t, decode[map[string]string](t, result.Content[0].(*mcp.TextContent).Text), map[string]string{"User": email, "Email": email, "Type": "technician", "Method": "sso_token"})

	g.cli("account", "disable", email)
	if _, err = session.CallTool(t.Context(), whoami); err == nil {
		t.Fatal("a disabled account called a tool")
	}
}
