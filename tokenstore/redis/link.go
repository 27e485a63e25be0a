package redis

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"
)

// A lane is one of the connections to a master.
type lane int

const (
	// plain carries reads that nobody caches, and writes that may be lost.
	plain lane = iota
	// tracked carries reads that are cached, their invalidations and the heartbeat.
	tracked
	// durable carries writes that wait for replicas, and so hold up their connection.
	durable
	laneCount
)

// A link is the connections to one master, one for each lane. They end together,
// and a link that has ended is replaced and never reconnected.
type link struct {
	address string
	// runID tells this run of the server from others at its address.
	runID     string
	lanes     [laneCount]*conn
	replicas  *replicas
	promotion promotionCheck
	waits     waitQueue

	ctx    context.Context
	cancel context.CancelCauseFunc
	// cause is set once the link has ended. Unlike ctx, it is read without a lock.
	cause atomic.Pointer[error]
	// trustedUntil is when the latest heartbeat expires.
	trustedUntil atomic.Pointer[time.Time]
}

// connect returns a link to a master, which has ended if that failed. It is not
// trusted before its first heartbeat.
func (s *Store) connect(address string, replicas *replicas) *link {
	l := &link{address: address, replicas: replicas}
	l.ctx, l.cancel = context.WithCancelCause(s.ctx)
	// Peers are dialled with the sentinels' options. Here they are replicas, which need the servers'.
	l.promotion.discovery = discovery{settings: settings{sentinels: s.servers}, ctx: l.ctx, peers: map[string]*peer{}}
	l.trustedUntil.Store(&time.Time{})
	if err := l.open(s); err != nil {
		l.fail(err)
	}
	return l
}

func (l *link) open(s *Store) error {
	if err := l.dial(s.servers, plain, nil); err != nil {
		return err
	}
	results, err := l.lanes[plain].probe([]string{"INFO", "server"})
	if err != nil {
		return err
	}
	info := infoFields(results[0])
	major, _, _ := strings.Cut(info["redis_version"], ".")
	if version, err := strconv.Atoi(major); err == nil && version < 7 {
		return fmt.Errorf("it is version %s; use Redis 7 or later, or Valkey", info["redis_version"])
	}
	if info["redis_mode"] == "sentinel" || info["server_mode"] == "sentinel" {
		return errors.New("it is a sentinel; set sentinel to the master's name")
	}
	l.runID = info["run_id"]
	if err := l.dial(s.servers, durable, nil); err != nil {
		return err
	}
	return l.dial(s.servers, tracked, func(keys []rueidis.RedisMessage) {
		if l.ctx.Err() == nil { // otherwise Store.linkEnded reports that anything may have changed
			s.invalidated(keys)
		}
	})
}

func (l *link) dial(options dialOptions, lane lane, invalidated func([]rueidis.RedisMessage)) error {
	c, err := options.dial(l.ctx, l.address, invalidated)
	if err != nil {
		return err
	}
	l.lanes[lane] = c
	context.AfterFunc(c.ctx, func() { l.fail(context.Cause(c.ctx)) })
	return nil
}

func (l *link) fail(err error) {
	err = l.wrap(err)
	l.cause.CompareAndSwap(nil, &err)
	l.cancel(err)
}

func (l *link) wrap(err error) error { return fmt.Errorf("redis at %s: %w", l.address, err) }

var errUnconfirmed = fmt.Errorf("not confirmed as a working master for %v", trustPeriod)

// checkTrusted returns an error if the link has ended, or its heartbeat has expired.
func (l *link) checkTrusted(now time.Time) error {
	if cause := l.cause.Load(); cause != nil {
		return *cause
	}
	if !now.Before(*l.trustedUntil.Load()) {
		return l.wrap(errUnconfirmed)
	}
	return nil
}

// heartbeat confirms that the server is still a working master, or ends the link.
// Trust lasts for trustPeriod from named, the time when discovery named the server.
// The reply queues behind any invalidations, so it proves that all earlier changes
// have been reported.
func (l *link) heartbeat(named time.Time, cluster bool) {
	if l.ctx.Err() != nil {
		return
	}
	commands := [][]string{{"INFO", "replication", "persistence"}}
	if cluster {
		commands = append(commands, []string{"CLUSTER", "INFO"})
	}
	results, err := l.lanes[tracked].probe(commands...)
	if err != nil {
		l.fail(err)
		return
	}
	info := infoFields(results[0])
	switch {
	case info["role"] != "master":
		l.fail(errors.New("it is a replica; name the master, or its sentinels"))
	case info["loading"] == "1":
		l.fail(errors.New("it is still loading its data"))
	case cluster && infoFields(results[1])["cluster_state"] != "ok":
		l.fail(errors.New("it says that the cluster is down"))
	default:
		l.replicas.observe(info, time.Now())
		go l.findUnpromotable(info, cluster)
		until := named.Add(trustPeriod)
		l.trustedUntil.Store(&until)
	}
}
