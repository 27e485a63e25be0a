package redis

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/redis/rueidis"

	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/tokenstore/internal/record"
)

// batchSize is how many records go to or come from Redis in one exchange.
const batchSize = 1000

// ttlSlack lets a key outlive its record, so that the gateways' clocks decide
// when that expires, even if they differ a little.
const ttlSlack = time.Minute

// ttl returns the milliseconds to keep a record that is needed for d. The
// longest duration, of 292 years, is what a key that never expires gets.
func ttl(d time.Duration) string {
	return formatInt(max(d, 0).Milliseconds() + ttlSlack.Milliseconds())
}

// Issue stores a new token, if the quota has room.
func (s *Store) Issue(ctx context.Context, token tokenstore.Token, quota tokenstore.Quota) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	if err := s.claimQuota(ctx, token, quota); err != nil {
		return err
	}
	key := s.keys.token(token.ID())
	keepFor := record.KeepUntil(token).Sub(token.Issued)
	_, err := s.sendOne(ctx, durable, newCommand("SET", key, string(record.Encode(token)), "PX", ttl(keepFor)))
	if err != nil {
		// Nobody gets this token, and retries must not use up the quota. If Redis
		// cannot be told, it stays counted until it expires.
		_, _ = s.send(ctx, plain, newCommand("DEL", key), s.releaseQuota(token))
		return err
	}
	s.indexKeys(ctx, token)
	return nil
}

// PutTokens stores tokens in pipelined batches.
func (s *Store) PutTokens(ctx context.Context, tokens []tokenstore.Token) error {
	for batch := range slices.Chunk(tokens, batchSize) {
		if err := s.putBatch(ctx, batch); err != nil {
			return err
		}
		s.indexKeys(ctx, batch...)
	}
	return nil
}

func (s *Store) putBatch(ctx context.Context, tokens []tokenstore.Token) error {
	latest := make(map[tokenstore.TokenID]tokenstore.Token, len(tokens))
	for _, token := range tokens {
		latest[token.ID()] = token
	}
	var (
		ids     []tokenstore.TokenID
		sets    []command
		byEpoch = map[tokenstore.Epoch][]tokenstore.Token{}
	)
	for id, token := range latest {
		ids = append(ids, id)
		keepFor := time.Until(record.KeepUntil(token))
		sets = append(sets, newCommand("SET", s.keys.token(id), string(record.Encode(token)), "PX", ttl(keepFor), "GET"))
		byEpoch[token.Epoch] = append(byEpoch[token.Epoch], token)
	}
	replaced, err := s.send(ctx, durable, sets...)
	var quotaUpdates []command
	for i, id := range ids {
		s.report(tokenstore.Change{Token: id})
		if old, err := decodeToken(id, replaced[i]); err == nil && old.Epoch != latest[id].Epoch {
			quotaUpdates = append(quotaUpdates, s.releaseQuota(old))
		}
	}
	if err != nil {
		return err
	}
	for epoch, tokens := range byEpoch {
		quotaUpdates = append(quotaUpdates, s.addToQuota(epoch, tokens))
	}
	_, err = s.send(ctx, plain, quotaUpdates...)
	return err
}

// Token reads a token from its master, and has Redis report its next change.
func (s *Store) Token(ctx context.Context, id tokenstore.TokenID) (tokenstore.Token, error) {
	// Redis tracks missing keys too, so a flood of unknown tokens would fill its
	// table and push out the known ones. Only a key that exists is read tracked.
	key := s.keys.token(id)
	result, err := s.sendOne(ctx, plain, newCommand("EXISTS", key))
	if err != nil {
		return tokenstore.Token{}, err
	}
	if exists, _ := result.AsBool(); !exists {
		return tokenstore.Token{}, tokenstore.ErrNotFound
	}
	result, err = s.sendOne(ctx, tracked, newCommand("GET", key))
	if err != nil {
		return tokenstore.Token{}, err
	}
	token, err := decodeToken(id, result)
	if err == nil {
		s.indexKeys(ctx, token)
	}
	return token, err
}

func decodeToken(id tokenstore.TokenID, result rueidis.RedisResult) (token tokenstore.Token, err error) {
	data, err := result.AsBytes()
	if rueidis.IsRedisNil(err) {
		return token, tokenstore.ErrNotFound
	}
	if err == nil {
		token, err = record.Decode(id, data)
	}
	if err != nil {
		return token, fmt.Errorf("redis: token %s: %w; revoke it", id, err)
	}
	return token, nil
}

// deleteScript writes even if the token is already gone. An earlier delete may not
// have reached the replicas, and WAIT only covers what came before the latest write
// on its own connection. GETDEL comes first, so that a full Redis lets the script go on.
const deleteScript = `
local old = redis.call('GETDEL', KEYS[1])
if not old then
	redis.call('SET', KEYS[1], '')
	redis.call('DEL', KEYS[1])
end
return old`

// DeleteToken removes a token. It returns nil only once the replicas lack the
// token too, even if the master already did.
func (s *Store) DeleteToken(ctx context.Context, id tokenstore.TokenID) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	result, err := s.sendOne(ctx, durable, eval(deleteScript, []string{s.keys.token(id)}))
	s.report(tokenstore.Change{Token: id})
	if token, decodeErr := decodeToken(id, result); decodeErr == nil {
		_, _ = s.sendOne(ctx, plain, s.releaseQuota(token)) // at worst it stays counted until it expires
		if token.Name != "" {
			_, _ = s.sendOne(ctx, plain, s.unindexKey(token)) // readers skip an ID without a record
		}
	}
	return err
}

// readTokens returns those of the tokens that exist, untracked.
func (s *Store) readTokens(ctx context.Context, ids []tokenstore.TokenID) ([]tokenstore.Token, error) {
	tokens := make([]tokenstore.Token, 0, len(ids))
	for batch := range slices.Chunk(ids, batchSize) {
		gets := make([]command, len(batch))
		for i, id := range batch {
			gets[i] = newCommand("GET", s.keys.token(id))
		}
		results, err := s.send(ctx, plain, gets...)
		if err != nil {
			return nil, err
		}
		for i, id := range batch {
			token, err := decodeToken(id, results[i])
			if errors.Is(err, tokenstore.ErrNotFound) {
				continue
			}
			if err != nil {
				return nil, err
			}
			tokens = append(tokens, token)
		}
	}
	return tokens, nil
}
