package e2e

import (
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

// becomes waits for what another gateway did to be heard of.
func (g *gateway) becomes(token string, status int) {
	g.t.Helper()
	testbed.Eventually(g.t, "the gateway has heard of it", func() bool { return g.get("/x", token).status == status })
}

func TestGatewaysShareOneTruth(t *testing.T) {
	cluster := testbed.StartRedisCluster(t, testbed.RedisOptions{TLS: true, Password: "redis-password"})
	kdc := testbed.StartKDC(t)
	c := config{
		global: "storage file_system " + t.TempDir(), directive: "assertion backend\naccept token windows",
		app: block("store redis "+strings.Join(cluster.URLs(), " "), "password redis-password", "ca "+cluster.Masters[0].CAFile, "prefix test") +
			bob + block("technician ali", `login EX\alice`) + block("domain EX", "realm example.test", "keytab "+kdc.Keytab),
	}
	a, b := start(t, c), start(t, c)
	contains(t, a.cli("check"), "warning", "persist")

	secret := a.addApplication("job")
	token, bobs := b.signInClient("job", secret).token(), a.bobToken()
	a.works(token)
	b.works(bobs)
	b.verify(a.assertion(token))
	b.cli("key", "rotate")
	a.verify(b.assertion(token))

	misses := b.metric("caddy_gatehouse_cache_misses_total")
	b.works(bobs, token, bobs)
	equal(t, b.metric("caddy_gatehouse_cache_misses_total"), misses)

	socket := b.openSocket(bobs)
	a.signOut(bobs).is(200)
	a.dead(bobs)
	socket.ends()
	b.dead(bobs)
	a.cli("account", "disable", "job")
	b.becomes(token, http.StatusUnauthorized)

	both := []*gateway{a, b}
	client := testbed.StartGSSClient(t, kdc.Kinit(t, "alice"), testbed.GSSNegotiate)
	ticket := negotiate(client.Begin(t))
	equal(t, inParallel(10, func(i int) int { return both[i%2].get("/x", "", "Authorization", ticket).status }), map[int]int{200: 1, 401: 9})
	equal(t, inParallel(30, func(i int) int { return both[i%2].signIn("bob", "wrong").status }), map[int]int{400: 10, 429: 20})
	equal(t, inParallel(30, func(i int) int { return both[i%2].signIn("nobody", "wrong").status }), map[int]int{400: 10, 429: 20})
	a.cli("account", "unlock", "bob")
	b.bobToken()
	lacks(t, a.process.Output(), "redis-password")
}

func TestRollingDeploy(t *testing.T) {
	store := "store redis " + testbed.StartRedis(t, testbed.RedisOptions{}).URL() + "\n"
	before, after := store+alice+bob, store+alice+app
	a, b := start(t, config{app: before}), start(t, config{app: before})
	unchanged, removed := a.aliceToken(), a.bobToken()

	b.reloadApp(after)
	added := b.appToken()
	a.becomes(removed, http.StatusUnauthorized)
	// The old config goes on serving, and neither reloading nor restarting it undoes the new.
	straggler := a.bobToken()
	a.reloadApp(before)
	a.stop()
	a.run()
	b.reloadApp(after)
	a.works(unchanged, straggler)
	b.works(unchanged, added)
	b.dead(straggler)

	a.stop()
	a.write(config{app: after})
	a.run()
	a.works(unchanged, added)
	a.reloadApp(before)
	a.dead(removed, straggler)
}

func TestMovingBetweenStores(t *testing.T) {
	onRedis := "store redis " + testbed.StartRedis(t, testbed.RedisOptions{}).URL() + "\n"
	g := start(t, config{app: alice})
	secret := g.addApplication("job")
	var tokens []string
	for _, store := range []string{onRedis, "store bolt second.db\n"} {
		tokens = append(tokens, g.aliceToken(), g.signInClient("job", secret).token())
		g.cli("backup", "move.jsonl")
		next := start(t, config{app: store + alice})
		next.cli("restore", g.path("move.jsonl"), "--tokens")
		next.works(tokens...)
		g = next
	}
}

func TestRedisDownAtStart(t *testing.T) {
	redis := testbed.StartRedis(t, testbed.RedisOptions{})
	redis.Kill()
	g := start(t, config{app: "store redis " + redis.URL() + "\n" + alice, site: block("handle /other", "respond fine") + block("handle", "gatehouse", "reverse_proxy BACKEND")})
	equal(t, g.get("/other", "").body, "fine")
	g.signIn("alice", alicePassword).fails(503, "temporarily_unavailable")
	g.get("/x", "gh1_"+strings.Repeat("a", 43)).is(503)
	contains(t, g.cliFails("check"), "fault", "store")
	redis.Restart()
	testbed.Eventually(t, "Redis is found", func() bool { return g.signIn("alice", alicePassword).status == http.StatusOK })
}

// Under load, one of three gateways is killed, the master fails over, and Redis is
// frozen. Throughout, no gateway admits a revoked token or answers a live one
// with 401, and afterwards all that was acknowledged stands.
func TestThreeGatewaysThroughFaults(t *testing.T) {
	redis := testbed.StartRedisSentinel(t, testbed.RedisOptions{})
	c := config{app: block("store redis "+strings.Join(redis.URLs(), " "), "sentinel "+redis.Name) + app}
	gateways := []*gateway{start(t, c), start(t, c), start(t, c)}
	live, revoked := gateways[0].appToken(), gateways[0].appToken()
	gateways[1].works(revoked)
	gateways[0].signOut(revoked).is(200)
	gateways[1].becomes(revoked, http.StatusUnauthorized)

	var (
		l                                     ledger
		turn, wronglyAdmitted, wronglyRefused atomic.Int64
	)
	underLoad(6, func() {
		g := gateways[turn.Add(1)%3]
		l.churn(g)
		if r, _ := g.try("GET", "/x", "", "Authorization", "bearer "+revoked); r.status == http.StatusOK {
			wronglyAdmitted.Add(1)
		}
		if r, _ := g.try("GET", "/x", "", "Authorization", "bearer "+live); r.status == http.StatusUnauthorized {
			wronglyRefused.Add(1)
		}
	}, func() {
		l.awaitProgress(t)
		gateways[2].kill()
		l.awaitProgress(t)
		gateways[2].run()

		redis.Master.Kill()
		redis.AwaitFailover()
		redis.Replica.Restart()
		redis.Replica.AwaitMaster(redis.Master)
		l.awaitProgress(t)

		gateways[0].becomes(live, http.StatusOK)
		socket := gateways[0].openSocket(live)
		frozen := append([]*testbed.Redis{redis.Master, redis.Replica}, redis.Sentinels...)
		for _, server := range frozen {
			server.Freeze()
		}
		for _, g := range gateways {
			g.becomes(live, http.StatusServiceUnavailable)
		}
		socket.ends()
		for _, server := range frozen {
			server.Thaw()
		}
		l.awaitProgress(t)
	})
	equal(t, [2]int64{wronglyAdmitted.Load(), wronglyRefused.Load()}, [2]int64{})
	for _, g := range gateways {
		for tokens, want := range map[*[]string]int{&l.live: http.StatusOK, &l.revoked: http.StatusUnauthorized} {
			for _, token := range *tokens {
				var r reply
				testbed.Eventually(t, "the gateway can decide", func() bool { r = g.get("/x", token); return r.status != http.StatusServiceUnavailable })
				r.is(want)
			}
		}
	}
	t.Logf("%d tokens and %d revocations were acknowledged, and all stand", len(l.live), len(l.revoked))
}
