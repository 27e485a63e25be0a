package redis

import (
	"context"
	"crypto/rand"
	"strconv"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
)

// A counter is two sorted sets, scored by time in microseconds: its failures and
// its unsettled attempts. Each failure's name begins with the generation of the
// counter's group, so deleting the group's key voids the failures of all its
// counters. Every counter has its own keys, so a flood of new counters cannot
// evict an existing one.

// counterScript is the start of reserveScript and failScript. It sets count to the
// number of failures in the window.
const counterScript = keepFunction + `
local group, failed, open, lockOuts = unpack(KEYS)
local attempt, now, limit, windowStart = ARGV[1], ARGV[2], tonumber(ARGV[3]), ARGV[4]
local generation = redis.call('GET', group)
local oldest = redis.call('ZRANGE', failed, 0, 0)[1]
local void = oldest and not (generation and oldest:sub(1, #generation) == generation)
local count = void and 0 or redis.call('ZCOUNT', failed, '(' .. windowStart, '+inf')`

// reserveScript returns granted, busy, or the time of the failure that blocks.
// It adds before it drops anything, so that a full Redis refuses the attempt
// and no guess goes uncounted.
const reserveScript = counterScript + `
local timedOut, ttl = ARGV[5], ARGV[6]
if limit < 1 then return 'busy' end
if count >= limit then return redis.call('ZRANGE', failed, -limit, -limit, 'WITHSCORES')[2] end
if count + redis.call('ZCOUNT', open, '(' .. timedOut, '+inf') >= limit then return 'busy' end
redis.call('ZADD', open, now, attempt)
redis.call('ZREMRANGEBYSCORE', open, '-inf', timedOut)
keep(open, ttl)
return 'granted'`

// failScript records a failure, keeps no more of them than the limit, and returns 1
// if this one reached the limit. A counter that now blocks is added to its group's
// lock-outs, by generation and key, with the time at which the block ends.
const failScript = counterScript + `
local nonce, ttl, key = ARGV[5], ARGV[6], ARGV[7]
redis.call('ZREM', open, attempt)
if void then redis.call('DEL', failed) end
if not generation then
	generation = nonce
	redis.call('SET', group, generation)
end
redis.call('ZADD', failed, now, generation .. nonce)
redis.call('ZREMRANGEBYRANK', failed, 0, -math.min(limit, count + 1) - 1)
keep(failed, ttl)
keep(group, ttl)
if limit > 0 and count + 1 >= limit then
	local first = redis.call('ZRANGE', failed, 0, 0, 'WITHSCORES')[2]
	redis.call('ZREMRANGEBYSCORE', lockOuts, '-inf', now)
	redis.call('ZADD', lockOuts, string.format('%.0f', first + (now - windowStart)), generation .. key)
	keep(lockOuts, ttl)
end
return count + 1 == limit and 1 or 0`

// nonceSize is how many base32 digits tell failures, and generations, apart.
const nonceSize = 10

// counterCommand runs reserveScript or failScript, with the arguments that they
// share and then their own.
func (s *Store) counterCommand(script string, counter tokenstore.Counter, attempt uint64, now time.Time, more ...string) command {
	limit := strconv.Itoa(max(counter.Limit, 0))
	windowStart := micros(now.Add(-counter.Window))
	args := []string{attemptName(attempt), micros(now), limit, windowStart}
	return eval(script, s.keys.counter(counter), append(args, more...)...)
}

func attemptName(attempt uint64) string { return strconv.FormatUint(attempt, 36) }

// Reserve grants an attempt if the counter, which all gateways share, has room.
func (s *Store) Reserve(ctx context.Context, counter tokenstore.Counter, attempt uint64, now time.Time) (tokenstore.Reservation, error) {
	timedOut := micros(now.Add(-tokenstore.AttemptTimeout))
	reserve := s.counterCommand(reserveScript, counter, attempt, now, timedOut, ttl(tokenstore.AttemptTimeout))
	result, err := s.sendOne(ctx, plain, reserve)
	if err != nil {
		return tokenstore.Reservation{}, err
	}
	if failedAt, err := result.AsFloat64(); err == nil {
		return tokenstore.Reservation{BlockedUntil: time.UnixMicro(int64(failedAt)).Add(counter.Window)}, nil
	}
	answer, _ := result.ToString()
	return tokenstore.Reservation{Granted: answer == "granted"}, nil
}

// Settle ends an attempt, and counts it if it failed.
func (s *Store) Settle(ctx context.Context, counter tokenstore.Counter, attempt uint64, failed bool, now time.Time) (reached bool, err error) {
	unsettledKey := s.keys.counter(counter)[2]
	settle := newCommand("ZREM", unsettledKey, attemptName(attempt))
	if failed {
		settle = s.counterCommand(failScript, counter, attempt, now, rand.Text()[:nonceSize], ttl(counter.Window), counter.Key)
	}
	result, err := s.sendOne(ctx, plain, settle)
	if err != nil || !failed {
		return false, err
	}
	return result.AsBool()
}

// ForgetFailures empties every counter of a group.
func (s *Store) ForgetFailures(ctx context.Context, group string) error {
	_, err := s.sendOne(ctx, plain, newCommand("DEL", s.keys.group(group)))
	return err
}
