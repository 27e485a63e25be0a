package e2e

import (
	"fmt"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

var printedPassword = regexp.MustCompile(`password: (\S+)`)

func TestServe(t *testing.T) {
	t.Parallel()
	testbed.Need(t, "curl")
	g := newGateway(t, config{})
	args := []string{"gatehouse", "serve", "--from", fmt.Sprint("localhost:", g.port), "--data", g.path("my data")}
	g.launch("/api/hello", args...)
	printed := g.process.Output()
	output, err := exec.Command("sh", "-c", strings.Join(regexp.MustCompile(`(?m)^.*curl .*$`).FindAllString(printed, -1), "\n")).CombinedOutput()
	must(t, err)
	contains(t, string(output), `"X-Gatehouse-User": "admin"`)
	contains(t, g.adminCall("GET", "/config/apps/http/servers/srv0/listen", "").body, `["127.0.0.1:`)
	password := printedPassword.FindStringSubmatch(printed)[1]
	token := g.signIn("admin", password).token()

	g.stop()
	g.launch("Manage its accounts", append(args, "--to", g.backend.address)...)
	lacks(t, g.process.Output(), "password: ")
	equal(t, g.get("/x", token).seen().identity()["User"], "admin")
	g.get("http://"+testbed.Address(g.port)+"/x", "").is(401)

	contains(t, g.cliFails("serve", "--data", "second"), "another process is listening", "--admin")
	contains(t, g.cliFails("serve", "--data", "second", "--admin", "off", "--from", g.url), "another process is listening", "--from")

	secure := newGateway(t, config{https: true})
	secure.launch("/api/hello", "gatehouse", "serve", "--from", secure.url)
	secure.awaitCertificate()
	secure.signIn("admin", password).is(400)
	secure.signIn("admin", printedPassword.FindStringSubmatch(secure.process.Output())[1]).is(200)
}

func TestServeLeavesACaddyfilesStoreAlone(t *testing.T) {
	t.Parallel()
	g := start(t, config{app: alice})
	token := g.aliceToken()
	g.stop()
	contains(t, g.cliFails("serve", "--from", g.url), "tokens of a Caddyfile's accounts")
	g.run()
	g.works(token)
}

func TestExampleCaddyfile(t *testing.T) {
	t.Parallel()
	g := newGateway(t, config{})
	writeFile(t, g.path("Caddyfile"), strings.NewReplacer(
		"api.example.com {", fmt.Sprintf("%s {\nbind 127.0.0.1", g.url), "localhost:9000", g.backend.address,
	).Replace(readFile(t, "../Caddyfile.example")))
	g.run()
	token := g.signInClient("reporting", g.addApplication("reporting")).token()
	g.get("/api/health", "").is(200)
	g.get("/api/things", "").is(401)
	g.get("/api/things", token).is(200)
	g.get("/api/admin/users", token).is(403)
	g.get("/elsewhere", token).is(404)
}
