package redis

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
)

// Each epoch has a sorted set of its tokens' IDs by time of expiry. It serves
// to count and to list them. Whether a token exists is for the token's own key to say.

// keepFunction extends a key's life and never shortens it.
const keepFunction = `
local function keep(key, ttl)
	if redis.call('PTTL', key) < tonumber(ttl) then redis.call('PEXPIRE', key, ttl) end
end`

// claimScript adds a token if there is room, and returns how many are then
// live, or 0. It drops only a few expired ones, so that its work is bounded,
// and adds first, so that a full Redis refuses it.
const claimScript = keepFunction + `
local id, now, expires, ttl, room = unpack(ARGV)
local live = redis.call('ZCOUNT', KEYS[1], '(' .. now, '+inf')
if live >= tonumber(room) then return 0 end
local expired = redis.call('ZCARD', KEYS[1]) - live
redis.call('ZADD', KEYS[1], expires, id)
if expired > 0 then redis.call('ZREMRANGEBYRANK', KEYS[1], 0, math.min(expired, 100) - 1) end
keep(KEYS[1], ttl)
return live + 1`

const addToQuotaScript = keepFunction + `
redis.call('ZADD', KEYS[1], unpack(ARGV, 2))
keep(KEYS[1], ARGV[1])`

// claimQuota counts a token against its quota, or returns ErrQuota.
//
// An account's other epochs are in other cluster slots, which one script cannot
// read. They are therefore counted before and after the claim. Of several racing
// claims the last sees all the others, and withdraws and retries if they are too many.
func (s *Store) claimQuota(ctx context.Context, token tokenstore.Token, quota tokenstore.Quota) error {
	id := token.ID()
	others := slices.DeleteFunc(slices.Clone(quota.Epochs), func(e tokenstore.Epoch) bool { return e == token.Epoch })
	for {
		before, err := s.CountTokens(ctx, others, token.Issued)
		if err != nil {
			return err
		}
		result, err := s.sendOne(ctx, plain, eval(claimScript, []string{s.keys.epoch(token.Epoch)},
			string(id[:]), millis(token.Issued), millis(token.Expires),
			ttl(token.Expires.Sub(token.Issued)), strconv.Itoa(quota.Limit-before)))
		if err != nil {
			return err
		}
		own, _ := result.AsInt64()
		if own == 0 {
			return tokenstore.ErrQuota
		}
		after, err := s.CountTokens(ctx, others, token.Issued)
		if err != nil || int(own)+after <= quota.Limit {
			return err
		}
		if _, err := s.sendOne(ctx, plain, s.releaseQuota(token)); err != nil {
			return err
		}
		if err := pause(ctx, rand.N(retryPause)); err != nil {
			return fmt.Errorf("redis: counting a token against its quota: %w", err)
		}
	}
}

func (s *Store) releaseQuota(token tokenstore.Token) command {
	id := token.ID()
	return newCommand("ZREM", s.keys.epoch(token.Epoch), string(id[:]))
}

// addToQuota counts up to batchSize tokens of one epoch, whatever the quota.
func (s *Store) addToQuota(epoch tokenstore.Epoch, tokens []tokenstore.Token) command {
	last := slices.MaxFunc(tokens, func(a, b tokenstore.Token) int { return a.Expires.Compare(b.Expires) })
	args := []string{ttl(time.Until(last.Expires))}
	for _, token := range tokens {
		id := token.ID()
		args = append(args, millis(token.Expires), string(id[:]))
	}
	return eval(addToQuotaScript, []string{s.keys.epoch(epoch)}, args...)
}

// CountTokens says how many tokens of these epochs are unexpired at now.
func (s *Store) CountTokens(ctx context.Context, epochs []tokenstore.Epoch, now time.Time) (int, error) {
	total := 0
	distinctEpochs := slices.Compact(slices.Sorted(slices.Values(epochs)))
	for batch := range slices.Chunk(distinctEpochs, batchSize) {
		counts := make([]command, len(batch))
		for i, epoch := range batch {
			counts[i] = newCommand("ZCOUNT", s.keys.epoch(epoch), "("+millis(now), "+inf")
		}
		results, err := s.send(ctx, plain, counts...)
		if err != nil {
			return 0, err
		}
		for _, result := range results {
			count, _ := result.AsInt64()
			total += int(count)
		}
	}
	return total, nil
}
