package bolt

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
)

func blamesTheSystem(t *testing.T, err error, want syscall.Errno) {
	t.Helper()
	if !errors.Is(err, want) || strings.Contains(err.Error(), "away") {
		t.Fatalf("got %v, want just %v", err, want)
	}
}

// A failingDisk fails one read.
type failingDisk struct {
	io.ReaderAt
	readsLeft int
}

func (d *failingDisk) ReadAt(data []byte, at int64) (int, error) {
	d.readsLeft--
	if d.readsLeft == -1 {
		return 0, &fs.PathError{Op: "read", Err: syscall.EIO}
	}
	return d.ReaderAt.ReadAt(data, at)
}

func TestAFailedReadIsNoDamage(t *testing.T) {
	file, _ := filled(t)
	for reads := 0; ; reads++ {
		disk := &failingDisk{bytes.NewReader(file), reads}
		pageSize, err := pageSizeOf(disk)
		if err == nil {
			err = checkFile(disk, int64(len(file)), pageSize)
		}
		if disk.readsLeft >= 0 {
			must(t, err)
			return
		}
		blamesTheSystem(t, err, syscall.EIO)
	}
}

// Limits hold for a whole process, so the test runs itself again.
func TestALimitIsNoDamage(t *testing.T) {
	const variable = "GATEHOUSE_TEST_LIMITS"
	if os.Getenv(variable) == "" {
		child := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
		child.Env = append(os.Environ(), variable+"=1")
		if output, err := child.CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, output)
		}
		return
	}
	s, path := openNew(t)
	must(t, s.Close())
	must(t, os.Truncate(path, 8<<30)) // sparse, but bbolt maps all of it
	openUnder := func(resource int, limit uint64) error {
		var old syscall.Rlimit
		must(t, syscall.Getrlimit(resource, &old))
		must(t, syscall.Setrlimit(resource, &syscall.Rlimit{Cur: limit, Max: old.Max}))
		_, err := Open(path)
		must(t, syscall.Setrlimit(resource, &old))
		return err
	}
	statm, err := os.ReadFile("/proc/self/statm")
	must(t, err)
	var pages uint64
	_, err = fmt.Sscan(string(statm), &pages)
	must(t, err)
	blamesTheSystem(t, openUnder(syscall.RLIMIT_AS, pages*uint64(os.Getpagesize())+2<<30), syscall.ENOMEM)

	free, err := syscall.Dup(1)
	must(t, err)
	must(t, syscall.Close(free))
	for spare := range 2 { // with one, it is bbolt that fails
		blamesTheSystem(t, openUnder(syscall.RLIMIT_NOFILE, uint64(free+spare)), syscall.EMFILE)
	}
}
