package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

// A newcomer follows a page from top to bottom, in an empty folder. It saves each Caddyfile,
// runs each sh block, and expects each text block to be the output of the block before it.
type newcomer struct {
	*gateway
	// local puts the test's ports and binary in place of the page's.
	local *strings.Replacer
	// output is what the latest sh block printed.
	output string
}

var (
	codeBlock = regexp.MustCompile("(?s)```(\\w+)\n(.*?)\n```")
	// serverCommand matches the commands that keep a terminal busy.
	serverCommand = regexp.MustCompile(`^\./caddy (run|respond|gatehouse serve)\b`)
)

func newNewcomer(t *testing.T) *newcomer {
	testbed.Need(t, "curl")
	testbed.Need(t, "openssl")
	g := newGateway(t, config{})
	must(t, os.Remove(g.path("Caddyfile")))
	must(t, os.Symlink(os.Getenv(binaryVariable), g.path("caddy")))
	writeFile(t, g.path("variables"), "")
	g.env = []string{"no_proxy=*", "XDG_DATA_HOME=" + g.path("data"), "XDG_CONFIG_HOME=" + g.path("data")}
	return &newcomer{gateway: g}
}

func (n *newcomer) useBackend(address string) {
	n.local = strings.NewReplacer(
		"localhost:8080", fmt.Sprint("localhost:", n.port),
		"localhost:9000", address,
		"127.0.0.1:9000", address,
		"go build ./cmd/caddy", "",
		"go run ./cmd/caddy gatehouse serve", "./caddy gatehouse serve --from "+n.url,
	)
}

func (n *newcomer) follow(text string) {
	n.t.Helper()
	for _, match := range codeBlock.FindAllStringSubmatch(text, -1) {
		language, code := match[1], strings.TrimSpace(n.local.Replace(match[2]))
		switch {
		case language == "caddyfile":
			writeFile(n.t, n.path("Caddyfile"), code+"\n")
		case language == "text":
			n.expectOutput(code)
		case language != "sh":
			n.t.Fatalf("cannot follow a block of %s", language)
		case serverCommand.MatchString(code):
			n.startServer(code)
		default:
			n.runCommands(code)
		}
	}
}

func (n *newcomer) shell(script string) *exec.Cmd {
	cmd := exec.Command("bash", "-c", script)
	cmd.Dir, cmd.Env = n.dir, n.command().Env
	return cmd
}

// runCommands keeps the shell's variables from one block to the next.
func (n *newcomer) runCommands(code string) {
	n.t.Helper()
	output, err := n.shell("set -aeo pipefail\n. ./variables\n" + code + "\nexport -p >variables").CombinedOutput()
	if err != nil {
		n.t.Fatalf("%s\n%v: %s", code, err, output)
	}
	n.output = strings.TrimSpace(strings.ReplaceAll(string(output), "\r", ""))
	n.awaitHandover()
}

func (n *newcomer) startServer(command string) {
	n.t.Helper()
	ready := regexp.MustCompile(`serving initial configuration|Server address|/api/hello`)
	process := testbed.Start(n.t, n.shell("exec "+command))
	testbed.Eventually(n.t, "the server has started", func() bool { return process.Exited() || ready.MatchString(process.Output()) })
	equal(n.t, process.Exited(), false)
	n.process = process
}

// expectOutput lets an ellipsis stand for any text.
func (n *newcomer) expectOutput(want string) {
	n.t.Helper()
	pattern := "(?s)^" + strings.ReplaceAll(regexp.QuoteMeta(want), "…", ".*") + "$"
	if !regexp.MustCompile(pattern).MatchString(n.output) {
		n.t.Fatalf("the page shows:\n%s\nthe commands printed:\n%s", want, n.output)
	}
}

func TestGettingStarted(t *testing.T) {
	t.Parallel()
	n := newNewcomer(t)
	n.useBackend(testbed.Address(testbed.Port(t)))
	n.follow(readFile(t, "../docs/getting-started.md"))
	contains(t, n.output, "revoked")
	lacks(t, n.cli("check"), "warning")

	// The page says that its last expect line catches a mistyped rule.
	writeFile(t, n.path("Caddyfile"), strings.Replace(readFile(t, n.path("Caddyfile")), "/api/invoices/*", "/api/invioces/*", 1))
	reload := n.exec("", "reload")
	equal(t, reload.code, 1)
	contains(t, reload.stderr, "expect deny GET /api/invoices/7")
}

func TestTheExamplesOfTheREADMEWorkOneAfterTheOther(t *testing.T) {
	t.Parallel()
	n := newNewcomer(t)
	n.useBackend(n.backend.address)
	serve, rest, _ := strings.Cut(readFile(t, "../README.md"), "set `PASSWORD` to that password")
	signIn, ownAPI, _ := strings.Cut(rest, "Stop the demo")

	n.follow(serve)
	n.runCommands("PASSWORD=" + printedPassword.FindStringSubmatch(n.process.Output())[1])
	n.follow(signIn)
	contains(t, n.output, `"X-Gatehouse-User": "admin"`)

	n.stop()
	n.follow(ownAPI)
	contains(t, n.output, `"URI":"/api/invoices/7"`, `"X-Gatehouse-Roles":["billing"]`)
}
