package e2e

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

// The tests named TestStock… point unchanged third-party clients at a gateway on loopback.
// They are slow, so scripts/test leaves them to scripts/test-clients, which installs the clients.

// clientScripts has the scripts that use npm's packages, and the list of those packages.
const clientScripts = "testdata/clients"

// A stockClient runs one program, with a home directory of its own and none of the user's settings.
type stockClient struct {
	t       *testing.T
	program string
	// dir is its home and its working directory.
	dir   string
	env   []string
	stdin string
}

func newStockClient(t *testing.T, program string, env ...string) *stockClient {
	t.Helper()
	path, err := exec.LookPath(program)
	if err != nil {
		testbed.Skip(t, program+" is not installed; scripts/test-clients installs it")
	}
	dir := t.TempDir()
	return &stockClient{t: t, program: path, dir: dir, env: append(env, "HOME="+dir, "PATH="+os.Getenv("PATH"))}
}

func (c *stockClient) command(ctx context.Context, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, c.program, args...)
	cmd.Dir, cmd.Env, cmd.Stdin = c.dir, c.env, strings.NewReader(c.stdin)
	return cmd
}

// try returns all that the program printed.
func (c *stockClient) try(args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(c.t.Context(), 3*time.Minute) // ends a hung test
	defer cancel()
	output, err := c.command(ctx, args...).CombinedOutput()
	return string(output), err
}

func (c *stockClient) succeeds(args ...string) string {
	c.t.Helper()
	output, err := c.try(args...)
	if err != nil {
		c.t.Fatalf("%s %q: %v\n%s", c.program, args, err, output)
	}
	return output
}

func (c *stockClient) fails(args ...string) string {
	c.t.Helper()
	output, err := c.try(args...)
	if err == nil {
		c.t.Fatalf("%s %q succeeded:\n%s", c.program, args, output)
	}
	return output
}

// start runs a server until the test ends.
func (c *stockClient) start(args ...string) *testbed.Process {
	c.t.Helper()
	return testbed.Start(c.t, c.command(context.Background(), args...))
}

// node runs one of the clientScripts, which must succeed, and returns what it printed.
func node(t *testing.T, script string, args ...string) string {
	t.Helper()
	dir, err := filepath.Abs(clientScripts)
	must(t, err)
	if _, err := os.Stat(filepath.Join(dir, "node_modules")); err != nil {
		testbed.Skip(t, "the npm packages are not installed; scripts/test-clients installs them")
	}
	return newStockClient(t, "node").succeeds(append([]string{filepath.Join(dir, script)}, args...)...)
}
