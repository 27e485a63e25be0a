package access

import (
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/gatehouse/gatehouse/tokenstore"
)

// RelayedMark returns the store's mark for a token that a relay has handed out. The mark
// outlasts the token's record, which a revocation deletes while the backend still takes the token.
func RelayedMark(id tokenstore.TokenID) string { return "relayed:" + id.String() }

// RelayedMemory is how long past its life a backend's token keeps its marks.
const RelayedMemory = 24 * time.Hour

// HolderMark returns the store's mark that says who got a relayed token, and for what.
func HolderMark(t tokenstore.Token) string {
	holder := fmt.Sprintf("%q %t %q %q %q %q", t.Account, t.Narrowed, t.Roles, t.Groups, t.Audience, t.Backend)
	return fmt.Sprintf("%s:%.8x", RelayedMark(t.ID()), sha256.Sum256([]byte(holder)))
}

// MarkRestored sets the marks that a sign-in would have, for the tokens that a restore brings back.
func MarkRestored(ctx context.Context, store tokenstore.Marks, tokens []tokenstore.Token, now time.Time) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(64) // writes that arrive together share a sync
	for _, token := range tokens {
		if token.Rule != "" {
			group.Go(func() error { return MarkRuleInUse(ctx, store, token, now) })
		}
		if token.Backend == "" {
			continue
		}
		for _, mark := range []string{RelayedMark(token.ID()), HolderMark(token)} {
			group.Go(func() error {
				_, err := store.Mark(ctx, mark, now, token.Expires.Add(RelayedMemory))
				return err
			})
		}
	}
	return group.Wait()
}

// AnyRelayed reports whether one of the texts is a token that a relay has handed out, even
// one that has been revoked. It asks the store once.
func (c *Checker) AnyRelayed(ctx context.Context, texts []string) (bool, error) {
	var marks []string
	for _, text := range texts {
		if id, isToken := IDOf(text); isToken {
			marks = append(marks, RelayedMark(id))
		}
	}
	ends, err := c.store.MarkEnds(ctx, marks)
	if err != nil {
		return false, err
	}
	return slices.ContainsFunc(ends, func(end time.Time) bool { return !end.IsZero() }), nil
}
