package redis

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
)

const (
	// heartbeatInterval is how often the masters are discovered and checked.
	heartbeatInterval = 500 * time.Millisecond
	// probeTimeout is the silence after which a connection is given up.
	probeTimeout = 2 * time.Second
	// trustPeriod is how long a master is trusted after a heartbeat.
	trustPeriod = 3 * time.Second
	// retryPause keeps a failure that repeats from spinning.
	retryPause = 25 * time.Millisecond
)

// A view is a snapshot of the masters and the links to them. It does not change once
// it is published.
type view struct {
	topology
	// links has one link for each of masters, in their order.
	links []*link
	// unusable is why no call may use Redis, if not nil.
	unusable error
	// writableAt is when no gateway can still trust a master that was replaced.
	writableAt time.Time
}

func (v *view) link(address string) *link {
	if i := slices.Index(v.masters, address); i >= 0 {
		return v.links[i]
	}
	return nil
}

// A monitor keeps a store's view up to date. It runs on one goroutine.
type monitor struct {
	store     *Store
	discovery discovery
	logger    *slog.Logger
	data      dataState
	lost      bool
	// inspected has the links whose settings were read, and warned the warnings that were logged.
	inspected []*link
	warned    map[string]bool
}

func (m *monitor) run() {
	s := m.store
	defer close(s.stopped)
	ticker := time.NewTicker(heartbeatInterval)
	defer ticker.Stop()
	m.round()
	close(s.started)
	for {
		select {
		case <-s.ctx.Done():
			return
		case <-ticker.C:
		case <-s.wake:
			time.Sleep(retryPause)
		}
		m.logAvailability(s.Watching())
		m.round()
	}
}

// round discovers the masters, sends each a heartbeat and publishes a new view. If
// discovery fails, the last round's heartbeats expire by themselves.
func (m *monitor) round() {
	s, began := m.store, time.Now()
	old := s.view.Load()
	found, err := m.discovery.findMasters()
	if err != nil {
		if s.Watching() != nil {
			next := *old
			next.unusable = err
			s.view.Store(&next)
			m.logAvailability(err)
		}
		return
	}
	found = s.importing.addTo(found, old, began)
	next := m.relink(old, found, began)
	next.unusable = m.data.check(s, next, m.logger)
	// Caches must be emptied: Redis tracks no keys for a new link, and invalidations
	// may have been missed while the topology or the store's state changed.
	hasNewLink := slices.ContainsFunc(next.links, func(l *link) bool {
		return l.ctx.Err() == nil && old.link(l.address) != l
	})
	usabilityChanged := (old.unusable == nil) != (next.unusable == nil)
	if hasNewLink || usabilityChanged || !found.equal(old.topology) {
		s.report(tokenstore.Change{All: true})
	}
	s.view.Store(next)
	m.logAvailability(s.Watching())
	m.warnOfRiskySettings(next)
}

// relink returns a view with a link to each master of found. It reuses the live
// links of old, and ends those to servers that are no longer masters.
func (m *monitor) relink(old *view, found topology, named time.Time) *view {
	s := m.store
	masterReplaced := false // a master that is only added replaces nobody
	for _, l := range old.links {
		if old.serves(l.address) && !found.serves(l.address) {
			masterReplaced = true
		}
		if !slices.Contains(found.masters, l.address) {
			l.fail(errors.New("it is no longer a master"))
		}
	}
	next := &view{topology: found, links: make([]*link, len(found.masters)), writableAt: old.writableAt}
	cluster := found.ranges != nil
	var heartbeats sync.WaitGroup
	for i, address := range found.masters {
		l := old.link(address)
		known := &replicas{}
		if l != nil {
			known = l.replicas
		}
		if masterReplaced && !old.serves(address) && found.serves(address) {
			next.writableAt = time.Now().Add(trustPeriod)
		}
		heartbeats.Go(func() {
			if l != nil && l.ctx.Err() == nil {
				l.heartbeat(named, cluster)
			} else {
				l = s.connect(address, known)
				l.heartbeat(named, cluster)
				if l.ctx.Err() == nil {
					context.AfterFunc(l.ctx, s.linkEnded)
				}
			}
			next.links[i] = l
		})
	}
	heartbeats.Wait()
	return next
}

// logAvailability logs once when Redis is lost, and once when it is back.
func (m *monitor) logAvailability(err error) {
	switch {
	case m.store.ctx.Err() != nil:
	case err != nil && !m.lost:
		m.logger.Error("cannot use Redis; requests are refused until it is back", "error", err)
	case err == nil && m.lost:
		m.logger.Info("Redis is back")
	}
	m.lost = err != nil
}

// warnOfRiskySettings logs the risky settings of masters that were just connected to.
func (m *monitor) warnOfRiskySettings(v *view) {
	if v.unusable != nil {
		return
	}
	for _, l := range v.links {
		if slices.Contains(m.inspected, l) || l.checkTrusted(time.Now()) != nil {
			continue
		}
		warnings, _ := l.riskySettings() // a link that fails is replaced, and then inspected
		for _, warning := range warnings {
			if !m.warned[warning] {
				m.warned[warning] = true
				m.logger.Warn(warning)
			}
		}
	}
	m.inspected = v.links
}
