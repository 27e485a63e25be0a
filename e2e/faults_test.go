package e2e

import (
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"go.etcd.io/bbolt"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

// A ledger holds what the gateway has acknowledged.
type ledger struct {
	mu            sync.Mutex
	live, revoked []string
}

// churn gets a token, and revokes every other one. A token whose revocation is
// not acknowledged may be in either state, and is left out.
func (l *ledger) churn(g *gateway) {
	r, err := g.try("POST", "/api/token", clientForm("my-app", appSecret), "Content-Type", formType)
	if err != nil || r.status != http.StatusOK {
		time.Sleep(time.Millisecond)
		return
	}
	token, list := r.token(), &l.live
	if token[10]%2 == 0 {
		_, _ = g.try("GET", "/x", "", "Authorization", "bearer "+token) // so that it is cached
		r, err = g.try("POST", "/api/token/revoke", "token="+token, "Content-Type", formType)
		if err != nil || r.status != http.StatusOK {
			return
		}
		list = &l.revoked
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	*list = append(*list, token)
}

func (l *ledger) counts() (live, revoked int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.live), len(l.revoked)
}

// awaitProgress returns once both a token and a revocation were added.
func (l *ledger) awaitProgress(t *testing.T) {
	live, revoked := l.counts()
	testbed.Eventually(t, "tokens are issued and revoked", func() bool {
		nowLive, nowRevoked := l.counts()
		return nowLive > live && nowRevoked > revoked
	})
}

// After kill -9 at any moment: no acknowledged token is lost, no acknowledged
// revocation is undone, and bbolt's check passes.
func TestKilledAtRandomMoments(t *testing.T) {
	kills := 100
	if os.Getenv("CI") == "true" {
		kills = 15
	}
	g, random := start(t, config{app: app}), rand.New(rand.NewPCG(1, 2))
	var l ledger
	for range kills {
		underLoad(8, func() { l.churn(g) }, func() {
			l.awaitProgress(t)
			time.Sleep(time.Duration(random.Int64N(int64(100 * time.Millisecond))))
			g.kill()
		})
		db, err := bbolt.Open(g.storeFile(), 0, &bbolt.Options{ReadOnly: true})
		must(t, err)
		must(t, db.View(func(tx *bbolt.Tx) error { return <-tx.Check() }))
		must(t, db.Close())
		g.run()
	}
	g.works(l.live...)
	g.dead(l.revoked...)
	t.Logf("%d kills, %d tokens kept, %d revocations kept", kills, len(l.live), len(l.revoked))
}

func TestFullDisk(t *testing.T) {
	disk := t.TempDir()
	if output, err := exec.Command(testbed.Need(t, "mount"), "-t", "tmpfs", "-o", "size=1m", "tmpfs", disk).CombinedOutput(); err != nil {
		testbed.Skip(t, "a small disk takes root to mount: "+string(output))
	}
	t.Cleanup(func() { must(t, exec.Command("umount", disk).Run()) })
	settings := "store bolt " + disk + "/gatehouse.db\n" + app
	g := start(t, config{app: settings + bob})
	bobs := g.bobToken()
	if os.WriteFile(disk+"/filler", make([]byte, 2<<20), 0o600) == nil {
		t.Fatal("the disk is not full")
	}

	// The file has free pages of its own, which have to be used up first.
	var tokens []string
	r := g.signInClient("my-app", appSecret)
	for ; r.status == http.StatusOK && len(tokens) < 5000; r = g.signInClient("my-app", appSecret) {
		tokens = append(tokens, r.token())
	}
	r.fails(503, "temporarily_unavailable")
	g.works(append(tokens, bobs)...)
	// A revocation either is stored or says that it is not.
	r = g.signOut(bobs)
	if r.status == http.StatusOK {
		g.dead(bobs)
	} else {
		contains(t, r.fails(503, "temporarily_unavailable"), "could not be stored")
		g.works(bobs)
	}
	g.awaitLog("no space left")

	// Taking an account out of the Caddyfile holds even now, and permanently.
	g.reloadApp(settings)
	g.reloadApp(settings + bob)
	g.dead(bobs)

	must(t, os.Remove(disk+"/filler"))
	g.works(g.appToken(), g.bobToken())
	g.kill()
	g.run()
	g.works(tokens...)
	g.dead(bobs)
}

func TestDamagedStoreIsRefused(t *testing.T) {
	t.Parallel()
	g := start(t, config{app: alice})
	g.aliceToken()
	g.stop()
	good := readFile(t, g.storeFile())
	for _, bad := range []string{good[:9000], strings.ReplaceAll(good, "alice", "alicf"), "my notes"} {
		writeFile(t, g.storeFile(), bad)
		r := g.exec("", "run")
		equal(t, r.code, 1)
		contains(t, r.stderr, "cannot open the store "+g.storeFile(), "away")
		lacks(t, r.stderr, "panic")
		equal(t, readFile(t, g.storeFile()) == bad, true)
	}
}

func TestReloadsLeakNothing(t *testing.T) {
	directory, p := testbed.StartSlapd(t), startProvider(t)
	idToken := p.idToken("web")
	g := start(t, config{
		app: app + slapdDomain(directory, "enroll staff") + p.block("corp", "enroll Support"),
		// Caddy's proxy leaves an old config's idle connections open until they time out.
		site: block("gatehouse", "assertion backend") + block("reverse_proxy BACKEND", block("transport http", "keepalive off")),
	})
	use := func() {
		g.works(g.appToken(), g.signIn(`CORP\alice`, "alice-pw").token(), g.exchange(idToken).token())
	}
	use()
	goroutines, descriptors := g.metric("go_goroutines"), g.metric("process_open_fds")
	for i := range 200 {
		g.reload(g.config)
		// A POST is never retried, so this fails if the first connection is dropped.
		g.appToken()
		if i%10 == 0 {
			use()
		}
	}
	testbed.Eventually(t, "goroutines and descriptors are back where they were", func() bool {
		return g.metric("go_goroutines") <= goroutines+5 && g.metric("process_open_fds") <= descriptors+5
	})
}
