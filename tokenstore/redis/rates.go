package redis

import (
	"context"
	"crypto/sha1" //nolint:gosec // it is how Redis names a script
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/redis/rueidis"

	"github.com/gatehouse/gatehouse/tokenstore"
)

// rueidislimiter does not fit. It takes one limit at a time and counts the requests
// that it refuses. It also compares the gateways' clocks, and routes through a client
// of its own, which would go on using a master that is no longer trusted.

// takeScript keeps, for each limit, the requests so far, the window's end and the
// store that opened it. The window closes when the key expires, so all gateways go
// by Redis's clock. Only the opener compares the end with its own.
//
// It takes a count and a window for each key, in milliseconds, and returns 1 or 0
// and then each key's requests and wait. For a vital subject it deletes first, so
// that accounts are still served, and limited, when Redis is full.
const takeScript = `
local me, now, vital = ARGV[1], tonumber(ARGV[2]), ARGV[3] == 'true'
local reply, open = {1}, {}
for i, key in ipairs(KEYS) do
	local used, ends, opener = unpack(redis.call('HMGET', key, 'used', 'ends', 'by'))
	local wait = used and redis.call('PTTL', key) or 0
	if opener == me then wait = math.min(wait, ends - now) end
	open[i] = wait > 0
	if not open[i] then used, wait = 0, ARGV[2 * i + 3] end
	reply[2 * i], reply[2 * i + 1] = tonumber(used), tonumber(wait)
	if tonumber(used) >= tonumber(ARGV[2 * i + 2]) then reply[1] = 0 end
end
if reply[1] == 0 then return reply end
if vital then redis.call('HDEL', KEYS[1], 'none') end
for i, key in ipairs(KEYS) do
	reply[2 * i] = reply[2 * i] + 1
	if open[i] then
		redis.call('HSET', key, 'used', reply[2 * i])
	else
		redis.call('HSET', key, 'used', 1, 'ends', now + ARGV[2 * i + 3], 'by', me)
		redis.call('PEXPIRE', key, ARGV[2 * i + 3])
	end
end
return reply`

var takeSHA = fmt.Sprintf("%x", sha1.Sum([]byte(takeScript))) //nolint:gosec // as above

// Take counts a request against limits that all gateways share, in one round trip.
// It does not wait for replicas, so a failover may lose the latest requests.
func (s *Store) Take(ctx context.Context, subject tokenstore.RateSubject, limits []tokenstore.RateLimit, now time.Time) (granted bool, left []tokenstore.RateLeft, err error) {
	if len(limits) == 0 {
		return true, nil, nil
	}
	keys := s.keys.rates(subject.Name, limits)
	args := make([]string, 0, 3+2*len(limits))
	args = append(args, s.id, millis(now), strconv.FormatBool(subject.Vital))
	for _, limit := range limits {
		args = append(args, strconv.Itoa(limit.Count), formatInt(max(limit.Window.Milliseconds(), 1)))
	}
	// This script runs for every request, so it is sent only to a server that lacks it.
	bySHA := eval(takeSHA, keys, args...)
	bySHA.words[0] = "EVALSHA"
	result, err := s.sendOne(ctx, plain, bySHA)
	if needsScript(result) {
		result, err = s.sendOne(ctx, plain, eval(takeScript, keys, args...))
	}
	if err != nil {
		return false, nil, err
	}
	reply, _ := result.AsIntSlice()
	if len(reply) != 1+2*len(limits) {
		return false, nil, fmt.Errorf("redis: %d numbers came back for %d rate limits", len(reply), len(limits))
	}
	left = make([]tokenstore.RateLeft, len(limits))
	for i, limit := range limits {
		used := int(reply[1+2*i])
		wait := time.Duration(reply[2+2*i]) * time.Millisecond
		left[i] = tokenstore.RateLeft{Count: max(limit.Count-used, 0), Wait: wait}
	}
	return reply[0] == 1, left, nil
}

// needsScript reports whether EVALSHA failed because the server lacks the script or
// forbids the command. Nothing ran, so it is safe to try EVAL.
func needsScript(result rueidis.RedisResult) bool {
	refusal, ok := rueidis.IsRedisErr(result.Error())
	return ok && (refusal.IsNoScript() || strings.Contains(strings.ToLower(refusal.Error()), "'evalsha'"))
}
