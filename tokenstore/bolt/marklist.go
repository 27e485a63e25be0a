package bolt

import (
	"bytes"
	"context"
	"time"

	"go.etcd.io/bbolt"

	"github.com/gatehouse/gatehouse/tokenstore"
)

var _ tokenstore.MarkLister = (*Store)(nil)

// MarkListed implements [tokenstore.MarkLister]. Here every mark can be listed.
func (s *Store) MarkListed(ctx context.Context, key string, now, until time.Time) error {
	_, err := s.Mark(ctx, key, now, until)
	return err
}

// ListMarks implements [tokenstore.MarkLister].
func (s *Store) ListMarks(_ context.Context, prefix string, now time.Time) (map[string]time.Time, error) {
	ends, start := map[string]time.Time{}, []byte(prefix)
	err := s.db.View(func(tx *bbolt.Tx) error {
		cursor := tx.Bucket(marksBucket).Cursor()
		for key, value := cursor.Seek(start); key != nil && bytes.HasPrefix(key, start); key, value = cursor.Next() {
			end := time.UnixMilli(int64(number(value)))
			if end.After(now) {
				ends[string(key)] = end
			}
		}
		return nil
	})
	return ends, err
}
