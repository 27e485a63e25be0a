package backup

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/format1"
	"github.com/gatehouse/gatehouse/tokenstore"
)

const pageSize = 5000

// Write writes every account, every revocation record and every good token.
func Write(ctx context.Context, out io.Writer, registry *accounts.Registry, store tokenstore.Tokens, now time.Time) error {
	all, err := registry.List(ctx)
	if err != nil {
		return err
	}
	revocations, err := registry.Revocations.List(ctx)
	if err != nil {
		return err
	}
	w := &writer{out: bufio.NewWriterSize(out, 64<<10), sum: sha256.New()}
	w.write(line{Format: formatVersion, Created: now.UTC().Truncate(time.Second)})
	for _, name := range slices.Sorted(maps.Keys(all)) {
		a := all[name]
		if a.Declared {
			a = accounts.Account{Name: a.Name, Declared: true, Groups: a.Groups, Pins: a.Pins, Revoked: a.Revoked}
		}
		a.Credentials = slices.Clone(a.Credentials)
		for i := range a.Credentials {
			a.Credentials[i].Epochs = nil
		}
		hasStoredState := len(a.Groups) > 0 || len(a.Pins) > 0 || !a.Revoked.IsZero()
		if !a.Declared || hasStoredState {
			w.write(line{Account: &a})
		}
	}
	for _, record := range revocations {
		w.write(line{Revocation: &record, Account: &accounts.Account{Declared: true}})
	}
	err = EachGoodToken(ctx, store, all, now, func(t tokenstore.Token, credential tokenstore.Credential) error {
		w.write(line{Token: tokenOf(t, credential.ID)})
		return w.err
	})
	if err != nil {
		return err
	}
	return w.finish()
}

// EachGoodToken visits the tokens that these accounts honour, each with its credential.
func EachGoodToken(ctx context.Context, store tokenstore.Tokens, all map[string]accounts.Account, now time.Time, visit func(tokenstore.Token, tokenstore.Credential) error) error {
	for cursor := ""; ; {
		page, next, err := store.ListTokens(ctx, cursor, pageSize)
		if err != nil {
			return err
		}
		for _, t := range page {
			if credential, good := accounts.ValidCredential(all[t.Account], t, now); good {
				if err := visit(t, credential); err != nil {
					return err
				}
			}
		}
		cursor = next
		if cursor == "" {
			return nil
		}
	}
}

// A Result says what a restore did.
type Result struct {
	accounts.Tally
	// Removed names the stored accounts that the backup did not have.
	Removed []string `json:"removed"`
	// Tokens were brought back. Skipped ones were not asked for, have expired,
	// were good already, or have no account with the same password here.
	Tokens  int `json:"tokens"`
	Skipped int `json:"tokens_skipped"`
	// MissingKeys names the backup's API keys that do not work after the restore.
	MissingKeys []string `json:"missing_keys,omitempty"`
}

type savedToken struct {
	tokenstore.Token
	credentialID string
}

// Restore puts a file's accounts in place of the stored ones, all or nothing.
func Restore(ctx context.Context, in io.Reader, registry *accounts.Registry, store tokenstore.Extended, withTokens bool, now time.Time) (Result, error) {
	var (
		saved  accounts.Backup
		tokens []savedToken
		keys   []tokenstore.Token
	)
	contents, err := read(in, &saved, func(t tokenstore.Token, credentialID string) {
		if t.Name != "" && now.Before(t.Expires) {
			keys = append(keys, t)
		}
		if withTokens && now.Before(t.Expires) && format1.CheckToken(store, t) == nil {
			tokens = append(tokens, savedToken{t, credentialID})
		}
	})
	if err != nil {
		return Result{}, err
	}
	plan, err := registry.PlanRestore(ctx, saved)
	if err != nil {
		return Result{}, err
	}
	var result Result
	if len(tokens) > 0 {
		result.Tokens, err = putTokens(ctx, tokens, plan, registry, store, now)
		if err != nil {
			return Result{}, err
		}
	}
	result.Skipped = contents.Tokens - result.Tokens
	result.Tally, result.Removed, err = plan.Commit(ctx)
	result.Removed = append([]string{}, result.Removed...)
	for _, key := range keys {
		// The restore is committed, so a failed read is no error. It only lists the key as missing.
		stored, _ := store.Token(ctx, key.ID())
		owner, _ := registry.Get(ctx, key.Account)
		if _, good := accounts.ValidCredential(owner, stored, now); !good {
			result.MissingKeys = append(result.MissingKeys, key.Name+" of "+key.Account)
		}
	}
	return result, err
}

// putTokens stores the tokens that will be valid once the plan is committed. A token
// that is valid now is left alone, since rewriting it would break it until the commit.
func putTokens(ctx context.Context, tokens []savedToken, plan *accounts.Restoration, registry *accounts.Registry, store tokenstore.Extended, now time.Time) (int, error) {
	all, err := registry.List(ctx)
	if err != nil {
		return 0, err
	}
	present := map[tokenstore.TokenID]bool{}
	err = EachGoodToken(ctx, store, all, now, func(t tokenstore.Token, _ tokenstore.Credential) error {
		present[t.ID()] = true
		return nil
	})
	if err != nil {
		return 0, err
	}
	// Sorted by key, so that a B-tree writes each page only once.
	slices.SortFunc(tokens, func(a, b savedToken) int { return bytes.Compare(a.Hash[:], b.Hash[:]) })
	count := 0
	for chunk := range slices.Chunk(tokens, pageSize) {
		var batch []tokenstore.Token
		for _, t := range chunk {
			if present[t.ID()] {
				continue
			}
			if epoch, ok := plan.Epoch(t.Account, t.credentialID, access.EpochKindOf(t.Token)); ok {
				t.Epoch = epoch
				present[t.ID()] = true
				batch = append(batch, t.Token)
			}
		}
		if err := access.MarkRestored(ctx, store, batch, now); err != nil {
			return 0, err
		}
		if err := store.PutTokens(ctx, batch); err != nil {
			return 0, err
		}
		count += len(batch)
	}
	return count, nil
}
