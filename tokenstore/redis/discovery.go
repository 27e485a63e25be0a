package redis

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"
)

// stragglerWait is how long a poll waits for more answers once it has enough.
const stragglerWait = 100 * time.Millisecond

// A topology says which servers are masters, and of what.
type topology struct {
	// masters holds their addresses, sorted.
	masters []string
	// ranges is sorted, and nil outside a cluster.
	ranges []slotRange
}

type slotRange struct {
	first, last int
	master      string
}

func (l topology) equal(other topology) bool {
	return slices.Equal(l.masters, other.masters) && slices.Equal(l.ranges, other.ranges)
}

// serves reports whether an address is a master that owns keys. A node that is only
// importing its first slot does not.
func (l topology) serves(address string) bool {
	if l.ranges == nil {
		return slices.Contains(l.masters, address)
	}
	return slices.ContainsFunc(l.ranges, func(r slotRange) bool { return r.master == address })
}

// masterOf returns the address that serves a key, or "" if none does.
func (l topology) masterOf(key string) string {
	if l.ranges == nil {
		return l.masters[0]
	}
	slot := slotOf(key)
	i, _ := slices.BinarySearchFunc(l.ranges, slot, func(r slotRange, slot int) int { return r.last - slot })
	if i == len(l.ranges) || l.ranges[i].first > slot {
		return ""
	}
	return l.ranges[i].master
}

// A discovery finds the masters. It asks many servers, because a master that was
// replaced may be the last to know.
type discovery struct {
	settings
	ctx   context.Context
	peers map[string]*peer
	// single is set once the one URL has proved to be no cluster.
	single bool
	// nodes are the cluster's masters and replicas, as last heard.
	nodes []string
}

// A peer is a server that discovery asks, and the connection to it.
type peer struct {
	busy   sync.Mutex
	conn   *conn
	ctx    context.Context
	cancel context.CancelFunc
}

func (d *discovery) findMasters() (topology, error) {
	switch {
	case d.sentinel != "":
		return d.askSentinels()
	case d.single:
		return topology{masters: d.addresses}, nil
	}
	return d.askNodes()
}

// poll asks several servers at once. It returns soon after a quorum has answered,
// so that a frozen server does not delay it. The error says why one of the others
// did not answer.
func poll[T any](d *discovery, addresses []string, ask func(c *conn, address string) (T, error)) ([]T, error) {
	type reply struct {
		answer T
		err    error
	}
	d.closePeersExcept(addresses)
	replies := make(chan reply, len(addresses))
	for _, address := range addresses {
		p := d.peerAt(address)
		go func() {
			var r reply
			if p.busy.TryLock() {
				r.err = p.connect(d.settings, address)
				if r.err == nil {
					r.answer, r.err = ask(p.conn, address)
				}
				p.busy.Unlock()
			} else {
				r.err = errors.New("no answer") // an earlier poll is still waiting for it
			}
			if r.err != nil {
				r.err = fmt.Errorf("redis at %s: %w", address, r.err)
			}
			replies <- r
		}()
	}
	var (
		answers  []T
		failed   error
		deadline <-chan time.Time
	)
	for range addresses {
		select {
		case <-deadline:
			return answers, failed
		case r := <-replies:
			if r.err != nil {
				failed = r.err
				continue
			}
			answers = append(answers, r.answer)
			if len(answers) == quorum(addresses) {
				deadline = time.After(stragglerWait)
			}
		}
	}
	return answers, failed
}

// peerAt returns the peer for an address, and adds it if it is new.
func (d *discovery) peerAt(address string) *peer {
	p := d.peers[address]
	if p == nil {
		p = &peer{}
		p.ctx, p.cancel = context.WithCancel(d.ctx)
		d.peers[address] = p
	}
	return p
}

// quorum is the fewest servers that include one of any majority.
func quorum(addresses []string) int { return (len(addresses) + 1) / 2 }

func (d *discovery) closePeersExcept(addresses []string) {
	maps.DeleteFunc(d.peers, func(address string, p *peer) bool {
		if slices.Contains(addresses, address) {
			return false
		}
		p.cancel()
		return true
	})
}

func (p *peer) connect(s settings, address string) (err error) {
	if p.conn != nil && p.conn.ctx.Err() == nil {
		return nil
	}
	options := s.sentinels // these select no database, which suits a cluster too
	p.conn, err = options.dial(p.ctx, address, nil)
	if errors.Is(err, errRefused) && s.sentinel != "" && options.user != "" {
		options.user = "" // sentinels seldom have the users of the servers that they watch
		p.conn, err = options.dial(p.ctx, address, nil)
	}
	return err
}
