package redis

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/gatehouse/gatehouse/tokenstore"
)

// commitScript takes the index, the key of the commit's change record, and the
// accounts' keys that change. Its arguments are the old and new revision; the change
// record and its life; a value for each account key, empty to remove it; then fields of
// the index, each with a name or empty to remove it.
//
// It deletes first, because a full Redis lets a script go on writing once it has
// deleted something. Taking access away must work there too.
const commitScript = `
local index = KEYS[1]
if (redis.call('HGET', index, '` + revisionField + `') or '` + noRevision + `') ~= ARGV[1] then return 0 end
redis.call('HDEL', index, '` + revisionField + `')
redis.call('HSET', index, '` + revisionField + `', ARGV[2])
redis.call('SET', KEYS[2], ARGV[3], 'PX', ARGV[4])
for i = 3, #KEYS do
	if ARGV[i + 2] == '' then redis.call('DEL', KEYS[i]) else redis.call('SET', KEYS[i], ARGV[i + 2]) end
end
for i = #KEYS + 3, #ARGV, 2 do
	if ARGV[i + 1] == '' then redis.call('HDEL', index, ARGV[i]) else redis.call('HSET', index, ARGV[i], ARGV[i + 1]) end
end
return 1`

// CommitAccounts applies a change in one script. It returns nil only once the
// replicas have it and every commit before it, so an empty commit confirms an
// earlier one whose outcome is unknown.
func (s *Store) CommitAccounts(ctx context.Context, revision string, put []tokenstore.Account, remove []string) error {
	// accounts has those to store, by folded name. index has the fields of the index
	// that change, with an empty value for those to remove.
	accounts := map[string]tokenstore.Account{}
	index := map[string]string{}
	names := slices.Clone(remove)
	for _, account := range put {
		name := tokenstore.Fold(account.Name)
		names = append(names, name)
		accounts[name] = account
		for _, key := range account.Keys() {
			index[keyField+key] = name
		}
	}
	names = distinct(names)
	defer func() {
		for _, name := range names {
			s.report(tokenstore.Change{Account: name})
		}
	}()

	// If these are not the records of the given revision, the script refuses.
	stored, err := s.readStored(ctx, plain, names)
	if err != nil {
		return err
	}
	nextRevision := rand.Text()
	change, err := json.Marshal(changeRecord{Revision: nextRevision, Names: names})
	if err != nil {
		return fmt.Errorf("redis: encoding a change record: %w", err)
	}
	keys := []string{s.keys.index(), s.keys.change(revision)}
	args := []string{revision, nextRevision, string(change), formatInt(changeLife.Milliseconds())}
	for i, name := range names {
		old, _ := stored[i].decode(name) // a damaged record can be replaced too
		for _, key := range old.Keys() {
			if _, kept := index[keyField+key]; !kept {
				index[keyField+key] = ""
			}
		}
		var next storedAccount // stays empty if the account is removed
		if account, kept := accounts[name]; kept {
			next, err = stored[i].replace(old, account)
			if err != nil {
				return fmt.Errorf("redis: %w", err)
			}
		}
		keys = append(keys, s.keys.account(name))
		args = append(args, next.record)
		if next.extension != "" || stored[i].extension != "" {
			keys = append(keys, s.keys.extension(name))
			args = append(args, next.extension)
			if next.extension == "" {
				index[extensionField+name] = ""
			} else {
				index[extensionField+name] = name
			}
		}
	}
	for field, name := range index {
		args = append(args, field, name)
	}
	result, err := s.sendOne(ctx, durable, eval(commitScript, keys, args...))
	if err != nil {
		return err
	}
	if applied, _ := result.AsBool(); !applied {
		return tokenstore.ErrConflict
	}
	return nil
}
