package redis

import (
	"crypto/x509"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/testbed"
	"github.com/gatehouse/gatehouse/tokenstore"
)

func TestAnnouncedAddressesAreVerifiedAsTheURLsHost(t *testing.T) {
	t.Parallel()
	// The certificate is for localhost and 127.0.0.1.
	node := testbed.StartRedisCluster(t, testbed.RedisOptions{TLS: true, Config: []string{
		"bind 127.0.0.1 127.0.0.2", "cluster-announce-ip 127.0.0.2",
	}}).Masters[0]
	announced := strings.Replace(node.Address, "127.0.0.1", "127.0.0.2", 1)
	g := connected(t, Config{URLs: []string{strings.Replace(node.URL(), "127.0.0.1", "localhost", 1)}, Roots: node.Roots})
	equal(t, g.view.Load().serves(announced), true)
	must(t, second(g.Check(t.Context())))

	for _, c := range []struct {
		options dialOptions
		want    string
	}{
		{dialOptions{tls: true, roots: node.Roots, hosts: []string{"other.example"}}, "a host name that the certificate has"},
		{dialOptions{tls: true, roots: node.Roots, hosts: []string{"localhost", "127.0.0.2"}}, "a host name that the certificate has"},
		{dialOptions{tls: true, roots: x509.NewCertPool(), hosts: []string{"localhost"}}, "set ca"},
	} {
		says(t, second(c.options.dial(t.Context(), announced, nil)), c.want)
	}
	// A certificate for the announced address does too.
	must(t, second(dialOptions{tls: true, roots: node.Roots, hosts: []string{"other.example"}}.dial(t.Context(), node.Address, nil)))
}

func TestFirstSlotOfANewMasterIsFollowed(t *testing.T) {
	t.Parallel()
	cluster := testbed.StartRedisCluster(t, testbed.RedisOptions{})
	config, ctx := Config{URLs: cluster.URLs()}, t.Context()
	a, b, idle := connected(t, config), connected(t, config), connected(t, config)
	token, added := a.issue(), cluster.AddMaster()
	must(t, a.commit([]tokenstore.Account{{Name: "alice"}}))
	finishTokens := cluster.MoveSlotTo(a.keys.token(token.ID()), added)
	b.holds(token)
	must(t, second(b.Check(ctx)))
	must(t, a.DeleteToken(ctx, token.ID()))
	b.awaitChange(tokenstore.Change{Token: token.ID()})
	b.lacks(token)
	finishTokens()
	idle.awaitMaster(added)
	for _, g := range []*gateway{a, b, idle} {
		equal(t, g.view.Load().writableAt, time.Time{}) // nobody was deposed, so no write is held
	}

	// A gateway can start while the format's own slot is on its options.
	added = cluster.AddMaster()
	cluster.MoveSlotTo(a.keys.index(), added)
	must(t, second(connected(t, config).Account(ctx, "alice")))
}

func TestImportingNodesAreForgotten(t *testing.T) {
	var g importingNodes
	now := time.Now()
	found := topology{masters: []string{"m"}, ranges: []slotRange{{0, slotCount - 1, "m"}}}
	g.add("a", now)
	g.add("b", now.Add(time.Second))
	equal(t, g.addTo(found, &view{}, now).masters, []string{"a", "b", "m"})
	equal(t, g.addTo(found, &view{}, now.Add(importingNodeTTL+time.Millisecond)).masters, []string{"b", "m"})
	ended := (&Store{ctx: t.Context()}).connect("no port", nil)
	equal(t, g.addTo(found, &view{topology: topology{masters: []string{"b"}}, links: []*link{ended}}, now).masters, []string{"m"})
}

func (g *gateway) awaitUnpromotable(n int) {
	g.t.Helper()
	testbed.Eventually(g.t, "the unpromotable replicas are known", func() bool {
		found := 0
		for _, l := range g.view.Load().links {
			found += len(l.replicas.current().ignored)
		}
		return found == n
	})
}

func TestWritesDoNotNeedAReplicaThatIsNeverPromoted(t *testing.T) {
	t.Parallel()
	master := testbed.StartRedis(t, testbed.RedisOptions{})
	unpromotable := startReplica(t, master, "replica-priority 0")
	g := connected(t, at(master))
	g.awaitUnpromotable(1)
	unpromotable.Kill()
	g.issue()

	unpromotable.Restart()
	unpromotable.AwaitMaster(master)
	promotable := startReplica(t, master)
	testbed.Eventually(t, "the promotable replica is needed", func() bool {
		d := g.view.Load().links[0].replicas.current()
		return d.needed == 1 && len(d.ignored) == 1
	})
	g.issue()
	promotable.Freeze()
	fails(t, g.Issue(t.Context(), newToken(), roomy), errUnreplicated) // the other replica does not count
	promotable.Thaw()
	unpromotable.Freeze()
	g.issue()
	unpromotable.Thaw()
	unpromotable.Do("CONFIG", "SET", "replica-priority", "1")
	g.awaitUnpromotable(0)
	unpromotable.Do("CONFIG", "SET", "replica-priority", "0")
	g.awaitUnpromotable(1)
	unpromotable.Kill()
	g.issue()
}

func TestAClusterHasItsOwnWayToBarAReplica(t *testing.T) {
	t.Parallel()
	cluster := testbed.StartRedisCluster(t, testbed.RedisOptions{Config: []string{"replica-priority 0", documentedUser(t)}})
	barred := cluster.AddReplica(cluster.Masters[0])
	cluster.AddReplica(cluster.Masters[1])
	barred.Do("CONFIG", "SET", "cluster-replica-no-failover", "yes")
	g := connected(t, asDocumentedUser(cluster.URLs()...))
	g.awaitUnpromotable(1)
	equal(t, g.view.Load().link(cluster.Masters[1].Address).replicas.current().needed, 1)
	barred.Kill()
	must(t, second(g.Check(t.Context())))
}

func TestWhichReplicasHaveAWrite(t *testing.T) {
	d := requirement{needed: 1, ignored: []replica{{address: "unpromotable"}}}
	for _, c := range []struct {
		reached                  int
		promotable, unpromotable int64
		want                     int
	}{{0, 9, 9, 0}, {1, 8, 9, 0}, {1, 9, 8, 1}, {1, 9, 9, 1}, {2, 8, 9, 1}} {
		equal(t, d.confirmedBy(c.reached, []replica{{address: "promotable", offset: c.promotable}, {address: "unpromotable", offset: c.unpromotable}}), c.want)
	}
}

func TestDisabledCommandsAreNotBlamedOnTheACL(t *testing.T) {
	t.Parallel()
	for line, want := range map[string]string{
		`rename-command CLIENT ""`:                         "CLIENT TRACKING, by which",
		`rename-command EVAL ""`:                           "the command EVAL is unknown",
		`rename-command HDEL ""`:                           "a command that a script calls is unknown",
		"user default on nopass ~* +@all -client|tracking": "the ACL rule",
		"user default on nopass ~* +@all -hdel":            "the ACL rule",
	} {
		t.Run(line, func(t *testing.T) {
			g := openGateway(t, at(testbed.StartRedis(t, testbed.RedisOptions{Config: []string{line}})))
			err := g.commit([]tokenstore.Account{{Name: "alice"}})
			says(t, err, want)
			equal(t, strings.Contains(err.Error(), "ACL"), strings.Contains(want, "ACL"))
			equal(t, strings.Contains(err.Error(), "alice"), false)
		})
	}
}
