package redis

import (
	"context"
	"encoding/json"
	"fmt"
	"time"
)

// announceScript stores a gateway's announcement: the end of its lease, a space,
// and its credentials. It returns the credentials of all unexpired leases.
// Like commitScript it deletes first, so that a reload works on a full Redis.
const announceScript = keepFunction + `
local node, announcement, now, ttl = unpack(ARGV)
redis.call('HDEL', KEYS[1], node)
redis.call('HSET', KEYS[1], node, announcement)
keep(KEYS[1], ttl)
local all, current = redis.call('HGETALL', KEYS[1]), {}
for i = 1, #all, 2 do
	local ends, credentials = string.match(all[i + 1], '^(%d+) (.*)$')
	if ends and tonumber(ends) > tonumber(now) then
		current[#current + 1] = credentials
	else
		redis.call('HDEL', KEYS[1], all[i])
	end
end
return current`

// Announce records a gateway's credentials and returns those of all gateways.
//
// It does not wait for replicas. A lost lease is soon renewed, and a commit that
// relies on a lease goes to the same master later, so its WAIT covers both.
func (s *Store) Announce(ctx context.Context, node string, credentials []string, now time.Time, lease time.Duration) ([]string, error) {
	// As bytes, because JSON would alter text that is not UTF-8.
	encoded := make([][]byte, len(credentials))
	for i, credential := range credentials {
		encoded[i] = []byte(credential)
	}
	data, err := json.Marshal(encoded)
	if err != nil {
		return nil, fmt.Errorf("redis: encoding an announcement: %w", err)
	}
	own := millis(now.Add(lease)) + " " + string(data)
	announce := eval(announceScript, []string{s.keys.gateways()}, node, own, millis(now), ttl(lease))
	result, err := s.sendOne(ctx, plain, announce)
	if err != nil {
		return nil, err
	}
	announcements, _ := result.AsStrSlice()
	var all []string
	for _, announcement := range announcements {
		var theirs [][]byte
		if err := json.Unmarshal([]byte(announcement), &theirs); err != nil {
			return nil, fmt.Errorf("redis: %s is damaged; delete it, and the gateways will write it again: %w", s.keys.gateways(), err)
		}
		for _, credential := range theirs {
			all = append(all, string(credential))
		}
	}
	return distinct(all), nil
}
