package redis

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
)

var _ tokenstore.MarkLister = (*Store)(nil)

// listedMarks is a sorted set of marks' keys, scored by their ends in milliseconds. It is
// needed because the name of a mark in Redis has only a digest of its key.
func (k keys) listedMarks() string { return string(k) + "marks" }

// listMarkScript adds a key to that set, and drops those that have ended.
const listMarkScript = keepFunction + `
local key, ends, now, ttl = unpack(ARGV)
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now)
redis.call('ZADD', KEYS[1], 'GT', ends, key)
keep(KEYS[1], ttl)
return 1`

// listedMarkScript is markScript for a mark that may record a revocation. It deletes first,
// as commitScript does, so that it works in a full Redis too.
const listedMarkScript = `
local ends, ttl = unpack(ARGV)
local old = tonumber(redis.call('GET', KEYS[1])) or 0
if tonumber(ends) > old then
	redis.call('DEL', KEYS[1])
	redis.call('SET', KEYS[1], ends, 'PX', ttl)
end
return 1`

// MarkListed sets a mark, and notes its key for ListMarks.
func (s *Store) MarkListed(ctx context.Context, key string, now, until time.Time) error {
	_, err := s.sendOne(ctx, durable, eval(listMarkScript, []string{s.keys.listedMarks()},
		key, formatInt(until.UnixMilli()), formatInt(now.UnixMilli()), ttl(until.Sub(now))))
	if err != nil {
		return err
	}
	_, err = s.sendOne(ctx, durable, eval(listedMarkScript, []string{s.keys.mark(key)}, micros(until), ttl(until.Sub(now))))
	return err
}

// ListMarks returns the ends of the marks that MarkListed set under a prefix.
func (s *Store) ListMarks(ctx context.Context, prefix string, now time.Time) (map[string]time.Time, error) {
	result, err := s.sendOne(ctx, plain, newCommand("ZRANGE", s.keys.listedMarks(), "("+formatInt(now.UnixMilli()), "+inf", "BYSCORE"))
	if err != nil {
		return nil, err
	}
	listed, err := result.AsStrSlice()
	if err != nil {
		return nil, err
	}
	listed = slices.DeleteFunc(listed, func(key string) bool { return !strings.HasPrefix(key, prefix) })
	ends, err := s.MarkEnds(ctx, listed)
	if err != nil {
		return nil, err
	}
	marks := make(map[string]time.Time, len(listed))
	for i, key := range listed {
		if ends[i].After(now) {
			marks[key] = ends[i]
		}
	}
	return marks, nil
}
