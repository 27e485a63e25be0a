package bolt

import (
	"bufio"
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"go.etcd.io/bbolt"

	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/tokenstore/internal/record"
)

func formatOne(t *testing.T) (file []byte, held string) {
	file, held = filled(t)
	return rewritten(t, file, func(tx *bbolt.Tx) error {
		change := begin(tx)
		change.put(metaBucket, formatKey, []byte("1"))
		return change.writeChecksum()
	}), held
}

func stored(t *testing.T, s *Store, bucket, key []byte) (value string) {
	must(t, s.db.View(func(tx *bbolt.Tx) error { value = string(tx.Bucket(bucket).Get(key)); return nil }))
	return value
}

func opensWhole(t *testing.T, path, held string) {
	t.Helper()
	s, err := Open(path)
	must(t, err)
	_, err = s.Migrate(t.Context())
	must(t, err)
	if format := stored(t, s, metaBucket, formatKey); format != "2" || dump(t, s) != held {
		t.Errorf("the store has format %q, or other records", format)
	}
	must(t, s.Close())
	must(t, inspect(path))
}

func TestAnOlderFileIsUnchangedUntilItIsMigratedOrWritten(t *testing.T) {
	file, held := formatOne(t)
	for name, write := range map[string]func(*Store){
		"Migrate": func(s *Store) {
			for _, want := range []int{1, 2} {
				if from, err := s.Migrate(t.Context()); from != want || err != nil {
					t.Errorf("migrated from format %d, want %d: %v", from, want, err)
				}
			}
		},
		"a write": func(s *Store) { must(t, s.Issue(t.Context(), token(999, start), roomy)) },
	} {
		path := filepath.Join(t.TempDir(), "x.db")
		s, err := tryFile(t, path, file)
		must(t, err)
		must(t, s.Sweep(t.Context(), start)) // it finds nothing to write
		read := dump(t, s)
		must(t, s.Close())
		after, err := os.ReadFile(path)
		must(t, err)
		if read != held || !bytes.Equal(after, file) {
			t.Fatal("opening and reading changed the file, or lost records")
		}

		s, err = Open(path)
		must(t, err)
		write(s)
		if format := stored(t, s, metaBucket, formatKey); format != "2" {
			t.Errorf("after %s the format is %s", name, format)
		}
		must(t, s.Close())
		must(t, inspect(path))
	}
}

// A commit writes its pages and then one meta page, so a crash leaves any of the
// former without the latter.
func TestHalfAMigrationLosesNothing(t *testing.T) {
	before, held := formatOne(t)
	path, size := filepath.Join(t.TempDir(), "x.db"), os.Getpagesize()
	must(t, os.WriteFile(path, before, 0o600))
	opensWhole(t, path, held)
	after, err := os.ReadFile(path)
	must(t, err)
	random := rand.New(rand.NewPCG(1, 2))
	for range 20 {
		file := append(bytes.Clone(before), make([]byte, len(after)-len(before))...)
		for at := 2 * size; at < len(file); at += size {
			if random.IntN(2) == 0 {
				copy(file[at:], after[at:at+size])
			}
		}
		must(t, os.WriteFile(path, file, 0o600))
		opensWhole(t, path, held)
	}
}

func TestKilledMigrationLosesNothing(t *testing.T) {
	const variable, files = "GATEHOUSE_TEST_MIGRATE", 8
	if dir := os.Getenv(variable); dir != "" {
		for n := range files {
			fmt.Println("opening")
			s, err := Open(filepath.Join(dir, fmt.Sprint(n)))
			must(t, err)
			_, err = s.Migrate(t.Context())
			must(t, err)
		}
		return
	}
	file, held := formatOne(t)
	dir, random := t.TempDir(), rand.New(rand.NewPCG(1, 2))
	for range 15 {
		for n := range files {
			must(t, os.WriteFile(filepath.Join(dir, fmt.Sprint(n)), file, 0o600))
		}
		child := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
		child.Env = append(os.Environ(), variable+"="+dir)
		output, err := child.StdoutPipe()
		must(t, err)
		must(t, child.Start())
		_, err = bufio.NewReader(output).ReadString('\n')
		must(t, err)
		time.Sleep(time.Duration(random.IntN(2000)) * time.Microsecond)
		_ = child.Process.Kill() // it may have finished
		_ = child.Wait()
		for n := range files {
			opensWhole(t, filepath.Join(dir, fmt.Sprint(n)), held)
		}
	}
}

func TestAnUnknownFieldSealsAnAccount(t *testing.T) {
	s, _ := openNew(t)
	ctx, name := t.Context(), []byte("al")
	must(t, s.CommitAccounts(ctx, "0", []tokenstore.Account{{Name: "al"}}, nil))
	must(t, s.update(ctx, func(t *transaction) error {
		t.put(accountsBucket, name, []byte(`{"name":"al","hours":"9-5","credentials":[{"id":"c","epochs":[1]},{"id":"d"}]}`))
		return nil
	}))
	account, err := s.Account(ctx, "al")
	must(t, err)
	if want := (tokenstore.Account{Name: "al", Type: record.Sealed, Disabled: true, Credentials: []tokenstore.Credential{{ID: "c"}, {ID: "d"}}}); !reflect.DeepEqual(account, want) {
		t.Fatalf("got %+v", account)
	}
	if err := s.CommitAccounts(ctx, "1", []tokenstore.Account{{Name: "al"}}, nil); err == nil || !strings.Contains(err.Error(), "cannot read") {
		t.Errorf("overwriting it: %v", err)
	}
	account.Credentials, account.Revoked = account.Credentials[:1], start.UTC()
	must(t, s.CommitAccounts(ctx, "1", []tokenstore.Account{account}, nil))
	if got := stored(t, s, accountsBucket, name); got != `{"credentials":[{"id":"c"}],"hours":"9-5","name":"al","revoked":"2027-01-15T08:00:00Z"}` {
		t.Errorf("revoking left %s", got)
	}
	must(t, s.CommitAccounts(ctx, "2", nil, []string{"al"}))
}
