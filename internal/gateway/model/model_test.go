// Package model tests the gateway's features in combination. It generates histories of sign-ins
// by every method and of every administrative action, keeps a plain model of who should have
// access, and after each step holds the real gateway to these invariants:
//
//  1. A credential that was killed never works again.
//  2. One that was not killed goes on working.
//  3. Nobody gets another person's account.
//  4. A credential works only where it was meant to: at its directives, from its account's
//     addresses, and with its own roles.
//  5. An open stream ends whenever its next request would be refused, and not otherwise.
//
// The tables to extend are signIns (methods_test.go), actions (actions_test.go), and carriers and
// directives (requests_test.go). oracle_test.go is the model, and world_test.go the real gateway.
// For a longer search, run it with -rapid.checks=5000 -rapid.seed=N.
package model

import (
	"flag"
	"hash/crc32"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/testbed"
	"github.com/gatehouse/gatehouse/internal/testbed/rig"
	_ "github.com/gatehouse/gatehouse/internal/testbed/seeded"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/tokenstore/bolt"
	"github.com/gatehouse/gatehouse/tokenstore/redis"
)

func TestOnBolt(t *testing.T) {
	dir := t.TempDir()
	explore(t, 100, true, func(name string) (tokenstore.Store, error) { return bolt.Open(filepath.Join(dir, name)) })
}

func TestOnRedis(t *testing.T) {
	server := testbed.StartRedis(t, testbed.RedisOptions{})
	// A busy machine can make Redis seem down for long enough to end streams, as it should.
	explore(t, 20, false, func(name string) (tokenstore.Store, error) {
		return redis.Open(redis.Config{URLs: []string{server.URL()}, Prefix: name})
	})
}

// explore runs histories on new stores. open returns the store of a name, which may exist already.
func explore(t *testing.T, histories int, streamsLast bool, open func(name string) (tokenstore.Store, error)) {
	setDefaultChecks(t, histories)
	outside := newOutside(t, open)
	outside.streamsLast = streamsLast
	steps := maps.Clone(signIns)
	maps.Copy(steps, actions)
	names := slices.Sorted(maps.Keys(steps))
	rapid.Check(t, func(t *rapid.T) {
		w := newWorld(t, outside)
		defer w.stop()
		t.Repeat(map[string]func(*rapid.T){
			"step": func(t *rapid.T) {
				// rapid favours small numbers, and so the first names. Scrambling gives each its share.
				scrambled := crc32.ChecksumIEEE(rapid.SliceOfN(rapid.Byte(), 4, 4).Draw(t, "step"))
				name := names[scrambled%uint32(len(names))]
				t.Log(name)
				w.during(t).pass(2 * time.Second)
				steps[name](w)
			},
			"": func(t *rapid.T) { w.during(t).checkInvariants() },
		})
	})
	if t.Failed() {
		return
	}
	// A model that refused everything, or killed nothing, would pass too.
	t.Logf("checks: %v", outside.seen)
	for _, outcome := range []string{"works", "stays dead", "is refused elsewhere", "stream ends", "stream lasts"} {
		if outside.seen[outcome] == 0 {
			t.Errorf("no history had the outcome %q", outcome)
		}
	}
}

// setDefaultChecks sets the number of histories and their length, unless the command line has.
func setDefaultChecks(t *testing.T, histories int) {
	for name, value := range map[string]int{"rapid.checks": histories, "rapid.steps": 40} {
		setting := flag.Lookup(name)
		if setting.Value.String() == setting.DefValue {
			rig.Must(t, setting.Value.Set(strconv.Itoa(value)))
			t.Cleanup(func() { rig.Must(t, setting.Value.Set(setting.DefValue)) })
		}
	}
}

func (w *world) checkInvariants() {
	for _, c := range w.credentials {
		if c.unused {
			continue
		}
		// Each is tried where it should work, and in one more place, which changes each time.
		w.turn++
		home := place{c.directive, office}
		works := w.checkRequest(c, home)
		w.checkStream(c, works)
		if works {
			w.checkRequest(c, place{directives[w.turn%len(directives)], addresses[w.turn/len(directives)%len(addresses)]})
		}
	}
	w.openStreams()
	w.checkTokenList()
	w.forgetOldest()
}

// forgetOldest keeps a long history quick, by checking only the latest of its dead credentials.
func (w *world) forgetOldest() {
	const kept = 6
	dead := w.credentialsThat(func(c *credential) bool { return !w.isLive(c) })
	forgotten := dead[:max(0, len(dead)-kept)]
	w.credentials = w.credentialsThat(func(c *credential) bool { return !slices.Contains(forgotten, c) })
}

// checkRequest holds one request to the first four invariants, and reports whether it got through.
func (w *world) checkRequest(c *credential, at place) bool {
	owner, want := w.expect(c, at)
	got := w.request(c, at)
	switch {
	case want == refused && got.admitted && c.killed != "":
		w.t.Fatalf("invariant 1: %v works at %v, although it was killed by %s", c, at, c.killed)
	case got.admitted && (owner == nil || got.account != owner.name):
		w.t.Fatalf("invariant 3: %v opens the account %q", c, got.account)
	case want == refused && got.admitted:
		w.t.Fatalf("invariant 4: %v works at %v", c, at)
	case want == admitted && !got.admitted:
		w.t.Fatalf("invariant 2: %v is refused at %v: %s", c, at, got.reply)
	case got.admitted && got.roles != c.roles:
		w.t.Fatalf("invariant 4: %v has the roles %q", c, got.roles)
	case want == admitted:
		w.seen["works"]++
	case c.killed != "":
		w.seen["stays dead"]++
	case want == refused && at.directive != c.directive:
		w.seen["is refused elsewhere"]++
	}
	if got.admitted && c.kind == accessToken {
		w.noteUse(c, owner)
	}
	return got.admitted
}

// checkStream holds a credential's stream to the fifth invariant.
func (w *world) checkStream(c *credential, nextRequestWorks bool) {
	if c.stream == nil {
		return
	}
	if !nextRequestWorks {
		if !c.stream.endsSoon() {
			w.t.Fatalf("invariant 5: the stream of %v goes on, although its next request is refused", c)
		}
		w.seen["stream ends"]++
		c.stream = nil
		return
	}
	owner, want := w.expect(c, place{c.directive, office})
	undisturbed := want == admitted && owner.losses == c.stream.ownersLosses
	if undisturbed && w.streamsLast && c.stream.hasEnded() {
		w.t.Fatalf("invariant 5: the stream of %v has ended for no reason", c)
	}
	if !undisturbed {
		c.stream.hangUp() // it may or may not end, so a new one takes its place
		c.stream = nil
		return
	}
	w.seen["stream lasts"]++
}

// checkTokenList sees that `token list` shows the stored tokens that work, and no other.
func (w *world) checkTokenList() {
	listed := string(w.admin("GET", "/gatehouse/tokens", nil))
	for _, c := range w.credentials {
		if c.kind != storedToken || c.uncertain {
			continue
		}
		id, _ := access.IDOf(c.text)
		if strings.Contains(listed, id.String()) != w.isLive(c) {
			w.t.Fatalf("the token list is wrong about %v, whose being live is %t", c, w.isLive(c))
		}
	}
}
