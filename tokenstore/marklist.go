package tokenstore

import (
	"context"
	"time"
)

// A MarkLister is a store that can find marks again without being told their keys. Backups
// need that for the marks that record revocations; on other stores they leave those out.
type MarkLister interface {
	// MarkListed is [Marks.Mark] for a mark that ListMarks must find.
	MarkListed(ctx context.Context, key string, now, until time.Time) error

	// ListMarks returns the end of each mark that has a prefix and is set at now. It may
	// leave out those that MarkListed did not set.
	ListMarks(ctx context.Context, prefix string, now time.Time) (map[string]time.Time, error)
}
