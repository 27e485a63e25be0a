package redis

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// replicaTimeout is how long a write waits for replicas.
	replicaTimeout = time.Second
	// replicaGrace is how long a replica is still waited for after it left. It
	// may have left by being promoted, and news of that takes a while.
	replicaGrace = 5 * time.Second
	// maxLag is the longest silence, in seconds, of a replica that is in step.
	maxLag = 2
	// youngStream is a length of the replication stream. Below it, a replica that has
	// acknowledged nothing is taken to be new. Above it, it is taken to be still loading.
	youngStream = 1 << 20
)

var errUnreplicated = errors.New("the write was applied, but a failover could undo it")

// A replica is one that its master lists as online.
type replica struct {
	address              string
	offset               int64
	inStep, unpromotable bool
}

// onlineReplicas reads the replicas from the fields of a master's INFO replication.
func onlineReplicas(info map[string]string) (online []replica) {
	streamed, _ := strconv.ParseInt(info["master_repl_offset"], 10, 64)
	for i := 0; info["slave"+strconv.Itoa(i)] != ""; i++ {
		fields := map[string]string{}
		for field := range strings.SplitSeq(info["slave"+strconv.Itoa(i)], ",") {
			name, value, _ := strings.Cut(field, "=")
			fields[name] = value
		}
		stillLoading := fields["offset"] == "0" && streamed >= youngStream
		if fields["state"] != "online" || stillLoading {
			continue // its first copy may take minutes, and until then it cannot take over
		}
		offset, _ := strconv.ParseInt(fields["offset"], 10, 64)
		lag, _ := strconv.Atoi(fields["lag"])
		online = append(online, replica{
			address: net.JoinHostPort(fields["ip"], fields["port"]),
			offset:  offset,
			inStep:  lag <= maxLag,
		})
	}
	return online
}

// replicas knows which replicas of one master a write must reach. Only the
// heartbeat calls observe.
type replicas struct {
	requirement atomic.Pointer[requirement]
	// unpromotable has the latest result of findUnpromotable, by address.
	unpromotable atomic.Pointer[map[string]bool]
	// largest is the list that needed the most replicas within replicaGrace, and lastSeen
	// is when that many were last needed. The requirement follows from it.
	largest  []replica
	lastSeen time.Time
}

// A requirement is how many replicas must confirm a write. The ignored ones, which
// are unpromotable, do not count.
type requirement struct {
	needed  int
	ignored []replica
}

func (r *replicas) current() requirement { return *cmp.Or(r.requirement.Load(), &requirement{}) }

func (r *replicas) knownUnpromotable() map[string]bool {
	if known := r.unpromotable.Load(); known != nil {
		return *known
	}
	return nil
}

// observe updates the requirement from the fields of a master's INFO replication.
func (r *replicas) observe(info map[string]string, now time.Time) {
	online := onlineReplicas(info)
	known := r.knownUnpromotable()
	for _, list := range [][]replica{online, r.largest} {
		for i := range list {
			if unpromotable, ok := known[list[i].address]; ok {
				list[i].unpromotable = unpromotable
			}
		}
	}
	if countNeeded(online) >= countNeeded(r.largest) || now.Sub(r.lastSeen) > replicaGrace {
		r.largest, r.lastSeen = online, now
	}
	next := requirement{
		needed:  countNeeded(r.largest),
		ignored: slices.DeleteFunc(slices.Clone(online), func(r replica) bool { return !r.unpromotable }),
	}
	if next.needed == 0 && info["min_slaves_good_slaves"] != "" {
		next = requirement{needed: 1} // min-replicas-to-write is set: no write may rest on the master alone
	}
	r.requirement.Store(&next)
}

// countNeeded counts every replica that is in step, since a failover may pick any, and
// at least one if any is listed, since a silent one may be taking over.
func countNeeded(list []replica) int {
	var listed, inStep int
	for _, r := range list {
		if r.unpromotable {
			continue
		}
		listed++
		if r.inStep {
			inStep++
		}
	}
	return max(inStep, min(listed, 1))
}

// waitCount is the number of replicas to give WAIT, which cannot ignore any.
func (d requirement) waitCount() int {
	n := d.needed
	for _, r := range d.ignored {
		if r.inStep {
			n++
		}
	}
	return n
}

// confirmedBy counts the promotable replicas that have a write. WAIT says only how
// many replicas it reached. They are the ones with the highest offsets just after it.
func (d requirement) confirmedBy(reached int, online []replica) (count int) {
	if reached < 1 || reached > len(online) {
		return max(reached-len(d.ignored), 0)
	}
	slices.SortFunc(online, func(a, b replica) int { return cmp.Compare(b.offset, a.offset) })
	lowestReached := online[reached-1].offset
	for _, r := range online {
		ignored := slices.ContainsFunc(d.ignored, func(other replica) bool { return other.address == r.address })
		if r.offset >= lowestReached && !ignored {
			count++
		}
	}
	return count
}

// A waitQueue lets concurrent writes share a WAIT, which covers everything that its
// connection wrote before it. With a WAIT for each write, only one write would
// complete per round trip to the replica.
type waitQueue struct {
	sending sync.Mutex

	mu   sync.Mutex
	next *wait // not sent yet
}

type wait struct {
	done chan struct{}
	err  error
}

// awaitReplicas returns once the replicas have all that the durable lane has written.
func (l *link) awaitReplicas(ctx context.Context) error {
	if l.replicas.current().needed == 0 {
		return nil
	}
	l.waits.mu.Lock()
	w := l.waits.next
	if w == nil {
		w = &wait{done: make(chan struct{})}
		l.waits.next = w
		go l.sendWait(w)
	}
	l.waits.mu.Unlock()
	select {
	case <-w.done:
		return w.err
	case <-ctx.Done():
		return fmt.Errorf("%w: %w", errUnreplicated, ctx.Err())
	}
}

func (l *link) sendWait(w *wait) {
	defer close(w.done)
	l.waits.sending.Lock()
	defer l.waits.sending.Unlock()
	l.waits.mu.Lock()
	l.waits.next = nil
	l.waits.mu.Unlock()

	d := l.replicas.current()
	commands := [][]string{{"WAIT", strconv.Itoa(d.waitCount()), formatInt(replicaTimeout.Milliseconds())}}
	if len(d.ignored) > 0 {
		commands = append(commands, []string{"INFO", "replication"})
	}
	results := l.lanes[durable].send(l.ctx, commands...)
	count, err := results[0].AsInt64()
	if err != nil {
		w.err = fmt.Errorf("%w: %w", errUnreplicated, withAdvice(err))
		return
	}
	reached := int(count)
	if len(d.ignored) > 0 {
		reached = d.confirmedBy(reached, onlineReplicas(infoFields(results[1])))
	}
	if reached < d.needed {
		w.err = fmt.Errorf("%w: %d of %d replicas confirmed it; check the replicas, then repeat it", errUnreplicated, reached, d.needed)
	}
}
