package redis

import (
	"maps"
	"slices"
	"sync"
	"time"
)

// importingNodeTTL is how long a node is remembered after the last redirection to it.
const importingNodeTTL = time.Minute

// importingNodes are the nodes that ASK redirections have named. A node that is
// importing its first slot already holds keys, but the cluster does not list it as
// a master until the migration ends.
type importingNodes struct {
	mu    sync.Mutex
	until map[string]time.Time
}

func (n *importingNodes) add(address string, now time.Time) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.until == nil {
		n.until = map[string]time.Time{}
	}
	n.until[address] = now.Add(importingNodeTTL)
}

// addTo returns found with the importing nodes among its masters. A node whose link
// in old has ended may have left the cluster, so it is forgotten until the next
// redirection to it.
func (n *importingNodes) addTo(found topology, old *view, now time.Time) topology {
	n.mu.Lock()
	defer n.mu.Unlock()
	maps.DeleteFunc(n.until, func(address string, until time.Time) bool {
		l := old.link(address)
		disconnected := l != nil && l.ctx.Err() != nil
		return now.After(until) || disconnected
	})
	if found.ranges != nil && len(n.until) > 0 {
		found.masters = distinct(slices.AppendSeq(slices.Clone(found.masters), maps.Keys(n.until)))
	}
	return found
}
