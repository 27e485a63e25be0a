package e2e

import (
	"net/http"
	"testing"
)

// secondRelease is the first that has format 2.
const secondRelease = "d6c3dad"

func TestUpgradeFromFormat2(t *testing.T) {
	second := buildRelease(t, secondRelease)
	for name, test := range map[string]func(*testing.T, release){
		"BoltStoreBothWays": boltStoreServesBothReleases,
		"FailedStart":       aFailedStartLeavesTheFile,
		"OrdinaryTokens":    releasesShareOrdinaryTokens,
		"KeysAndAccounts":   releasesShareKeysAndAccounts,
	} {
		t.Run(name, func(t *testing.T) { test(t, second) })
	}
}

func boltStoreServesBothReleases(t *testing.T, second release) {
	g := newGateway(t, config{global: behindProxy, app: alice + bob})
	var oldKey, newKey, laterKey apiKey
	var token, revoked string
	second.does(t, func() {
		g.run()
		g.cli("account", "add", "job", "--application", "--role", "a", "--role", "b", "--allow", "127.0.0.0/8")
		oldKey, token, revoked = g.createKey("job", "old", "--role", "a"), g.aliceToken(), g.bobToken()
		g.cli("token", "revoke", "--account", "bob")
		g.cli("backup", "second.jsonl")
		g.kill()
	})
	allIsAsItWas := func(g *gateway) {
		t.Helper()
		g.works(token)
		g.dead(revoked)
		equal(t, g.roles(oldKey.Token), "a")
		g.get("/x", oldKey.Token, "X-Forwarded-For", "192.0.2.1").is(http.StatusForbidden)
	}

	g.run()
	allIsAsItWas(g)
	lacks(t, g.process.Output(), "migrated")
	restored := start(t, g.config)
	restored.cli("restore", g.path("second.jsonl"), "--tokens")
	allIsAsItWas(restored)
	newKey = g.createKey("job", "new")
	g.stop()

	second.does(t, func() {
		g.run()
		allIsAsItWas(g)
		g.works(newKey.Token)
		g.cli("token", "revoke", newKey.ID)
		laterKey = g.createKey("job", "later")
		g.stop()
	})
	g.run()
	listed := g.cli("token", "list", "--account", "job")
	contains(t, listed, oldKey.ID, laterKey.ID)
	lacks(t, listed, newKey.ID)
}

// The second release keeps neither the index of API keys nor the records of changes.
func releasesShareKeysAndAccounts(t *testing.T, second release) {
	m := startMixed(t, second)
	var used, idle apiKey
	second.does(t, func() {
		used, idle = m.old.createKey("job", "used", "--lifetime", "3d"), m.old.createKey("job", "idle", "--lifetime", "3d")
	})
	m.old.works(m.upgraded.createKey("job", "new", "--role", "a").Token)
	m.upgraded.works(used.Token)
	contains(t, m.upgraded.cli("check"), `API key "used" of job`)
	contains(t, m.upgraded.cli("token", "list", "--account", "job"), used.ID, idle.ID)
	contains(t, m.upgraded.cli("token", "list", "--keys", "--expiring", "7d"), used.ID, idle.ID)

	m.oldCLI("account", "add", "ann", "--email", "ann@example.com")
	writeFile(t, m.upgraded.path("people.csv"), "name,email\nother,ANN@example.com\n")
	contains(t, m.upgraded.cliFails("account", "import", "people.csv"), `taken by the account "ann"`)

	for range 20 {
		m.upgraded.signIn("alice", "a guess")
	}
	contains(t, m.upgraded.cli("account", "show", "alice"), "locked out")
	m.oldCLI("account", "unlock", "alice")
	lacks(t, m.upgraded.cli("account", "show", "alice"), "locked out")

	contains(t, m.upgraded.cli("account", "disable", "job"), `"used"`, `"idle"`, `"new"`)
	m.old.becomes(used.Token, http.StatusUnauthorized)
}
