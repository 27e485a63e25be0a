package bolt

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.etcd.io/bbolt"

	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/tokenstore/storetest"
)

var (
	start = time.UnixMilli(1_800_000_000_000)
	roomy = tokenstore.Quota{Epochs: []tokenstore.Epoch{1}, Limit: 1 << 30}
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openNew(t testing.TB) (*Store, string) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "new folder", "gatehouse.db")
	s, err := Open(path)
	must(t, err)
	t.Cleanup(func() { s.Close() })
	return s, path
}

func token(n int, issued time.Time) tokenstore.Token {
	return tokenstore.Token{
		Hash: sha256.Sum256(fmt.Append(nil, n)), Account: "alice", Epoch: 1, Method: "password",
		Address: "192.0.2.1", Issued: issued, Expires: issued.Add(time.Hour),
	}
}

func tokens(from, count int, issued time.Time) (all []tokenstore.Token) {
	for n := range count {
		all = append(all, token(from+n, issued))
	}
	return all
}

func TestContract(t *testing.T) {
	storetest.Run(t, func(t *testing.T) tokenstore.Store {
		s, path := openNew(t)
		t.Cleanup(func() { must(t, inspect(path)) }) // every kind of write keeps the checksum right
		return s
	})
}

func TestFileIsPrivate(t *testing.T) {
	s, path := openNew(t)
	for range 2 {
		info, err := os.Stat(path)
		must(t, err)
		if info.Mode().Perm() != 0o600 {
			t.Fatalf("mode %v", info.Mode())
		}
		must(t, s.Close())
		must(t, os.Chmod(path, 0o644))
		s, err = Open(path)
		must(t, err)
	}
	must(t, s.Close())
}

// filled returns a store file whose tree has several levels, and what it holds.
func filled(t *testing.T) (file []byte, held string) {
	s, path := openNew(t)
	must(t, s.PutTokens(t.Context(), tokens(0, 150, start)))
	must(t, s.CommitAccounts(t.Context(), "0", []tokenstore.Account{{Name: "alice", Email: "a@example.com", Disabled: true}}, nil))
	must(t, s.DeleteToken(t.Context(), token(0, start).ID()))
	held = dump(t, s)
	var size int64
	must(t, s.db.View(func(tx *bbolt.Tx) error { size = tx.Size(); return nil }))
	must(t, s.Close())
	file, err := os.ReadFile(path)
	must(t, err)
	return file[:size], held
}

func dump(t *testing.T, s *Store) string {
	all, _, err := s.ListTokens(t.Context(), "", 1000)
	must(t, err)
	for _, token := range all {
		_, err := s.Token(t.Context(), token.ID())
		must(t, err)
	}
	account, err := s.Account(t.Context(), "a@example.com")
	must(t, err)
	return fmt.Sprint(all, account)
}

// rewritten returns a file after bbolt itself has changed it.
func rewritten(t *testing.T, file []byte, change func(*bbolt.Tx) error) []byte {
	path := filepath.Join(t.TempDir(), "x.db")
	must(t, os.WriteFile(path, file, 0o600))
	db, err := bbolt.Open(path, 0o600, nil)
	must(t, err)
	must(t, db.Update(change))
	must(t, db.Close())
	file, err = os.ReadFile(path)
	must(t, err)
	return file
}

// tryFile opens a file. If it is refused, that must be by name and untouched.
func tryFile(t *testing.T, path string, file []byte) (*Store, error) {
	t.Helper()
	must(t, os.WriteFile(path, file, 0o600))
	s, refusal := Open(path)
	if refusal != nil {
		after, err := os.ReadFile(path)
		must(t, err)
		if !bytes.Equal(after, file) || !strings.Contains(refusal.Error(), path) {
			t.Fatalf("the file was changed, or is not named: %v", refusal)
		}
	}
	return s, refusal
}

func TestBadFilesAreRefusedUntouched(t *testing.T) {
	good, _ := filled(t)
	for name, c := range map[string]struct {
		file []byte
		want string
	}{
		"empty":      {nil, "it is empty"},
		"one page":   {good[:4096], "damaged"},
		"cut off":    {good[:len(good)-1], "cut off"},
		"text":       {bytes.Repeat([]byte("hello\n"), 9000), "not a Gatehouse store"},
		"a bit lost": {bytes.ReplaceAll(good, []byte(`"disabled"`), []byte(`"disablee"`)), "checksum"},
		"foreign": {rewritten(t, nil, func(tx *bbolt.Tx) error {
			_, err := tx.CreateBucket([]byte("tokens"))
			return err
		}), "not a Gatehouse store"},
		"newer": {rewritten(t, good, func(tx *bbolt.Tx) error {
			return tx.Bucket(metaBucket).Put(formatKey, []byte("3"))
		}), "newer Gatehouse"},
	} {
		t.Run(name, func(t *testing.T) {
			if _, err := tryFile(t, filepath.Join(t.TempDir(), "x.db"), c.file); err == nil || !strings.Contains(err.Error(), c.want) {
				t.Errorf("got %v, want %q", err, c.want)
			}
		})
	}
}

// A garbled file is refused, or else the damage hit unused space and the store
// holds exactly what it held.
func TestGarblingNeverGoesUnnoticed(t *testing.T) {
	good, held := filled(t)
	withFreelist := rewritten(t, good, func(*bbolt.Tx) error { return nil })
	random := rand.New(rand.NewPCG(1, 2))
	path := filepath.Join(t.TempDir(), "x.db")
	refused := 0
	for round := range 1000 {
		file := bytes.Clone([][]byte{good, withFreelist}[round%2])
		// Most of a page's structure is at its start.
		at := random.IntN(len(good)/4096)*4096 + random.IntN([]int{16, 128, 4096}[round%3])
		file[at] ^= 1 << random.IntN(8)
		s, err := tryFile(t, path, file)
		if err != nil {
			refused++
			continue
		}
		if dump(t, s) != held {
			t.Fatalf("round %d: damage at byte %d changed the contents unnoticed", round, at)
		}
		must(t, s.Issue(t.Context(), token(-1, start), roomy))
		must(t, s.Close())
	}
	if refused < 300 || refused == 1000 {
		t.Errorf("%d of 1000 were refused, so this tests only one side", refused)
	}
}

func TestTamperingWithAnOpenFileIsNoticed(t *testing.T) {
	s, path := openNew(t)
	old, err := os.ReadFile(path)
	must(t, err)
	must(t, os.Rename(path, path+".away"))
	if err := s.Issue(t.Context(), token(1, start), roomy); !errors.Is(err, errMoved) {
		t.Errorf("a write to a file that is gone: %v", err)
	}
	must(t, os.Rename(path+".away", path))
	must(t, s.Issue(t.Context(), token(1, start), roomy))

	must(t, os.WriteFile(path, old, 0o600))
	if _, err := s.Check(t.Context()); !errors.Is(err, errOverwritten) || s.Watching() == nil {
		t.Errorf("an overwritten file is still trusted: %v", err)
	}
}

func TestFileStopsGrowing(t *testing.T) {
	s, _ := openNew(t)
	var sizes []int64
	for round := range 12 {
		now := start.Add(time.Duration(round) * 2 * time.Hour)
		must(t, s.Sweep(t.Context(), now))
		must(t, s.PutTokens(t.Context(), tokens(round*1000, 1000, now)))
		must(t, s.db.View(func(tx *bbolt.Tx) error { sizes = append(sizes, tx.Size()); return nil }))
	}
	if sizes[11] > sizes[3]*11/10 {
		t.Errorf("sizes by round: %v", sizes)
	}
}

func TestIssuingKeepsUpWithExpiry(t *testing.T) {
	s, _ := openNew(t)
	for n := range 200 {
		must(t, s.Issue(t.Context(), token(n, start.Add(time.Duration(n)*6*time.Minute)), roomy))
	}
	if count, err := s.CountTokens(t.Context(), roomy.Epochs, start); err != nil || count != 11 {
		t.Errorf("%d tokens are stored, want the 10 live ones and the one that has just expired (%v)", count, err)
	}
}

func TestFloodClearsNoBan(t *testing.T) {
	s, _ := openNew(t)
	s.attempts.capacity = 100
	fail := func(group string, times int) (err error) {
		for range times {
			_, err = s.Settle(t.Context(), tokenstore.Counter{Group: group, Limit: 10, Window: time.Hour}, 1, true, start)
		}
		return err
	}
	must(t, fail("banned", 10))
	must(t, fail("nearly", 9))
	for n := range 5000 {
		must(t, fail(fmt.Sprint(n), 1))
	}
	if got := len(s.attempts.counters[counterName{group: "nearly"}].failures); got != 9 {
		t.Errorf("the flood left %d of 9 failures", got)
	}
	for n := range 500 {
		_ = fail(fmt.Sprint("ban", n), 10) // refused once only bans are left
	}
	reservation, err := s.Reserve(t.Context(), tokenstore.Counter{Group: "banned", Limit: 10, Window: time.Hour}, 2, start)
	if err != nil || reservation.BlockedUntil.IsZero() || len(s.attempts.counters) > 100 {
		t.Errorf("%+v, %v, with %d counters", reservation, err, len(s.attempts.counters))
	}
	reservation, err = s.Reserve(t.Context(), tokenstore.Counter{Group: "known", Limit: 10, Vital: true}, 3, start)
	if !reservation.Granted {
		t.Errorf("a table full of bans shuts out a familiar address: %v", err)
	}
}

func BenchmarkIssue(b *testing.B) {
	for _, writers := range []int{1, 64} {
		b.Run(fmt.Sprint(writers, " writers"), func(b *testing.B) {
			s, _ := openNew(b)
			var next atomic.Int64
			done := make(chan error)
			for range writers {
				go func() {
					var err error
					for n := next.Add(1); n <= int64(b.N) && err == nil; n = next.Add(1) {
						err = s.Issue(b.Context(), token(int(n), start), roomy)
					}
					done <- err
				}()
			}
			for range writers {
				must(b, <-done)
			}
		})
	}
}
