package access

import (
	"context"
	"slices"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
)

// RelayedMark returns the store's mark for a token that a relay has handed out. The mark
// outlasts the token's record, which a revocation deletes while the backend still takes the token.
func RelayedMark(id tokenstore.TokenID) string { return "relayed:" + id.String() }

// AnyRelayed reports whether one of the texts is a token that a relay has handed out, even
// one that has been revoked. It asks the store once.
func (c *Checker) AnyRelayed(ctx context.Context, texts []string) (bool, error) {
	store, ok := c.store.(tokenstore.Extended)
	if !ok {
		return false, nil // a relay needs format 2
	}
	var marks []string
	for _, text := range texts {
		if id, isToken := IDOf(text); isToken {
			marks = append(marks, RelayedMark(id))
		}
	}
	ends, err := store.MarkEnds(ctx, marks)
	if err != nil {
		return false, err
	}
	return slices.ContainsFunc(ends, func(end time.Time) bool { return !end.IsZero() }), nil
}
