package redis

import (
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/redis/rueidis"
)

// A replica is unpromotable if no failover can pick it, so writes need not wait for
// it. Under Sentinel that is replica-priority 0. A cluster ignores that setting, and
// has cluster-replica-no-failover instead. A replica that cannot be asked counts as
// promotable.

// A promotionCheck finds out which replicas of one master are unpromotable, which
// the master's INFO does not say.
type promotionCheck struct {
	busy      sync.Mutex
	discovery discovery
	// forbidden is set once CLUSTER NODES has been refused.
	forbidden bool
}

// findUnpromotable updates the link's list of unpromotable replicas, given the
// master's INFO. It runs on its own goroutine, so that a silent replica cannot
// delay the heartbeat.
func (l *link) findUnpromotable(info map[string]string, cluster bool) {
	check := &l.promotion
	if !check.busy.TryLock() {
		return
	}
	defer check.busy.Unlock()

	previous := l.replicas.knownUnpromotable()
	unpromotable := map[string]bool{}
	for _, r := range onlineReplicas(info) {
		unpromotable[r.address] = previous[r.address]
	}
	addresses := slices.Collect(maps.Keys(unpromotable))
	switch {
	case !cluster:
		answers, _ := poll(&check.discovery, addresses, func(c *conn, address string) (replica, error) {
			return askReplica(c, address, info["master_replid"])
		})
		for _, r := range answers {
			unpromotable[r.address] = r.unpromotable
		}
	case len(addresses) > 0 && !check.forbidden:
		nodes, err := l.lanes[plain].send(l.ctx, []string{"CLUSTER", "NODES"})[0].ToString()
		_, check.forbidden = rueidis.IsRedisErr(err)
		for _, address := range addresses {
			unpromotable[address] = neverFailsOver(nodes, address)
		}
	}
	l.replicas.unpromotable.Store(&unpromotable)
}

// askReplica reads the priority of a replica outside a cluster.
func askReplica(c *conn, address, replicationID string) (replica, error) {
	results, err := c.probe([]string{"INFO", "replication"})
	if err != nil {
		return replica{}, err
	}
	info := infoFields(results[0])
	// The address is as the master sees it. From the gateway it may lead to another server.
	sameMaster := info["master_replid"] == replicationID
	return replica{address: address, unpromotable: sameMaster && info["slave_priority"] == "0"}, nil
}

// neverFailsOver reads CLUSTER NODES, whose lines begin: ID, ip:port@bus, flags.
func neverFailsOver(nodes, address string) bool {
	listed := strings.NewReplacer("[", "", "]", "").Replace(address) + "@"
	for line := range strings.Lines(nodes) {
		if fields := strings.Fields(line); len(fields) > 2 && strings.HasPrefix(fields[1], listed) {
			return slices.Contains(strings.Split(fields[2], ","), "nofailover")
		}
	}
	return false
}
