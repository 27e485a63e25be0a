package testbed

import (
	"slices"
	"strconv"
	"strings"
	"testing"
)

// RedisCluster is a Redis Cluster of three masters.
type RedisCluster struct {
	Masters []*Redis

	site    redisSite
	busPort string // of the first node, which later ones meet
}

// StartRedisCluster starts three masters, with a third of the slots each, and
// waits until they serve.
func StartRedisCluster(t testing.TB, options RedisOptions) *RedisCluster {
	t.Helper()
	const masters, slots = 3, 16384
	c := &RedisCluster{site: newRedisSite(t, options)}
	for i := range masters {
		node := c.join()
		node.Do("CLUSTER", "ADDSLOTSRANGE", strconv.Itoa(i*slots/masters), strconv.Itoa((i+1)*slots/masters-1))
		c.Masters = append(c.Masters, node)
	}
	for _, node := range c.Masters {
		Eventually(t, "the cluster serves", func() bool { return node.says("cluster_state:ok", "CLUSTER", "INFO") })
	}
	return c
}

func (c *RedisCluster) join() *Redis {
	c.site.t.Helper()
	busPort := strconv.Itoa(Port(c.site.t))
	node := c.site.server("cluster-enabled yes", "cluster-port "+busPort,
		"cluster-node-timeout 2000", "repl-ping-replica-period 1", "cluster-allow-replica-migration no")
	if len(c.Masters) == 0 {
		c.busPort = busPort
	} else {
		node.Do("CLUSTER", "MEET", "127.0.0.1", c.Masters[0].port, c.busPort)
	}
	return node
}

// URLs returns those of the masters.
func (c *RedisCluster) URLs() []string { return redisURLs(c.Masters) }

// AddMaster adds a master without slots. It is not put in Masters.
func (c *RedisCluster) AddMaster() *Redis {
	c.site.t.Helper()
	added := c.join()
	id := added.clusterID()
	for _, node := range c.Masters {
		Eventually(c.site.t, "the masters know the new one", func() bool { return node.says(id, "CLUSTER", "NODES") })
	}
	Eventually(c.site.t, "the new master serves", func() bool { return added.says("cluster_state:ok", "CLUSTER", "INFO") })
	return added
}

// AddReplica gives a master a replica, which takes over by itself once the
// master has been killed or frozen for two seconds. Call it before any failover.
func (c *RedisCluster) AddReplica(master *Redis) *Redis {
	c.site.t.Helper()
	replica := c.join()
	id := master.clusterID()
	Eventually(c.site.t, "the new node knows its master", func() bool {
		return replica.Try("CLUSTER", "REPLICATE", id).Error() == nil
	})
	replica.AwaitMaster(master)
	for _, node := range c.Masters {
		Eventually(c.site.t, "the masters know the replica", func() bool { return node.says("slave "+id, "CLUSTER", "NODES") })
	}
	return replica
}

// AwaitFailover waits until replica serves in place of master, and puts it in
// Masters.
func (c *RedisCluster) AwaitFailover(master, replica *Redis) {
	c.site.t.Helper()
	c.Masters[slices.Index(c.Masters, master)] = replica
	Eventually(c.site.t, "the replica is master", func() bool { return replica.Info("role") == "master" })
	for _, node := range c.Masters {
		Eventually(c.site.t, "the cluster serves", func() bool { return node.says("cluster_state:ok", "CLUSTER", "INFO") })
	}
}

// Owner returns the master that holds a key, or nil.
func (c *RedisCluster) Owner(key string) *Redis {
	for _, node := range c.Masters {
		if exists, _ := node.Try("EXISTS", key).AsBool(); exists {
			return node
		}
	}
	return nil
}

// MoveSlot moves the keys of a key's slot to another master. Until finish is
// called the slot stays in migration, so that clients are redirected by ASK.
func (c *RedisCluster) MoveSlot(key string) (finish func()) {
	c.site.t.Helper()
	owner := slices.Index(c.Masters, c.Owner(key))
	return c.MoveSlotTo(key, c.Masters[(owner+1)%len(c.Masters)])
}

// MoveSlotTo is MoveSlot to a given master.
func (c *RedisCluster) MoveSlotTo(key string, to *Redis) (finish func()) {
	c.site.t.Helper()
	from := c.Owner(key)
	number, _ := from.Do("CLUSTER", "KEYSLOT", key).AsInt64()
	slot := strconv.FormatInt(number, 10)
	to.Do("CLUSTER", "SETSLOT", slot, "IMPORTING", from.clusterID())
	from.Do("CLUSTER", "SETSLOT", slot, "MIGRATING", to.clusterID())
	keys, _ := from.Do("CLUSTER", "GETKEYSINSLOT", slot, "100000").AsStrSlice()
	migrate := []string{"MIGRATE", "127.0.0.1", to.port, "", "0", "5000"}
	if to.password != "" {
		migrate = append(migrate, "AUTH", to.password)
	}
	from.Do(slices.Concat(migrate, []string{"KEYS"}, keys)...)
	return func() {
		for _, node := range append([]*Redis{to, from}, c.Masters...) {
			node.Do("CLUSTER", "SETSLOT", slot, "NODE", to.clusterID())
		}
	}
}

func (r *Redis) clusterID() string {
	r.t.Helper()
	id, _ := r.Do("CLUSTER", "MYID").ToString()
	return id
}

func (r *Redis) says(text string, command ...string) bool {
	reply, _ := r.Try(command...).ToString()
	return strings.Contains(reply, text)
}
