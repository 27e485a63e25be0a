// Package e2e tests the built binary, as its users meet it.
package e2e

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	_ "github.com/gatehouse/gatehouse/internal/testbed/seeded"
)

// binaryVariable names the binary under test. A test that runs itself again, in
// another namespace, finds it built.
const binaryVariable = "GATEHOUSE_TEST_BINARY"

var buildFlags []string

// TestMain builds the binary once for all tests. Under -short it runs nothing.
func TestMain(m *testing.M) {
	flag.Parse()
	if testing.Short() {
		fmt.Println("-short skips the tests of the built binary")
		return
	}
	if os.Getenv(binaryVariable) == "" {
		dir, err := os.MkdirTemp("", "gatehouse-e2e-")
		if err != nil {
			panic(err)
		}
		defer os.RemoveAll(dir)
		binary := filepath.Join(dir, "caddy")
		args := slices.Concat([]string{"build", "-o", binary}, buildFlags, []string{"../cmd/caddy"})
		if output, err := exec.Command("go", args...).CombinedOutput(); err != nil {
			panic(fmt.Sprintf("%v\n%s", err, output))
		}
		os.Setenv(binaryVariable, binary)
	}
	m.Run()
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T any](t testing.TB, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, want %+v", got, want)
	}
}

func contains(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("%q is not in:\n%s", part, text)
		}
	}
}

func lacks(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if at := strings.Index(text, part); at >= 0 {
			t.Fatalf("%q is in:\n%s", part, text[max(0, at-600):min(len(text), at+200)])
		}
	}
}

func writeFile(t testing.TB, path, content string) string {
	t.Helper()
	must(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func readFile(t testing.TB, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return string(data)
}
