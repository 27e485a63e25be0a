package e2e

import (
	"testing"
)

func TestStockTypeScriptMCPSDK(t *testing.T) {
	t.Parallel()
	const secret = "an-agent's-secret"
	agent, server := block("application agent", "secret_hash "+digest(secret)), startMCPServer(t)
	g := start(t, config{app: agent})
	for _, site := range mcpSites(g, server) {
		g.reload(config{app: agent, site: site})
		equal(t, decode[[]string](t, node(t, "mcp.js", g.url+"/mcp", "agent", secret)), []string{"agent", "agent", "agent", "agent"})
	}
}
