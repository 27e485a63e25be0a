package e2e

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

func TestTokensOutliveTheProcess(t *testing.T) {
	t.Parallel()
	g := start(t, config{app: alice + app})
	tokens := []string{g.aliceToken()}

	var passed, refused atomic.Int64
	underLoad(4, func() {
		// Caddy may close a connection that it has just accepted. That is no check.
		if r, err := g.try("GET", "/x", "", "Authorization", "bearer "+tokens[0]); err == nil && r.status == http.StatusOK {
			passed.Add(1)
		} else if err == nil {
			refused.Add(1)
		}
	}, func() {
		for range 8 {
			equal(t, g.exec("", "reload", "--force").code, 0)
			g.awaitHandover()
		}
	})
	if refused.Load() > 0 || passed.Load() == 0 {
		t.Fatalf("%d checks passed and %d failed", passed.Load(), refused.Load())
	}

	g.client.CloseIdleConnections()
	for _, end := range []func(){g.stop, g.kill} {
		tokens = append(tokens, g.appToken())
		end()
		g.run()
		g.works(tokens...)
	}
}

func TestAFileServesOneProcess(t *testing.T) {
	t.Parallel()
	g := start(t, config{app: alice})
	token := g.aliceToken()
	equal(t, g.exec("", "validate").code, 0)

	second := newGateway(t, config{app: "store bolt " + g.storeFile()}).exec("", "run")
	equal(t, second.code, 1)
	contains(t, second.stderr, g.storeFile(), "another process is using it")
	g.works(token)
}

func TestCaddyfileChangesKillTokensForGood(t *testing.T) {
	t.Run("bolt", func(t *testing.T) { changesKillTokens(t, alice) })
	t.Run("redis", func(t *testing.T) {
		changesKillTokens(t, alice+"store redis "+testbed.StartRedis(t, testbed.RedisOptions{}).URL()+"\n")
	})
}

func changesKillTokens(t *testing.T, rest string) {
	changes := map[string]string{
		"disabled":     strings.Replace(bob, "}", "disabled\n}", 1),
		"removed":      "",
		"new password": block("technician bob", "password_hash "+hash("another")),
	}
	g := start(t, config{app: rest + bob})
	bystander := g.aliceToken()
	restart := func(app string) {
		g.kill()
		g.write(config{app: app})
		g.run()
	}
	for name, changed := range changes {
		for _, apply := range []func(string){g.reloadApp, restart} {
			t.Log(name)
			token := g.bobToken()
			g.works(token)
			apply(rest + changed)
			g.dead(token)
			equal(t, g.audit("revocation", 1)[0], record{Event: "revocation", Account: "bob", Method: "config", Action: "reload", Reason: "the config no longer has this credential"})
			apply(rest + bob)
			g.dead(token)
		}
	}
	g.works(bystander)

	g.reloadApp(strings.Replace(rest, "helpdesk admin", "helpdesk", 1))
	equal(t, g.roles(bystander), "helpdesk")
}

func TestTokensDieWithTheirSecret(t *testing.T) {
	t.Parallel()
	with := func(hashes ...string) string { return block("application a", "secret_hash "+strings.Join(hashes, " ")) }
	g := start(t, config{app: with(digest("old"))})
	old := g.signInClient("a", "old").token()
	g.reloadApp(with(hash("new"), digest("old")))
	current := g.signInClient("a", "new").token()
	g.works(old, current, g.signInClient("a", "old").token())
	g.reloadApp(with(hash("new")))
	g.reloadApp(with(hash("new"), digest("old")))
	g.dead(old)
	g.works(current)
}

func TestAFailedLoadChangesNothing(t *testing.T) {
	t.Parallel()
	g := start(t, config{app: alice + bob})
	token := g.bobToken()
	g.cli("account", "add", "stored", "--email", "taken@example.com")
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer taken.Close()
	portInUse := config{app: alice, after: block(fmt.Sprintf("http://:%d", taken.Addr().(*net.TCPAddr).Port), "respond hello")}

	// Apps start in a random order, so ours has started in some of these.
	for range 8 {
		contains(t, g.tryReload(portInUse), "address already in use")
	}
	contains(t, g.tryReload(config{app: block("technician x", "password_hash {env.NOT_SET}")}), "technician x", "{env.NOT_SET} is empty")
	contains(t, g.tryReload(config{app: block("technician x", "email TAKEN@example.com")}), "taken@example.com", "defined in the store")
	contains(t, g.tryReload(config{app: "store bolt " + g.path("Caddyfile")}), "not a Gatehouse store")
	g.works(token, g.bobToken())
	contains(t, g.cli("account", "list"), "bob")

	g.kill()
	g.write(portInUse)
	for range 4 {
		equal(t, g.exec("", "run").code, 1)
	}
	g.write(config{app: alice + bob})
	g.run()
	g.works(token)
}

func TestJSONConfigAndPlaceholders(t *testing.T) {
	t.Parallel()
	g := newGateway(t, config{})
	writeFile(t, g.path("hash.txt"), "\ufeff"+hash(bobPassword)+"\r\n")
	writeFile(t, g.path("caddy.json"), fmt.Sprintf(`{"apps": {
		"gatehouse": {
			"store": {"module": "bolt", "file": "{env.STORE}"},
			"token_lifetime": "1h",
			"technicians": [{"name": "bob", "password_hash": "{file.hash.txt}", "roles": ["r"]}]
		},
		"http": {"servers": {"s": {"listen": [%q], "routes": [{"handle": [
			{"handler": "gatehouse", "public": [{"path": ["/open"]}], "require": [{"match": {"method": ["DELETE"]}, "roles": ["admin"]}]},
			{"handler": "reverse_proxy", "upstreams": [{"dial": %q}]}
		]}]}}}
	}}`, testbed.Address(g.port), g.backend.address))
	contains(t, g.exec("", "validate", "--config", "caddy.json").stderr, "{env.STORE} is empty")
	g.env = []string{"STORE=elsewhere.db"}
	g.launch("serving initial configuration", "run", "--config", "caddy.json")
	token := g.bobToken()
	equal(t, g.roles(token), "r")
	g.get("/open", "").is(200)
	g.do("DELETE", "/x", "", "Authorization", "bearer "+token).is(403)
	_, err := os.Stat(g.path("elsewhere.db"))
	must(t, err)
}

func TestUnsafeServersAreWarnedOf(t *testing.T) {
	t.Parallel()
	const warning = "in plain HTTP"
	g := newGateway(t, config{})
	for site, warns := range map[string]bool{
		"http://example.test {\ngatehouse\n}":                 true,
		":8080 {\ngatehouse\n}":                               true,
		":8080 {\nbind 127.0.0.1\ngatehouse\n}":               false,
		"example.test {\ntls internal\ngatehouse\n}":          false,
		"http://example.test {\nrespond no-gatehouse-here\n}": false,
	} {
		// Validating opens no port.
		writeFile(t, g.path("Caddyfile"), site)
		r := g.exec("", "validate")
		if r.code != 0 || strings.Contains(r.stderr, warning) != warns {
			t.Errorf("%s\n%+v", site, r)
		}
	}
	for global, warns := range map[string]bool{behindProxy: false, strings.Replace(behindProxy, "trusted_proxies_strict", "", 1): true} {
		g.write(config{global: global})
		equal(t, strings.Contains(g.exec("", "validate").stderr, "add trusted_proxies_strict"), warns)
	}
}

func TestAProxyThatNoSampleFindsIsWarnedOfAtItsFirstRequest(t *testing.T) {
	t.Parallel()
	const warning = "add trusted_proxies_strict"
	g := start(t, config{global: block("servers", "trusted_proxies static 127.7.7.7")})
	g.dead("")
	lacks(t, g.process.Output(), warning)
	g.curl(nil, "--interface", "127.7.7.7", "http://"+testbed.Address(g.port)).is(401)
	g.awaitLog(warning)
}
