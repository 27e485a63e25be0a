package e2e

import (
	"strings"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

var forAPI = payload{"aud": "api", "scope": "read"}

// notAccepted checks that a token gets 401, and the audit log the reason.
func (g *gateway) notAccepted(token, reason string) {
	g.t.Helper()
	g.refusedFor(reason, func() { g.dead(token) })
}

// This provider gives both kinds of token the same audience.
func TestAcceptSSO(t *testing.T) {
	t.Parallel()
	p := startProvider(t)
	tess := block("technician tess", "email test-user@zitadel.ch", "roles base")
	g := start(t, config{app: tess + bob + p.block("corp", "resource web", "role Support helpdesk"), directive: "accept token sso"})
	token := p.accessToken("web")
	equal(t, inParallel(8, func(int) int { return g.get("/x", token).status }), map[int]int{200: 8})
	seen := g.get("/x", token)
	equal(t, seen.seen().identity(), map[string]string{"User": "tess", "Type": "technician", "Method": "sso_token", "Email": "test-user@zitadel.ch", "Roles": "base,helpdesk"})
	lacks(t, seen.body, token)
	g.notAccepted(p.idToken("web"), "but an ID token")
	g.notAccepted(p.accessToken("desktop"), "its audience")
	g.notExchanged(token, "but an access token")
	equal(t, len(g.audit("sign_in", 1)), 1)
	g.works(g.bobToken(), g.exchange(p.idToken("web")).token())

	p.down.Store(true)
	g.reloadApp(tess + p.block("corp", "resource web"))
	equal(t, g.roles(token), "base")
	events := g.openEvents(token)
	g.reloadApp(tess + p.block("corp", "resource desktop"))
	events.breaks()
	g.dead(token)

	g.reload(config{app: tess + p.block("corp", "resource web")})
	g.dead(token)
	lacks(t, g.process.Output(), strings.Split(token, ".")[2])
}

func TestTakingAccessAwayReachesProvidersTokens(t *testing.T) {
	t.Parallel()
	i := startIssuer(t, "", "public")
	sso := i.block("resource api")
	g := start(t, config{app: annByEmail + sso, directive: "accept sso"})
	g.cli("account", "add", "bo", "--email", "bo@example.com")
	ann, bo := payload{}, payload{"sub": "2", "email": "bo@example.com"}
	fresh := func(who payload) (token string) {
		testbed.Eventually(t, "a new token works", func() bool {
			token = i.sign(forAPI, who)
			return g.get("/x", token).status == 200
		})
		return token
	}
	for _, c := range []struct {
		who      payload
		takeAway func()
	}{
		{ann, func() { g.cli("token", "revoke", "--account", "ann") }},
		{bo, func() { g.cli("account", "disable", "bo"); g.cli("account", "enable", "bo") }},
		{ann, func() {
			g.reloadApp(block("technician ann", "email ann@example.com", "disabled") + sso)
			g.reloadApp(annByEmail + sso)
		}},
		{bo, func() { g.cli("account", "unpin", "bo") }},
	} {
		used, unused := fresh(c.who), i.sign(forAPI, c.who)
		events := g.openEvents(used)
		c.takeAway()
		g.notAccepted(used, "issued before")
		g.notAccepted(unused, "issued before")
		events.breaks()
	}
	// The earlier holder's tokens did not pin the account again.
	fresh(payload{"sub": "3", "email": "bo@example.com"})

	old, ofAFastClock := fresh(ann), i.sign(forAPI, payload{"iat": time.Now().Unix() + 8})
	g.works(ofAFastClock)
	g.cli("token", "revoke", "--account", "ann")
	g.dead(ofAFastClock, ofAFastClock)
	g.kill()
	g.run()
	g.dead(old, ofAFastClock)

	fresh(ann)
	var brief string
	var events stream
	beforeExpiry(t, func(lifetime time.Duration) (err error) {
		brief = i.sign(forAPI, payload{"exp": time.Now().Add(lifetime).Unix()})
		events, err = g.tryStream("/events", brief)
		return err
	})
	events.breaks()
	g.notAccepted(brief, "expired")
}

func TestForgedProvidersTokens(t *testing.T) {
	i := startIssuer(t, "", "public")
	forger := startIssuer(t, i.name, "public")
	g := start(t, config{app: annByEmail + i.block("resource api"), directive: "accept sso"})
	g.works(i.sign(forAPI))
	g.notAccepted(i.sign(forAPI, payload{"iss": "https://sts.windows.net/tenant/", "aud": "https://graph.microsoft.com"}), "Microsoft Graph")
	g.refusedFor("account unpin", func() { g.get("/x", i.sign(forAPI, payload{"sub": "2"})).is(403) })

	const workers, each = 16, 50
	started := time.Now()
	equal(t, inParallel(workers, func(int) int {
		for range each {
			if status := g.get("/x", forger.sign(forAPI)).status; status != 401 {
				return status
			}
		}
		return g.get("/x", i.sign(forAPI)).status
	}), map[int]int{200: workers})
	seconds := int(time.Since(started).Seconds())
	if fetches, records := int(i.requests.Load()), len(g.audit("sign_in_failed", 1)); fetches > 4+seconds || records > 305+seconds {
		t.Errorf("%d fetches and %d records in %d seconds", fetches, records, seconds)
	}
}
