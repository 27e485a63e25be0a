package e2e

import (
	"strings"
	"testing"
)

func TestStockTypeScriptMCPSDK(t *testing.T) {
	t.Parallel()
	const secret = "an-agent's-secret"
	agent := block("application agent", "secret_hash "+digest(secret))
	server := startMCPServer(t)
	g := start(t, config{app: agent})
	ofTheManual := strings.NewReplacer("https://agents.example.com", g.url, "localhost:9000", server).Replace(inside(t, "discovery.md", "agents.example.com"))
	for _, site := range append(mcpSites(g, server), ofTheManual) {
		g.reload(config{app: agent, site: site})
		equal(t, decode[[]string](t, node(t, "mcp.js", g.url+"/mcp", "agent", secret)), []string{"agent", "agent", "agent", "agent"})
	}
}
