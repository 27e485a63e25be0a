package gateway

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/admin/backup"
	"github.com/gatehouse/gatehouse/internal/signin"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/tokenstore/bolt"
)

// The files in testdata were written by the release of each format. Every later one must
// pass these tests with them unchanged.

func fixture(t *testing.T, version, name string) []byte {
	data, err := os.ReadFile(filepath.Join("testdata", version, name))
	must(t, err)
	return data
}

// eachSource runs a test on a version's store, and on a new store that its backup is restored to.
func eachSource(t *testing.T, version string, declared accounts.Account, test func(*testing.T, *rig)) {
	for _, source := range []string{"store", "backup"} {
		t.Run(source, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "store.db")
			if source == "store" {
				must(t, os.WriteFile(path, fixture(t, version, "gatehouse.db"), 0o600))
			}
			r := openRig(t, path, newClock(), declared)
			defer r.Close()
			if source == "backup" {
				_, err := backup.Restore(t.Context(), bytes.NewReader(fixture(t, version, "backup.jsonl")), r.Registry, r.Store, true, r.Now())
				must(t, err)
			}
			test(t, r)
		})
	}
}

func TestVersion1Opens(t *testing.T) {
	var want struct {
		Declared accounts.Account
		Secret   string
		Live     map[string]access.Identity
		Dead     []string
	}
	must(t, json.Unmarshal(fixture(t, "v1", "expected.json"), &want))
	eachSource(t, "v1", want.Declared, func(t *testing.T, r *rig) {
		for token, identity := range want.Live {
			if session, err := r.Checker.Check(t.Context(), token, r.Now()); err != nil || session.Identity != identity {
				t.Errorf("%+v: %+v, %v", identity, session, err)
			}
		}
		if len(want.Live) != 3 || slices.ContainsFunc(want.Dead, r.works) {
			t.Error("a live token is missing, or a dead one works")
		}
		r.signIn(`corp\zoë`, "version one")
		_, err := r.SignIn.ClientCredentials(t.Context(), signin.Request{}, signin.Client{IDs: []string{"job"}, Secrets: []string{want.Secret}})
		must(t, err)
		if gone, err := r.Registry.Get(t.Context(), "gone"); err != nil || !gone.Disabled {
			t.Errorf("%+v, %v", gone, err)
		}
	})
}

type version2 struct {
	Declared accounts.Account
	Live     map[string]restrictions
	Dead     []string
	Pins     map[string]tokenstore.Pin
	// Revoked is when the tokens of job were.
	Revoked time.Time
}

type restrictions struct {
	access.Identity
	Audience, Backend   string
	Key, Allow, Expires string
	Narrowed            bool
}

func restrictionsOf(s *access.Session) restrictions {
	t := s.Token
	return restrictions{s.Identity, t.Audience, t.Backend, t.Name, fmt.Sprint(s.Allow), t.Expires.UTC().Format(time.RFC3339), t.Narrowed}
}

func TestVersion2Opens(t *testing.T) {
	var want version2
	must(t, json.Unmarshal(fixture(t, "v2", "expected.json"), &want))
	eachSource(t, "v2", want.Declared, func(t *testing.T, r *rig) {
		for token, restricted := range want.Live {
			if session, err := r.Checker.Check(t.Context(), token, r.Now()); err != nil || restrictionsOf(session) != restricted {
				t.Errorf("%+v: %+v, %v", restricted, session, err)
			}
		}
		if len(want.Live) != 5 || len(want.Pins) != 2 || slices.ContainsFunc(want.Dead, r.works) {
			t.Error("a live token or a pin is missing, or a dead token works")
		}
		for name, pin := range want.Pins {
			if holder, err := r.Registry.ByPin(t.Context(), pin); err != nil || holder.Name != name {
				t.Errorf("%+v: %+v, %v", pin, holder, err)
			}
		}
		if job, err := r.Registry.Get(t.Context(), "job"); err != nil || !job.Revoked.Equal(want.Revoked) {
			t.Errorf("%+v, %v", job, err)
		}
	})
}

func TestAStoreOfFormat1IsRefusedWhatItWouldLose(t *testing.T) {
	store, err := bolt.Open(filepath.Join(t.TempDir(), "store.db"))
	must(t, err)
	g := New(struct{ tokenstore.Store }{store}, "node", time.Now)
	defer g.Close()
	plain := Config{Accounts: accounts.NewConfig(nil)}
	must(t, g.Vet(&plain))
	needsFormat2, needsRates := plain, plain
	needsFormat2.NeedsFormat2, needsRates.NeedsRates = "audience", "rate_limit"
	for want, config := range map[string]Config{"audience: this store": needsFormat2, "rate_limit: this store": needsRates} {
		if err := g.Vet(&config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}

	r := newRig(t, technician("ann", "one"))
	narrowed, err := r.SignIn.Password(t.Context(), signin.Request{Narrowed: true}, "ann", "one")
	must(t, err)
	r.signIn("ann", "one")
	var file bytes.Buffer
	must(t, backup.Write(t.Context(), &file, r.Registry, r.Store, r.Now()))
	must(t, plain.Accounts.Declare(technician("ann", "one")))
	g.Registry.Configure(plain.Accounts)
	result, err := backup.Restore(t.Context(), &file, g.Registry, g.Store, true, r.Now())
	must(t, err)
	if _, err := g.Checker.Record(t.Context(), narrowed.Token); result.Tokens != 1 || !errors.Is(err, access.ErrInvalid) {
		t.Errorf("%+v, %v", result, err)
	}
}
