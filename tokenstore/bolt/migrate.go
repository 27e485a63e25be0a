package bolt

import (
	"context"
	"fmt"
	"strconv"

	"go.etcd.io/bbolt"
)

// Every record of format 1 is also one of format 2, so a migration changes only the
// file's format number. That number keeps out a release which would ignore the
// restrictions of accounts, so every commit sets it: see [Store.commit].

// Migrate implements [tokenstore.Migrator].
func (s *Store) Migrate(ctx context.Context) (from int, err error) {
	err = s.update(ctx, func(t *transaction) error {
		from = formatOf(t.Tx)
		t.setFormat()
		return nil
	})
	if err != nil {
		return from, fmt.Errorf("cannot migrate the store to format %d: %w", formatVersion, err)
	}
	return from, nil
}

func formatOf(tx *bbolt.Tx) int {
	format, _ := strconv.Atoi(string(tx.Bucket(metaBucket).Get(formatKey))) // inspect has checked it
	return format
}

// setFormat writes the current format number, unless the file has it.
func (t *transaction) setFormat() {
	if formatOf(t.Tx) != formatVersion {
		t.put(metaBucket, formatKey, []byte(strconv.Itoa(formatVersion)))
	}
}
