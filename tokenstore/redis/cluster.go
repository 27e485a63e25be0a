package redis

import (
	"cmp"
	"errors"
	"net"
	"slices"

	"github.com/redis/rueidis"
)

// A nodeReport is the cluster as one node describes it. It is the zero value for a
// server that is not in a cluster.
type nodeReport struct {
	topology
	nodes []string
}

// askNodes returns the topology that most of the cluster's nodes report. If no
// known node answers, it starts again from the configured URLs.
func (d *discovery) askNodes() (topology, error) {
	reports, _ := poll(d, d.nodes, askNode) // if all fail, the URLs' error is the one to show
	if len(reports) == 0 {
		seeds, err := poll(d, d.addresses, askNode)
		if len(seeds) == 0 {
			return topology{}, err
		}
		nodes := mostCommon(seeds).nodes
		switch {
		case nodes == nil && len(d.addresses) > 1:
			return topology{}, errors.New("redis: the URLs are not of a Redis Cluster; name one server, or set sentinel if they are sentinels")
		case nodes == nil:
			d.single = true
			d.closePeersExcept(nil)
			return topology{masters: d.addresses}, nil
		case d.servers.database != 0:
			return topology{}, errors.New("redis: a Redis Cluster has only database 0; take the number off the URL, and set prefix instead")
		}
		reports, err = poll(d, nodes, askNode)
		if len(reports) == 0 {
			return topology{}, err
		}
	}
	agreed := mostCommon(reports)
	d.nodes = agreed.nodes
	if d.nodes == nil {
		return topology{}, errors.New("redis: the servers are no longer a Redis Cluster; restore the cluster, or restart Gatehouse with the URL of a single server")
	}
	return agreed.topology, nil
}

// mostCommon returns the report whose topology most reports share.
func mostCommon(reports []nodeReport) nodeReport {
	votes := func(c nodeReport) (n int) {
		for _, other := range reports {
			if c.equal(other.topology) {
				n++
			}
		}
		return n
	}
	return slices.MaxFunc(reports, func(a, b nodeReport) int { return cmp.Compare(votes(a), votes(b)) })
}

func askNode(c *conn, address string) (nodeReport, error) {
	results, err := c.probe([]string{"INFO", "cluster"})
	if err != nil || infoFields(results[0])["cluster_enabled"] != "1" {
		return nodeReport{}, err
	}
	results, err = c.probe([]string{"CLUSTER", "SLOTS"})
	if err != nil {
		return nodeReport{}, err
	}
	entries, _ := results[0].ToArray()
	if len(entries) == 0 {
		return nodeReport{}, errors.New("it serves no slots; finish creating the cluster")
	}
	var found nodeReport
	for _, entry := range entries {
		// The first and last slot, the master, then its replicas.
		fields, _ := entry.ToArray()
		if len(fields) < 3 {
			return nodeReport{}, errors.New("its reply to CLUSTER SLOTS is malformed")
		}
		first, _ := fields[0].AsInt64()
		last, _ := fields[1].AsInt64()
		master := nodeAddress(fields[2], address)
		found.ranges = append(found.ranges, slotRange{int(first), int(last), master})
		found.masters = append(found.masters, master)
		for _, node := range fields[2:] {
			found.nodes = append(found.nodes, nodeAddress(node, address))
		}
	}
	slices.SortFunc(found.ranges, func(a, b slotRange) int { return a.first - b.first })
	found.masters = distinct(found.masters)
	found.nodes = distinct(found.nodes)
	return found, nil
}

func nodeAddress(node rueidis.RedisMessage, reporter string) string {
	fields, _ := node.ToArray()
	if len(fields) < 2 {
		return ""
	}
	host, _ := fields[0].ToString()
	port, _ := fields[1].AsInt64()
	return joinAddress(host, formatInt(port), reporter)
}

// joinAddress builds an address that the node at reporter named. An empty host
// stands for the reporter's own.
func joinAddress(host, port, reporter string) string {
	if host == "" {
		host, _, _ = net.SplitHostPort(reporter)
	}
	return net.JoinHostPort(host, port)
}

// distinct sorts texts in place and drops repeats.
func distinct(texts []string) []string {
	slices.Sort(texts)
	return slices.Compact(texts)
}
