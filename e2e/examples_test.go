package e2e

import (
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/modelcontextprotocol/go-sdk/auth"
	"github.com/modelcontextprotocol/go-sdk/oauthex"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

var (
	exampleSite    = regexp.MustCompile(`(?m)^\w+\.example\.com \{$`)
	exampleCommand = regexp.MustCompile(`(?m)^#   caddy gatehouse (.*)$`)
)

// runExample serves a file of examples/ as plain HTTP on loopback. replacements are pairs of
// what the file tells its reader to replace, and what this test has in its place.
func (g *gateway) runExample(name string, replacements ...string) {
	g.t.Helper()
	text := readFile(g.t, "../examples/"+name)
	contains(g.t, text, "expect allow", "expect deny")
	equal(g.t, len(exampleSite.FindAllString(text, -1)), 1)
	text = exampleSite.ReplaceAllString(text, g.url+" {\nbind 127.0.0.1")
	replacements = append(replacements, "localhost:9000", g.backend.address)
	writeFile(g.t, g.path("Caddyfile"), strings.NewReplacer(replacements...).Replace(text))
	g.run()
}

// runCommandsOf runs the commands in an example's comments, and returns what the last one printed.
func (g *gateway) runCommandsOf(name string) (printed string) {
	g.t.Helper()
	for _, match := range exampleCommand.FindAllStringSubmatch(readFile(g.t, "../examples/"+name), -1) {
		printed = g.cli(strings.Fields(match[1])...)
	}
	return printed
}

func TestAlloyExample(t *testing.T) {
	t.Parallel()
	alloy, g := startAlloy(t, false), newGateway(t, config{})
	g.runExample("alloy.caddyfile", "https://alloy.example.com", alloy.server.URL)
	ann := g.signIn(`CORP\ann`, "theirs").token()
	dashboard := g.signInClient("dashboard", "theirs").token()
	g.get("/api/v2/Incidents", ann).is(403)

	g.runCommandsOf("alloy.caddyfile")
	equal(t, g.get("/api/v2/Persons", ann).seen().Header.Get("Acting"), "ann")
	g.get("/api/v2/Incidents", dashboard).is(200)
	g.get("/api/v2/Persons", dashboard).is(403)
	lacks(t, g.cli("check"), "warning")
}

func TestLLMExample(t *testing.T) {
	t.Parallel()
	g := newGateway(t, config{})
	g.runExample("llm.caddyfile")
	key := regexp.MustCompile(`gh1_\S+`).FindString(g.runCommandsOf("llm.caddyfile"))

	g.post("/v1/chat/completions", "{}").is(401)
	for header, value := range map[string]string{"Authorization": "Bearer " + key, "X-Api-Key": key, "Api-Key": key} {
		answer := g.post("/v1/chat/completions", "{}", header, value).is(200)
		equal(t, answer.seen().identity()["User"], "research")
		lacks(t, answer.body, key)
		contains(t, answer.header.Get("RateLimit-Policy"), "q=60")
	}
	g.do(http.MethodDelete, "/api/delete", "", "X-Api-Key", key).is(403)
	lacks(t, g.cli("check"), "warning")
}

func TestMCPExample(t *testing.T) {
	t.Parallel()
	p, g := startProvider(t), newGateway(t, config{})
	trust := regexp.MustCompile(`(?m)^ca .*$`).FindString(p.block("corp"))
	g.runExample("mcp.caddyfile",
		"issuer https://id.example.com/realms/corp", "issuer "+p.server.URL+"\n"+trust,
		"resource https://mcp.example.com/mcp", "resource web", // this provider's audience is the client's ID
		"scopes mcp", "scopes custom_scope", // and this is the one scope that it lets a client add
		"domains example.com", "domains zitadel.ch",
		"https://mcp.example.com", g.url,
		"localhost:9000", startMCPServer(t),
	)
	signIn, err := auth.NewAuthorizationCodeHandler(&auth.AuthorizationCodeHandlerConfig{
		PreregisteredClient:      &oauthex.ClientCredentials{ClientID: "web", ClientSecretAuth: &oauthex.ClientSecretAuth{ClientSecret: "secret"}},
		RedirectURL:              callback,
		AuthorizationCodeFetcher: p.signsIn,
		Client:                   p.server.Client(),
	})
	must(t, err)
	identity := mcpIdentity(t, connectMCP(t, g.url+"/mcp", signIn))
	equal(t, identity["User"], "test-user@zitadel.ch")
	equal(t, identity["Roles"], "tools")
	g.get("/mcp", p.accessToken("desktop")).is(401) // another audience
	g.get("/mcp", p.accessToken("web")).is(403)     // no scope
	lacks(t, g.cli("check"), "warning")
}

func TestRedisExample(t *testing.T) {
	t.Parallel()
	redis := testbed.StartRedis(t, testbed.RedisOptions{Password: "redis-password", Config: []string{"appendonly yes"}})
	shared := t.TempDir()
	a, b := newGateway(t, config{}), newGateway(t, config{})
	for _, g := range []*gateway{a, b} {
		g.env = []string{"REDIS_PASSWORD=redis-password"}
		// A window of an hour cannot end during the test.
		g.runExample("redis.caddyfile", "redis.internal:6379", redis.Address, "/mnt/shared/caddy", shared, "10 1m", "10 1h")
		lacks(t, g.cli("check"), "warning")
	}
	secret := regexp.MustCompile(`ghs_\S+`).FindString(a.runCommandsOf("redis.caddyfile"))
	token := b.signInClient("reporting", secret).token()
	for range 5 {
		a.get("/api/search", token).is(200)
		b.get("/api/search", token).is(200)
	}
	a.get("/api/search", token).is(429)

	b.cli("token", "revoke", "--account", "reporting")
	a.becomes(token, 401)
}
