package e2e

import (
	"bytes"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

const firstRelease = "1a4b0ca"

// A release is the path of an earlier binary.
type release string

func buildRelease(t *testing.T, commit string) release {
	archive := exec.Command(testbed.Need(t, "git"), "archive", commit)
	archive.Dir = ".."
	source, err := archive.Output()
	if err != nil {
		testbed.Skip(t, "git lacks the commit "+commit+"; fetch the whole history")
	}
	dir := t.TempDir()
	unpack := exec.Command(testbed.Need(t, "tar"), "-xf", "-")
	unpack.Stdin = bytes.NewReader(source)
	for _, cmd := range []*exec.Cmd{unpack, exec.Command("go", slices.Concat([]string{"build", "-o", "caddy"}, buildFlags, []string{"./cmd/caddy"})...)} {
		cmd.Dir = dir
		if output, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, output)
		}
	}
	return release(filepath.Join(dir, "caddy"))
}

// does has the gateways and commands that do starts use this release.
func (r release) does(t *testing.T, do func()) {
	defer t.Setenv(binaryVariable, os.Getenv(binaryVariable))
	t.Setenv(binaryVariable, string(r))
	do()
}

func TestUpgrade(t *testing.T) {
	first := buildRelease(t, firstRelease)
	for name, test := range map[string]func(*testing.T, release){
		"BoltStoreAndBackup": boltStoreAndBackupOpenWhole,
		"FailedStart":        aFailedStartLeavesTheFile,
		"GoingBack":          firstReleaseCannotManageAnApplicationWithoutASecret,
		"NewMeanings":        scopesAndColumnsGainAMeaning,
		"OrdinaryTokens":     releasesShareOrdinaryTokens,
		"RestrictedTokens":   firstReleaseRefusesRestrictedTokens,
		"RestrictedAccounts": firstReleaseCannotLiftAllow,
	} {
		t.Run(name, func(t *testing.T) { test(t, first) })
	}
}

func boltStoreAndBackupOpenWhole(t *testing.T, first release) {
	g := newGateway(t, config{app: alice + bob})
	var secret, revoked string
	var tokens []string
	first.does(t, func() {
		g.run()
		secret = g.addApplication("job")
		tokens, revoked = []string{g.aliceToken(), g.signInClient("job", secret).token()}, g.bobToken()
		g.cli("token", "revoke", "--account", "bob")
		g.cli("backup", "first.jsonl")
		g.kill()
	})
	g.run()
	contains(t, g.process.Output(), "migrated the store", `"from_format":1`, `"to_format":2`)
	restored := start(t, g.config)
	restored.cli("restore", g.path("first.jsonl"), "--tokens")
	for _, g := range []*gateway{g, restored} {
		g.works(append(tokens, g.signInClient("job", secret).token())...)
		g.dead(revoked)
	}
	g.stop()

	migrated := readFile(t, g.storeFile())
	first.does(t, func() {
		process := testbed.Start(t, g.command("run", "--config", "Caddyfile"))
		testbed.Eventually(t, "the first release gives up", process.Exited)
		contains(t, process.Output(), "a newer Gatehouse wrote it")
		equal(t, readFile(t, g.storeFile()) == migrated, true)

		// The way back.
		must(t, os.Rename(g.storeFile(), g.path("migrated.db")))
		g.run()
		g.cli("restore", "first.jsonl", "--tokens")
		g.works(tokens...)
	})
}

func aFailedStartLeavesTheFile(t *testing.T, previous release) {
	g := newGateway(t, config{app: alice})
	var token string
	previous.does(t, func() {
		g.run()
		token = g.aliceToken()
		g.stop()
	})
	before := readFile(t, g.storeFile())

	// Caddy starts its apps in a random order, so one try may fail before the store is opened.
	busy, err := net.Listen("tcp", testbed.Address(g.port))
	must(t, err)
	for range 8 {
		process := testbed.Start(t, g.command("run", "--config", "Caddyfile"))
		testbed.Eventually(t, "the start fails", process.Exited)
		contains(t, process.Output(), "address already in use")
		lacks(t, process.Output(), "migrated")
	}
	must(t, busy.Close())
	equal(t, readFile(t, g.storeFile()) == before, true)
	previous.does(t, func() {
		g.run()
		g.works(token)
	})
}

// A mixed is a gateway of each release on one Redis, with a stored application.
type mixed struct {
	old, upgraded *gateway
	first         release
	secret        string
}

func startMixed(t *testing.T, first release) mixed {
	m := mixed{first: first}
	c := config{global: behindProxy, app: "store redis " + testbed.StartRedis(t, testbed.RedisOptions{}).URL() + "\n" + alice}
	first.does(t, func() {
		m.old = start(t, c)
		m.secret = decode[account](t, m.old.cli("account", "add", "job", "--application", "--role", "a", "--role", "b", "--json")).ClientSecret
	})
	m.upgraded = start(t, c)
	return m
}

func (m mixed) oldCLI(args ...string) (output string) {
	m.old.t.Helper()
	m.first.does(m.old.t, func() { output = m.old.cli(args...) })
	return output
}

func (m mixed) oldCLIFails(args ...string) {
	m.old.t.Helper()
	m.first.does(m.old.t, func() { m.old.cliFails(args...) })
}

func (m mixed) jobToken(g *gateway) string {
	g.t.Helper()
	return g.signInClient("job", m.secret).token()
}

func releasesShareOrdinaryTokens(t *testing.T, first release) {
	m := startMixed(t, first)
	for _, turn := range []struct {
		here, there *gateway
		cli         func(...string) string
	}{{m.upgraded, m.old, m.upgraded.cli}, {m.old, m.upgraded, m.oldCLI}, {m.upgraded, m.old, m.upgraded.cli}} {
		single, jobs, alices := m.jobToken(turn.here), m.jobToken(turn.here), turn.here.aliceToken()
		turn.there.works(single, jobs, alices)
		turn.here.signOut(single).is(http.StatusOK)
		turn.there.becomes(single, http.StatusUnauthorized)
		turn.cli("token", "revoke", "--account", "job")
		turn.there.becomes(jobs, http.StatusUnauthorized)
		turn.there.works(alices)
		turn.cli("token", "revoke", "--all")
		turn.there.becomes(alices, http.StatusUnauthorized)
	}
}

func firstReleaseRefusesRestrictedTokens(t *testing.T, first release) {
	m := startMixed(t, first)
	ordinary := m.jobToken(m.old)
	key := func(flags ...string) string {
		args := append([]string{"token", "create", "--account", "job", "--json"}, flags...)
		return decode[struct{ Token string }](t, m.upgraded.cli(args...)).Token
	}
	restricted := []string{
		key("--name", "whole", "--lifetime", "never"),
		key("--name", "part", "--lifetime", "90d", "--role", "a"),
		m.upgraded.post("/api/token", clientForm("job", m.secret)+"&scope=role:a").token(),
	}
	m.upgraded.works(restricted...)
	m.old.dead(restricted...)

	contains(t, m.oldCLI("token", "list"), "job")
	contains(t, m.oldCLI("backup", "first.jsonl"), "1 accounts and 1 tokens")
	m.oldCLI("restore", "first.jsonl", "--tokens")
	m.oldCLI("account", "set", "job", "--role", "a", "--role", "c")
	m.old.works(ordinary)
	m.old.dead(restricted...)
	testbed.Eventually(t, "the new role is heard of", func() bool { return m.upgraded.roles(restricted[0]) == "a,c" })
	for _, narrowed := range restricted[1:] {
		equal(t, m.upgraded.roles(narrowed), "a")
	}

	m.oldCLI("token", "revoke", "--account", "job")
	for _, token := range restricted {
		m.upgraded.becomes(token, http.StatusUnauthorized)
	}
}

func firstReleaseCannotLiftAllow(t *testing.T, first release) {
	m := startMixed(t, first)
	token := m.jobToken(m.old)
	m.old.works(token)
	m.oldCLI("backup", "before.jsonl")
	m.upgraded.cli("account", "set", "job", "--allow", "127.0.0.0/8", "--allow", "::1")
	m.old.becomes(token, http.StatusUnauthorized)
	stillRestricted := func() {
		t.Helper()
		token = m.jobToken(m.upgraded)
		m.upgraded.works(token)
		m.upgraded.get("/x", token, "X-Forwarded-For", "192.0.2.1").is(http.StatusForbidden)
		m.old.becomes(token, http.StatusUnauthorized)
		equal(t, decode[map[string]string](t, m.old.signInClient("job", m.secret).body)["error"], "invalid_client")
	}
	stillRestricted()

	m.oldCLI("backup", "after.jsonl")
	for _, args := range [][]string{{"account", "enable", "job"}, {"account", "set", "job", "--role", "c"}, {"account", "rotate", "job"}, {"restore", "after.jsonl"}} {
		m.oldCLIFails(args...)
		stillRestricted()
	}
	for _, args := range [][]string{{"token", "revoke", "--account", "job"}, {"token", "revoke", "--all"}} {
		m.oldCLI(args...)
		m.upgraded.becomes(token, http.StatusUnauthorized)
		stillRestricted()
	}

	contains(t, m.upgraded.cliFails("restore", m.old.path("after.jsonl")), "nothing was restored")

	// A backup from before the restriction does not lift it on an upgraded gateway.
	m.oldCLI("restore", "before.jsonl")
	m.upgraded.becomes(token, http.StatusUnauthorized)
	m.upgraded.cli("account", "enable", "job")
	stillRestricted()
}

// This is why the steps for going back give such an application a secret first.
func firstReleaseCannotManageAnApplicationWithoutASecret(t *testing.T, first release) {
	m := startMixed(t, first)
	m.upgraded.cli("account", "add", "deploy", "--application", "--no-secret")
	m.oldCLIFails("account", "disable", "deploy")
	m.oldCLI("backup", "without.jsonl")
	m.oldCLIFails("restore", "without.jsonl")

	m.upgraded.cli("account", "rotate", "deploy")
	m.oldCLI("account", "disable", "deploy")
	m.oldCLI("backup", "with.jsonl")
	m.oldCLI("restore", "with.jsonl")
}

// These are the differences that the upgrade steps list for every store.
func scopesAndColumnsGainAMeaning(t *testing.T, first release) {
	m := startMixed(t, first)
	lackedRole := clientForm("job", m.secret) + "&scope=role:x"
	equal(t, m.old.roles(m.old.post("/api/token", lackedRole).token()), "a,b")
	m.upgraded.post("/api/token", lackedRole).fails(http.StatusBadRequest, "invalid_scope")

	file := writeFile(t, m.old.path("people.csv"), "name,Allowed\nann,yes\n")
	m.oldCLI("account", "import", file, "--dry-run")
	contains(t, m.upgraded.cliFails("account", "import", file, "--dry-run"), "Allowed")

	c := m.old.config
	c.site = "@export query export=1\n" + block("gatehouse", "require /admin/* admin", "require @export admin") + "reverse_proxy BACKEND"
	token := m.jobToken(m.old)
	for g, status := range map[*gateway]int{m.old: http.StatusOK, m.upgraded: http.StatusForbidden} {
		g.reload(c)
		g.get("/x?EXPORT=1", token).is(status)
		g.get("/x", token, "X-Forwarded-Uri", "/admin/x").is(status)
	}
}
