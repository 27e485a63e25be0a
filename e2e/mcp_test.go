package e2e

import (
	"context"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/modelcontextprotocol/go-sdk/auth"
	"github.com/modelcontextprotocol/go-sdk/auth/extauth"
	"github.com/modelcontextprotocol/go-sdk/mcp"
	"github.com/modelcontextprotocol/go-sdk/oauthex"
)

// startMCPServer returns the address of a server whose tool whoami gives the identity headers.
func startMCPServer(t *testing.T) string {
	tools := mcp.NewServer(&mcp.Implementation{Name: "tools", Version: "1"}, nil)
	mcp.AddTool(tools, &mcp.Tool{Name: "whoami"}, func(_ context.Context, call *mcp.CallToolRequest, _ struct{}) (*mcp.CallToolResult, map[string]string, error) {
		return nil, seen{Header: call.Extra.Header}.identity(), nil
	})
	server := httptest.NewServer(mcp.NewStreamableHTTPHandler(func(*http.Request) *mcp.Server { return tools }, nil))
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

func connectMCP(t *testing.T, url string, signIn auth.OAuthHandler) *mcp.ClientSession {
	t.Helper()
	client := mcp.NewClient(&mcp.Implementation{Name: "agent", Version: "1"}, nil)
	session, err := client.Connect(t.Context(), &mcp.StreamableClientTransport{Endpoint: url, OAuthHandler: signIn, DisableStandaloneSSE: true}, nil)
	must(t, err)
	t.Cleanup(func() { _ = session.Close() })
	return session
}

func mcpIdentity(t *testing.T, session *mcp.ClientSession) map[string]string {
	t.Helper()
	result, err := session.CallTool(t.Context(), &mcp.CallToolParams{Name: "whoami"})
	must(t, err)
	return decode[map[string]string](t, result.Content[0].(*mcp.TextContent).Text)
}

// mcpSites are ways to put the directive in front of an MCP server at /mcp.
func mcpSites(g *gateway, server string) []string {
	url, proxy := "url "+g.url+"/mcp", "reverse_proxy "+server+"\n"
	return []string{
		block("gatehouse", url) + proxy,
		block("gatehouse", url, "accept token basic") + proxy,
		// This route does not see the first two places where the SDKs look for the metadata.
		block("handle /mcp*", block("gatehouse", url, "base_path /mcp"), proxy) + block("handle", "respond 404"),
	}
}

func TestTheGoMCPSDKSignsInWithClientCredentials(t *testing.T) {
	t.Parallel()
	g := start(t, config{app: app})
	for _, site := range mcpSites(g, startMCPServer(t)) {
		g.reload(config{app: app, site: site})
		signIn, err := extauth.NewClientCredentialsHandler(&extauth.ClientCredentialsHandlerConfig{
			Credentials: &oauthex.ClientCredentials{ClientID: "my-app", ClientSecretAuth: &oauthex.ClientSecretAuth{ClientSecret: appSecret}},
			HTTPClient:  g.client,
		})
		must(t, err)
		session := connectMCP(t, g.url+"/mcp", signIn)
		equal(t, mcpIdentity(t, session)["Method"], "client_credentials")

		// It signs in again by itself.
		g.cli("token", "revoke", "--account", "my-app")
		equal(t, mcpIdentity(t, session)["User"], "my-app")
		must(t, session.Close())
	}
}
