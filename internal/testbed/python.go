package testbed

import (
	"os/exec"
	"testing"
)

// Python returns Debian's Python, which has Debian's modules, or skips the test if
// it lacks one of these, which are separated by commas.
func Python(t testing.TB, modules string) string {
	t.Helper()
	SkipIfShort(t)
	if exec.Command(systemPython, "-c", "import "+modules).Run() != nil {
		Skip(t, "Debian's Python lacks one of "+modules+"; scripts/test installs them")
	}
	return systemPython
}
