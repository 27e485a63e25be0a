package redis

import (
	"context"
	"crypto/rand"
	"fmt"
	"time"
)

// Check tries a replicated write and a read on every master, and warns of each
// that evicts keys or has no append-only file.
func (s *Store) Check(ctx context.Context) (warnings []string, err error) {
	v, err := s.usableView(ctx)
	if err != nil {
		return nil, err
	}
	for _, l := range v.links {
		if err := l.checkTrusted(time.Now()); err != nil {
			return warnings, err
		}
		risks, err := l.riskySettings()
		if err != nil {
			return warnings, err
		}
		warnings = append(warnings, risks...)
	}
	var writes, reads []command
	for _, master := range v.masters {
		if !v.serves(master) {
			continue
		}
		// Draw keys until one falls in a slot of this master.
		key := s.keys.mark(rand.Text())
		for v.masterOf(key) != master {
			key = s.keys.mark(rand.Text())
		}
		writes = append(writes, newCommand("SET", key, "0", "PX", ttl(0)))
		reads = append(reads, newCommand("GET", key))
	}
	if _, err := s.send(ctx, durable, writes...); err != nil {
		return warnings, err
	}
	_, err = s.send(ctx, tracked, reads...)
	return warnings, err
}

// riskySettings reads the settings from INFO, because hosted Redis forbids CONFIG.
func (l *link) riskySettings() (warnings []string, err error) {
	results, err := l.lanes[plain].probe([]string{"INFO", "memory", "persistence"})
	if err != nil {
		return nil, l.wrap(err)
	}
	info := infoFields(results[0])
	if policy := info["maxmemory_policy"]; policy != "" && policy != "noeviction" {
		warnings = append(warnings, fmt.Sprintf("Redis at %s has maxmemory-policy %s: when it is full it will drop tokens, "+
			"bans or accounts; set maxmemory-policy noeviction", l.address, policy))
	}
	if info["aof_enabled"] == "0" {
		warnings = append(warnings, fmt.Sprintf("Redis at %s has no persistence of each write: a restart loses tokens and accounts, "+
			"and one from a snapshot undoes revocations; set appendonly yes", l.address))
	}
	return warnings, nil
}
