package redis

import (
	"cmp"
	"fmt"
	"net"
	"slices"
	"strconv"
)

// A sentinelReport is the master according to one sentinel. Each failover has a
// higher epoch than those before it.
type sentinelReport struct {
	master string
	epoch  int64
}

// askSentinels needs half of the sentinels to answer: with fewer, the rest may
// have chosen another master.
func (d *discovery) askSentinels() (topology, error) {
	name := d.sentinel
	reports, err := poll(d, d.addresses, func(c *conn, _ string) (sentinelReport, error) {
		// The first reply keeps the old address until a failover is complete.
		results, err := c.probe([]string{"SENTINEL", "MASTER", name}, []string{"SENTINEL", "GET-MASTER-ADDR-BY-NAME", name})
		if err != nil {
			return sentinelReport{}, fmt.Errorf("asking for the master %q: %w", name, err)
		}
		state, _ := results[0].AsStrMap()
		address, _ := results[1].AsStrSlice()
		epoch, err := strconv.ParseInt(state["config-epoch"], 10, 64)
		if err != nil || len(address) != 2 {
			return sentinelReport{}, fmt.Errorf("it names no master for %q", name)
		}
		return sentinelReport{net.JoinHostPort(address[0], address[1]), epoch}, nil
	})
	if needed := quorum(d.addresses); len(reports) < needed {
		return topology{}, fmt.Errorf("%w; %d of %d sentinels must answer: check them, the URLs and the name in sentinel",
			err, needed, len(d.addresses))
	}
	latest := slices.MaxFunc(reports, func(a, b sentinelReport) int {
		return cmp.Or(cmp.Compare(a.epoch, b.epoch), cmp.Compare(a.master, b.master))
	})
	return topology{masters: []string{latest.master}}, nil
}
