package redis

import (
	"context"
	"slices"
	"time"
)

// markScript keeps a mark's end, in microseconds, and returns 1 if it is new.
const markScript = `
local now, ends, ttl = unpack(ARGV)
local old = tonumber(redis.call('GET', KEYS[1])) or 0
if tonumber(ends) > old then redis.call('SET', KEYS[1], ends, 'PX', ttl) end
return old <= tonumber(now) and 1 or 0`

// Mark sets or extends a mark. It waits for the replicas, so that a failover
// lets no Kerberos authenticator be used twice.
func (s *Store) Mark(ctx context.Context, key string, now, until time.Time) (first bool, err error) {
	mark := eval(markScript, []string{s.keys.mark(key)}, micros(now), micros(until), ttl(until.Sub(now)))
	result, err := s.sendOne(ctx, durable, mark)
	if err != nil {
		return false, err
	}
	return result.AsBool()
}

// MarkEnds returns when each mark ends, or the zero time if there is none.
func (s *Store) MarkEnds(ctx context.Context, keys []string) ([]time.Time, error) {
	ends := make([]time.Time, 0, len(keys))
	for batch := range slices.Chunk(keys, batchSize) {
		gets := make([]command, len(batch))
		for i, key := range batch {
			gets[i] = newCommand("GET", s.keys.mark(key))
		}
		results, err := s.send(ctx, plain, gets...)
		if err != nil {
			return nil, err
		}
		for _, result := range results {
			var end time.Time
			if micros, err := result.AsInt64(); err == nil {
				end = time.UnixMicro(micros)
			}
			ends = append(ends, end)
		}
	}
	return ends, nil
}

// Marked reports whether a mark is set at now.
func (s *Store) Marked(ctx context.Context, key string, now time.Time) (bool, error) {
	result, err := s.sendOne(ctx, plain, newCommand("GET", s.keys.mark(key)))
	if err != nil {
		return false, err
	}
	ends, _ := result.AsInt64() // 0 if there is none
	return ends > now.UnixMicro(), nil
}
