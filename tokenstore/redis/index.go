package redis

import (
	"context"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/tokenstore/internal/record"
)

// TokensOf reads the IDs from the sorted sets that count each epoch's tokens, which
// every release keeps.
func (s *Store) TokensOf(ctx context.Context, epochs []tokenstore.Epoch) ([]tokenstore.Token, error) {
	// Counted first, so that many large epochs are not read only to be discarded.
	now := time.Now()
	count, err := s.CountTokens(ctx, epochs, now)
	if err != nil {
		return nil, err
	}
	if count > record.MaxIndexed {
		return nil, tokenstore.ErrNotIndexed
	}
	var sets []string
	wanted := map[tokenstore.Epoch]bool{}
	for _, epoch := range epochs {
		wanted[epoch] = true
		sets = append(sets, s.keys.epoch(epoch))
	}
	tokens, err := s.tokensIn(ctx, distinct(sets), now)
	return slices.DeleteFunc(tokens, func(token tokenstore.Token) bool { return !wanted[token.Epoch] }), err
}

// APIKeys reads the sorted set that indexKeys keeps.
func (s *Store) APIKeys(ctx context.Context, now time.Time) ([]tokenstore.Token, error) {
	tokens, err := s.tokensIn(ctx, []string{s.keys.apiKeys()}, now)
	return slices.DeleteFunc(tokens, func(token tokenstore.Token) bool { return token.Name == "" }), err
}

// tokensIn returns the stored tokens that sorted sets of IDs by expiry list as unexpired.
func (s *Store) tokensIn(ctx context.Context, sets []string, now time.Time) ([]tokenstore.Token, error) {
	var ids []tokenstore.TokenID
	for batch := range slices.Chunk(sets, batchSize) {
		ranges := make([]command, len(batch))
		for i, set := range batch {
			ranges[i] = newCommand("ZRANGE", set, "("+millis(now), "+inf", "BYSCORE")
		}
		results, err := s.send(ctx, plain, ranges...)
		if err != nil {
			return nil, err
		}
		for _, result := range results {
			members, _ := result.AsStrSlice()
			for _, member := range members {
				if len(member) == len(tokenstore.TokenID{}) {
					ids = append(ids, tokenstore.TokenID([]byte(member)))
				}
			}
		}
	}
	return s.readTokens(ctx, ids)
}

// indexKeyScript adds an API key to the set, and drops the expired ones.
const indexKeyScript = keepFunction + `
local id, expires, now, ttl = unpack(ARGV)
redis.call('ZADD', KEYS[1], expires, id)
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now)
keep(KEYS[1], ttl)`

// indexKeys adds the unexpired API keys among tokens to their sorted set. It is called
// for what is read as well as for what is written, because earlier releases make keys
// without it. For the same reason a failure is ignored: the next read repairs it.
func (s *Store) indexKeys(ctx context.Context, tokens ...tokenstore.Token) {
	now := time.Now()
	var adds []command
	for _, token := range tokens {
		if token.Name == "" || !now.Before(token.Expires) {
			continue
		}
		id := token.ID()
		adds = append(adds, eval(indexKeyScript, []string{s.keys.apiKeys()},
			string(id[:]), millis(token.Expires), millis(now), ttl(token.Expires.Sub(now))))
	}
	for batch := range slices.Chunk(adds, batchSize) {
		_, _ = s.send(ctx, plain, batch...)
	}
}

func (s *Store) unindexKey(token tokenstore.Token) command {
	id := token.ID()
	return newCommand("ZREM", s.keys.apiKeys(), string(id[:]))
}

// lockOutsScript returns the group's generation, and then the members and scores of
// its lock-outs that have not ended.
const lockOutsScript = `
local found = redis.call('ZRANGE', KEYS[2], '(' .. ARGV[1], '+inf', 'BYSCORE', 'WITHSCORES')
table.insert(found, 1, redis.call('GET', KEYS[1]) or '')
return found`

// LockOuts reads the sorted set that failScript keeps. A lock-out that a gateway of an
// earlier release caused is not in it.
func (s *Store) LockOuts(ctx context.Context, group string, now time.Time) (map[string]time.Time, error) {
	result, err := s.sendOne(ctx, plain, eval(lockOutsScript, []string{s.keys.group(group), s.keys.lockOuts(group)}, micros(now)))
	if err != nil {
		return nil, err
	}
	reply, err := result.AsStrSlice()
	if err != nil {
		return nil, err
	}
	generation := reply[0]
	ends := map[string]time.Time{}
	for entry := range slices.Chunk(reply[1:], 2) {
		key, current := strings.CutPrefix(entry[0], generation)
		end, err := strconv.ParseFloat(entry[1], 64)
		if err == nil && current && generation != "" {
			ends[key] = time.UnixMicro(int64(end))
		}
	}
	return ends, nil
}
