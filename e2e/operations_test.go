package e2e

import (
	"net/http"
	"regexp"
	"testing"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

// hasRow fails the test unless a line of a table matches the pattern.
func hasRow(t *testing.T, table, pattern string) {
	t.Helper()
	if !regexp.MustCompile("(?m)^" + pattern + " *$").MatchString(table) {
		t.Fatalf("no row matches %q:\n%s", pattern, table)
	}
}

func TestListsAnswerEverydayQuestions(t *testing.T) {
	t.Parallel()
	eachStore(t, func(t *testing.T, store string) {
		g := start(t, config{app: store + alice + bob})
		g.cli("account", "add", "job", "--application", "--role", "admin", "--role", "read", "--allow", "127.0.0.0/8,::1")
		admins := g.cli("account", "list", "--role", "admin")
		hasRow(t, admins, `job .* 127\.0\.0\.0/8,::1/128 +-`)
		hasRow(t, admins, `Alice .*`)
		lacks(t, admins, "bob")

		g.aliceToken()
		g.createKey("job", "soon", "--lifetime", "3d", "--role", "read", "--audience", "billing")
		g.createKey("job", "roleless", "--role", "")
		keys := g.cli("token", "list", "--keys")
		hasRow(t, keys, `.* soon +- +read +billing`)
		hasRow(t, keys, `.* roleless +- +\(none\) +-`)
		lacks(t, keys, "Alice")
		expiring := g.cli("token", "list", "--keys", "--expiring", "7d")
		contains(t, expiring, "soon")
		lacks(t, expiring, "roleless", "Alice")
		contains(t, g.cliFails("token", "list", "--expiring", "7"), "--expiring", "90d")

		lacks(t, g.cli("account", "show", "bob"), "locked out")
		testbed.Eventually(t, "bob is locked out", func() bool { return g.signIn("bob", "a guess").status == http.StatusTooManyRequests })
		hasRow(t, g.cli("account", "show", "bob"), `locked out +at 127\.0\.0\.1, until 20.*unlock.*`)
		g.cli("account", "unlock", "bob")
		lacks(t, g.cli("account", "show", "bob"), "locked out")
	})
}

func TestAKeyDoesNotExpireBySurprise(t *testing.T) {
	t.Parallel()
	eachStore(t, func(t *testing.T, store string) {
		g := start(t, config{app: store + alice})
		nightly := g.createKey("alice", "nightly", "--lifetime", "3d")
		lacks(t, g.cli("check"), "nightly")
		g.works(nightly.Token)
		contains(t, g.cli("check"), `API key "nightly" of Alice`, "token revoke "+nightly.ID)
		left := g.metric(`caddy_gatehouse_key_time_left_seconds{key_name="nightly",token_id="` + nightly.ID + `"}`)
		equal(t, left > 2*24*3600 && left <= 3*24*3600, true)

		brief := g.createKey("alice", "brief", "--lifetime", "3s")
		g.becomes(brief.Token, http.StatusUnauthorized)
		for range 20 {
			lacks(t, g.get("/x", brief.Token).is(http.StatusUnauthorized).body, "brief")
		}
		g.cli("token", "revoke", nightly.ID)
		g.dead(nightly.Token)
		g.audit("revocation", 1) // so all earlier records are logged
		records := g.audit("key_expired", 1)
		equal(t, len(records), 1)
		equal(t, []string{records[0].Account, records[0].ClientIP}, []string{"Alice", "127.0.0.1"})
		contains(t, g.process.Output(), `"token_id":"`+brief.ID+`","key_name":"brief"`)
	})
}
