// Package revocation records when access was taken away, for the credentials that no epoch
// can kill. A provider's token is not stored here, and it outlives the account, the pin or the
// rule that let it in. It is refused if it was issued before a record that applies to it.
package revocation

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/gatehouse/gatehouse/tokenstore"
)

// A Kind says what happened. Stores and backups hold these names.
type Kind string

const (
	// Revoked is keyed by the email of a declared account whose tokens were killed. The
	// account has that time too, but loses it if the config renames it.
	Revoked Kind = "revoked"
	// Removed is keyed by a name, an email or a pin's key that an account ceased to have.
	Removed Kind = "removed"
	// Unpinned is keyed by the key of a pin that `account unpin` freed.
	Unpinned Kind = "unpinned"
	// RuleRemoved is keyed by the fingerprint of an application rule that left the config. The
	// name of its block may follow.
	RuleRemoved Kind = "rule removed"
)

const day = 24 * time.Hour

// retention is how long each kind is kept. A record is stored as a mark that ends this long
// after the record's time, so changing a value would change the time of stored records.
var retention = map[Kind]time.Duration{
	Revoked:     30 * day,
	Removed:     30 * day,
	Unpinned:    30 * day,
	RuleRemoved: day,
}

// Known reports whether this release can enforce a kind of record.
func (k Kind) Known() bool { return retention[k] > 0 }

// An Event is something that can happen more than once. Only its latest time is kept.
type Event struct {
	Kind Kind   `json:"kind"`
	Key  string `json:"key"`
}

func (e Event) mark() string { return string(e.Kind) + ":" + e.Key }

// A Record says when an event last happened. Its JSON form is part of the backup format.
type Record struct {
	Event
	At time.Time `json:"at"`
}

// A Log keeps records in a store.
type Log struct {
	store tokenstore.Extended
	now   func() time.Time
}

// NewLog returns the log of a store.
func NewLog(store tokenstore.Extended, now func() time.Time) *Log {
	return &Log{store: store, now: now}
}

// Add stores records. It never replaces one with an earlier one.
func (l *Log) Add(ctx context.Context, records []Record) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(64) // a restore may remove thousands of accounts
	for _, record := range records {
		group.Go(func() error { return l.add(ctx, record) })
	}
	return group.Wait()
}

func (l *Log) add(ctx context.Context, record Record) error {
	if !record.Kind.Known() {
		return fmt.Errorf("%q is not a kind of revocation", record.Kind)
	}
	now := l.now()
	until := record.At.Add(retention[record.Kind])
	if !until.After(now) {
		return nil
	}
	if lister, ok := l.store.(tokenstore.MarkLister); ok {
		return lister.MarkListed(ctx, record.mark(), now, until)
	}
	_, err := l.store.Mark(ctx, record.mark(), now, until)
	return err
}

// Times returns when each event last happened, or the zero time. It asks the store once.
func (l *Log) Times(ctx context.Context, events ...Event) ([]time.Time, error) {
	marks := make([]string, len(events))
	for i, event := range events {
		marks[i] = event.mark()
	}
	ends, err := l.store.MarkEnds(ctx, marks)
	if err != nil {
		return nil, err
	}
	times := make([]time.Time, len(events))
	for i, end := range ends {
		if !end.IsZero() {
			times[i] = end.Add(-retention[events[i].Kind])
		}
	}
	return times, nil
}

// List returns every record, sorted by kind and key. It returns none on a store that is no
// [tokenstore.MarkLister].
func (l *Log) List(ctx context.Context) ([]Record, error) {
	lister, ok := l.store.(tokenstore.MarkLister)
	if !ok {
		return nil, nil
	}
	var records []Record
	for kind := range retention {
		prefix := Event{Kind: kind}.mark()
		ends, err := lister.ListMarks(ctx, prefix, l.now())
		if err != nil {
			return nil, err
		}
		for mark, end := range ends {
			event := Event{Kind: kind, Key: strings.TrimPrefix(mark, prefix)}
			records = append(records, Record{Event: event, At: end.Add(-retention[kind]).UTC()})
		}
	}
	slices.SortFunc(records, func(a, b Record) int { return cmp.Compare(a.mark(), b.mark()) })
	return records, nil
}
