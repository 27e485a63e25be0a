package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

type apiKey struct {
	ID, Token, Name, Account string
	Roles                    []string
	Expires                  *time.Time
	LastUsed                 *time.Time `json:"last_used"`
}

func (g *gateway) createKey(account, name string, flags ...string) apiKey {
	g.t.Helper()
	return decode[apiKey](g.t, g.cli(append([]string{"token", "create", "--json", "--account", account, "--name", name, "--lifetime", "never"}, flags...)...))
}

// eachStore runs a test with the setting of each store.
func eachStore(t *testing.T, test func(t *testing.T, store string)) {
	t.Run("bolt", func(t *testing.T) { test(t, "") })
	t.Run("redis", func(t *testing.T) { test(t, "store redis "+testbed.StartRedis(t, testbed.RedisOptions{}).URL()+"\n") })
}

func TestAPIKeys(t *testing.T) {
	eachStore(t, func(t *testing.T, store string) {
		g := start(t, config{app: store + app})
		g.cliWith("first password", "account", "add", "Ann", "--password-stdin", "--role", "a", "--role", "b")
		whole := g.createKey("ann", "whole")
		narrow := g.createKey("ann", "probe", "--role", "a", "--lifetime", "90d")
		none := g.createKey("ann", "none", "--role", "")
		equal(t, narrow, apiKey{digest(narrow.Token)[7:31], narrow.Token, "probe", "Ann", []string{"a"}, narrow.Expires, nil})
		equal(t, whole.Expires == nil && time.Until(*narrow.Expires).Round(time.Hour) == 90*24*time.Hour, true)
		equal(t, g.get("/x", narrow.Token).seen().identity(), map[string]string{"User": "Ann", "Type": "technician", "Method": "api_key", "Roles": "a"})
		contains(t, g.post("/api/token/introspect", "token="+narrow.Token, "Authorization", basic("my-app:"+appSecret)).body, `"roles":["a"],"scope":"role:a","name":"probe"`)

		g.stop()
		g.run()
		for _, key := range decode[[]apiKey](t, g.cli("token", "list", "--json")) {
			equal(t, key.LastUsed != nil, key.Name == "probe")
		}
		g.cli("account", "set", "ann", "--role", "b", "--role", "c")
		equal(t, []string{g.roles(whole.Token), g.roles(narrow.Token), g.roles(none.Token)}, []string{"b,c", "", ""})
		g.cli("token", "revoke", none.ID)
		g.dead(none.Token)

		g.cli("backup", g.path("backup"))
		contains(t, g.cliWith("second password", "account", "passwd", "ann", "--password-stdin"), `The API key "whole" of Ann no longer works`, `"probe"`)
		g.dead(whole.Token)
		later := g.createKey("ann", "later")
		contains(t, g.cli("restore", g.path("backup")), `"later" of Ann no longer works`, "whole of ann", "--tokens")
		g.dead(whole.Token, later.Token)
		lacks(t, g.cli("restore", g.path("backup"), "--tokens"), "API key")
		equal(t, []string{g.roles(whole.Token), g.roles(narrow.Token)}, []string{"b,c", ""})

		g.addApplication("job")
		hook := g.createKey("job", "hook")
		contains(t, g.cli("account", "rotate", "job", "--grace", "1h"), `"hook" of job stops working at`)
		g.works(hook.Token)
		contains(t, g.cli("account", "disable", "job"), `"hook" of job no longer works`)
		g.dead(hook.Token)
	})
}

func TestBadKeysAreRefusedByFlag(t *testing.T) {
	g := start(t, config{app: alice})
	for want, flags := range map[string][]string{
		"--lifetime": {"--lifetime", "90"}, "--name": {"--name", " "}, "--audience": {"--audience", ""}, "no account named": {"--account", "nobody"},
		`role "owner"`: {"--role", "owner"}, "control": {"--name", "\x1b[2J"},
	} {
		contains(t, g.cliFails(append([]string{"token", "create", "--account", "alice", "--name", "x", "--lifetime", "1d"}, flags...)...), want)
	}
	contains(t, g.cliFails("token", "create", "--account", "alice", "--name", "x"), "--lifetime needs a value")
	equal(t, g.cli("token", "list", "--json"), "[]\n")
}

func TestNarrowTokensAndAudiences(t *testing.T) {
	staging, p := fmt.Sprint("http://localhost:", testbed.Port(t)), startProvider(t)
	g := start(t, config{
		app: alice + app + p.block("corp", "enroll Support", "role Support read write"), directive: "assertion backend",
		after: block(staging, block("gatehouse", "audience staging"), "reverse_proxy BACKEND"),
	})
	signIn := passwordForm("alice", alicePassword)
	narrowed := g.post("/api/token", signIn+"&scope=openid+role:helpdesk")
	contains(t, narrowed.body, `"scope":"role:helpdesk"`)
	equal(t, g.verify(g.assertion(narrowed.token())).Roles, []string{"helpdesk"})
	equal(t, g.roles(g.post("/api/token", signIn+"&scope=role:").token()), "")
	equal(t, g.roles(g.post("/api/token", signIn+"&scope=openid").token()), "admin,helpdesk")
	equal(t, g.roles(g.post("/api/externalToken", "grant_type=client_credentials&scope=role:read", "Authorization", "bearer "+p.idToken("web")).token()), "read")
	contains(t, g.post("/api/token", signIn+"&scope=role:owner").fails(400, "invalid_scope"), "owner")
	g.post("/api/token", passwordForm("alice", "wrong")+"&scope=role:owner").fails(400, "invalid_grant")

	for _, token := range []string{g.post(staging+"/api/token", signIn).token(), g.createKey("alice", "probe", "--audience", "staging").Token} {
		g.get(staging+"/x", token).is(200)
		g.dead(token)
		caller := []string{"Authorization", basic("my-app:" + appSecret)}
		contains(t, g.post(staging+"/api/token/introspect", "token="+token, caller...).body, `"aud":"staging"`)
		equal(t, g.post("/api/token/introspect", "token="+token, caller...).body, `{"active":false}`)
	}
	g.get(staging+"/x", g.aliceToken()).is(401)
}

func TestAllow(t *testing.T) {
	eachStore(t, func(t *testing.T, store string) {
		fenced := block("technician bob", "password_hash "+hash(bobPassword), "allow 2001:db8::/32 ::ffff:192.0.2.1")
		g := start(t, config{global: behindProxy, app: store + fenced})
		equal(t, g.signIn("bob", bobPassword).is(400).body, g.signIn("bob", "wrong").body)
		equal(t, g.audit("sign_in_failed", 1)[0].Reason, "the address is not among those that the account allows")
		token := g.signIn("bob", bobPassword, from("192.0.2.1")...).token()
		g.get("/x", token, from("2001:db8:7::1")...).is(200)
		g.get("/x", token, from("192.0.2.1, 192.0.2.2")...).is(403)

		secret := decode[account](t, g.cli("account", "add", "job", "--application", "--allow", "127.0.0.0/8", "--json")).ClientSecret
		job := g.signInClient("job", secret).token()
		socket := g.openSocket(job)
		contains(t, g.cliWith("name;allow\njob;\"192.0.2.0/24, 198.51.100.1\"\n", "account", "import", "-"), "1 changed")
		socket.ends()
		g.get("/x", job).is(403)
		contains(t, g.cliWith("name,allow\njob,\n", "account", "import", "-"), "1 unchanged")
		contains(t, g.exec("name,allow\njob,192.0.2.300\n", "gatehouse", "account", "import", "-").stderr, "row 2, column allow")
		contains(t, g.cliFails("account", "set", "job", "--allow", "office"), "--allow", `"office"`)
		contains(t, g.cli("account", "show", "job"), "192.0.2.0/24 198.51.100.1/32")
		g.cli("account", "set", "job", "--allow", "")
		g.works(job)

		// With no proxy trusted, the header counts for nothing.
		g.reload(config{app: store + fenced})
		g.get("/x", token, from("192.0.2.1")...).is(403)
	})
}

func TestRateLimits(t *testing.T) {
	eachStore(t, func(t *testing.T, store string) {
		c := config{app: store + alice + bob, directive: "rate_limit /search 20 1h\nrate_limit /open 2 1h\npublic /open\ncors *"}
		both := []*gateway{start(t, c)}
		if store != "" {
			both = append(both, start(t, c))
		}
		g := both[0]
		tokens := []string{g.aliceToken(), g.aliceToken(), g.createKey("alice", "probe").Token}
		first := g.get("/search", tokens[0], "Origin", "https://page.example").is(200).header
		equal(t, []string{first.Get("RateLimit"), first.Get("RateLimit-Policy")}, []string{`"20-in-3600s";r=19;t=3600`, `"20-in-3600s";q=20;w=3600`})
		contains(t, first.Get("Access-Control-Expose-Headers"), "Ratelimit, Ratelimit-Policy")
		g.reload(c)
		equal(t, inParallel(60, func(i int) int { return both[i%len(both)].get("/SEARCH/", tokens[i%3]).status }), map[int]int{200: 19, 429: 41})
		refused := g.get("/search", tokens[0]).is(429)
		contains(t, refused.body, `"errorCode":429`)
		equal(t, decode[int](t, refused.header.Get("Retry-After")) > 3000, true)
		g.get("/search", g.bobToken()).is(200)
		g.works(tokens[0])
		equal(t, inParallel(5, func(int) int { return g.get("/open", "").status }), map[int]int{200: 2, 429: 3})
		counted := 0
		for _, each := range both {
			counted += int(each.metric(`caddy_gatehouse_requests_total{result="rate_limited"}`))
		}
		equal(t, counted, 41+1+3)
		lacks(t, g.process.Output(), "Too many", "rate_limited")
	})
}

func TestUnusedAccounts(t *testing.T) {
	g := start(t, config{app: alice + bob})
	unused := func(duration string) (names []string) {
		for _, a := range decode[[]account](t, g.cli("account", "list", "--json", "--unused", duration)) {
			names = append(names, a.Name)
		}
		return names
	}
	equal(t, unused("90d"), nil)
	testbed.Eventually(t, "both have been unused for a while", func() bool { return len(unused("10s")) == 2 })
	g.aliceToken()
	g.addApplication("new")
	equal(t, unused("10s"), []string{"bob"})
	contains(t, strings.Split(g.cli("account", "list"), "\n")[1], "Alice", time.Now().UTC().Format("2006-"))
	contains(t, g.cliFails("account", "list", "--unused", "90"), "--unused")
}
