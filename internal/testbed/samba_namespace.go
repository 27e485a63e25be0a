package testbed

import (
	"crypto/sha256"
	_ "embed" // for the provisioning script
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

// Samba's ports and paths are fixed, so each domain controller gets a network
// namespace with only a loopback, and a mount namespace in which its own
// directory covers those paths. Samba's programs then need no options.
const sambaEnter = `set -eu
PATH=$PATH:/usr/sbin:/sbin
enter() {
	ip link set lo up
	for path in /etc/samba /run /var/lib/samba /var/log/samba /var/cache/samba; do
		mkdir -p "$1$path"
		mount -n --bind "$1$path" $path
	done
	mkdir -p /run/samba
}
`

//go:embed samba_provision.sh
var sambaProvision string

// sambaDirVariable tells a test binary that it is inside the namespaces.
const sambaDirVariable = "GATEHOUSE_TEST_SAMBA_DIR"

// provisionedSamba returns a directory to copy. Provisioning takes most of a
// minute, so it is done once for each script and version of Samba.
func provisionedSamba(t testing.TB) string {
	t.Helper()
	for _, program := range []string{"samba", "samba-tool", "winbindd", "wbinfo", "ldbmodify", "ip", "unshare", "nsenter", "flock"} {
		Need(t, program)
	}
	if os.Geteuid() != 0 || exec.Command("unshare", "--net", "--mount", "true").Run() != nil {
		Skip(t, "Samba needs root, with the right to make network and mount namespaces")
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		t.Fatal(err)
	}
	cache = filepath.Join(cache, "gatehouse-test")
	if err := os.MkdirAll(cache, 0o700); err != nil {
		t.Fatal(err)
	}
	script := sambaEnter + sambaProvision
	sum := sha256.Sum256([]byte(script + mustRun(t, exec.Command(Need(t, "samba"), "--version"), "")))
	dir := filepath.Join(cache, fmt.Sprintf("samba-%x", sum[:6]))
	mustRun(t, exec.Command("flock", dir+".lock", "unshare", "--net", "--mount", "sh", "-c", script, "sh", dir), "")
	return dir
}

// sambaNamespace makes the namespaces around a fresh copy of the domain. It
// returns the copy, and the words that run a program inside.
func sambaNamespace(t testing.TB) (dir string, enter []string) {
	t.Helper()
	dir = filepath.Join(t.TempDir(), "samba")
	mustRun(t, exec.Command("cp", "-a", provisionedSamba(t), dir), "")
	cmd := exec.Command("unshare", "--net", "--mount", "sh", "-c", sambaEnter+`enter "$1"; echo entered; exec cat`, "sh", dir)
	if _, err := cmd.StdinPipe(); err != nil { // so that it ends even if the test is killed
		t.Fatal(err)
	}
	holder := Start(t, cmd)
	awaitServer(t, "Samba's namespace", holder, func() bool { return strings.Contains(holder.Output(), "entered") })
	cwd, err := os.Getwd()
	if err != nil {
		t.Fatal(err)
	}
	return dir, []string{"nsenter", "--target", strconv.Itoa(holder.Process.Pid), "--net", "--mount", "--wdns=" + cwd}
}

// InSamba runs body beside a domain controller: body, and every program that it
// starts, shares the controller's loopback and finds its winbind. Servers that
// were started outside are out of reach.
//
// It works by running the test binary again for this one test, with the same
// environment. So TestMain and all that precedes the call run twice, and the
// call should be the whole of its test.
func InSamba(t *testing.T, body func(t *testing.T, dc *Samba)) {
	t.Helper()
	if dir := os.Getenv(sambaDirVariable); dir != "" {
		body(t, startSamba(t, dir, nil))
		return
	}
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	dir, enter := sambaNamespace(t)
	args := slices.Concat(enter[1:], []string{self, "-test.v", "-test.run=" + runPattern(t)})
	if deadline, ok := t.Deadline(); ok {
		// The inner run times out first, so that its stacks are seen.
		args = append(args, "-test.timeout="+(time.Until(deadline)*9/10).String())
	}
	if coverage := flag.Lookup("test.gocoverdir").Value.String(); coverage != "" {
		args = append(args, "-test.gocoverdir="+coverage)
	}
	cmd := exec.CommandContext(t.Context(), enter[0], args...)
	cmd.Env = append(os.Environ(), sambaDirVariable+"="+dir)
	cmd.WaitDelay = time.Second
	output, err := cmd.CombinedOutput()
	t.Logf("beside Samba:\n%s", output)
	switch {
	case err != nil:
		t.Fatalf("the test failed beside Samba: %v", err)
	case strings.Contains(string(output), "--- SKIP: "+t.Name()+" "):
		Skip(t, "the test was skipped beside Samba")
	case !strings.Contains(string(output), "--- PASS: "+t.Name()+" "):
		t.Fatal("the test did not run beside Samba")
	}
}

// runPattern selects this test, and those of its subtests that -run selects.
func runPattern(t *testing.T) string {
	levels := strings.Split(t.Name(), "/")
	for i, name := range levels {
		levels[i] = "^" + regexp.QuoteMeta(name) + "$"
	}
	if asked := strings.Split(flag.Lookup("test.run").Value.String(), "/"); len(asked) > len(levels) {
		levels = append(levels, asked[len(levels):]...)
	}
	return strings.Join(levels, "/")
}
