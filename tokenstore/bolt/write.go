package bolt

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"runtime"
	"time"

	"go.etcd.io/bbolt"
)

const (
	maxGroup = 512

	// pauseAfterFailure spaces out commits on a full disk. Undoing one makes
	// bbolt read the whole tree.
	pauseAfterFailure = 250 * time.Millisecond
)

var (
	errMoved       = errors.New("the file was moved or deleted, so a write would be lost at the next start. Put it back, or run `caddy gatehouse backup` now, restart and restore")
	errOverwritten = errors.New("an older file was copied over the store while it was open. Restart the gateway")
)

// A write waits for its turn in a commit.
type write struct {
	// apply may return an error only before it has changed anything. That error goes to
	// its own caller, and does not fail the other writes of the commit.
	apply func(*transaction) error
	err   error
	done  chan struct{}
}

// update runs apply in a transaction, and returns once that is on disk.
func (s *Store) update(ctx context.Context, apply func(*transaction) error) error {
	w := &write{apply: apply, done: make(chan struct{})}
	select {
	case s.writes <- w:
		<-w.done
		return w.err
	case <-s.closing:
		return errClosed
	case <-ctx.Done():
		return ctx.Err()
	}
}

// commitWrites is the one writer. Each commit takes all the writes that arrived during
// the one before, so a single write waits for no timer, and many share one sync.
func (s *Store) commitWrites() {
	defer close(s.closed)
	for {
		select {
		case <-s.closing:
			return
		case first := <-s.writes:
			group := s.gather(first)
			err := s.commit(group)
			for _, w := range group {
				if err != nil {
					w.err = fmt.Errorf("cannot write to %s: %w", s.db.Path(), err)
				}
				close(w.done)
			}
			if err != nil {
				time.Sleep(pauseAfterFailure)
			}
		}
	}
}

func (s *Store) gather(first *write) []*write {
	// Let writers that are ready to run join in: on one core they otherwise get
	// their turn only when this goroutine blocks.
	runtime.Gosched()
	group := []*write{first}
	for len(group) < maxGroup {
		select {
		case w := <-s.writes:
			group = append(group, w)
		default:
			return group
		}
	}
	return group
}

func (s *Store) commit(group []*write) error {
	if err := s.Watching(); err != nil {
		return err
	}
	if now, err := os.Stat(s.db.Path()); err != nil || !os.SameFile(s.file, now) {
		return errMoved
	}
	tx, err := s.db.Begin(true)
	if err != nil {
		return err
	}
	defer tx.Rollback() //nolint:errcheck // it fails only after a commit
	if tx.ID() < s.nextID {
		s.broken.Store(&errOverwritten)
		return errOverwritten
	}
	s.nextID = tx.ID()
	t := begin(tx)
	for _, w := range group {
		w.err = w.apply(t)
	}
	if !t.dirty {
		return t.err
	}
	t.setFormat()
	if err := t.writeChecksum(); err != nil {
		return err
	}
	if err := tx.Commit(); err != nil {
		return err
	}
	s.nextID++
	s.index.apply(t.indexChanges)
	return nil
}

// A transaction keeps the file's checksum in step with its records. bbolt has
// none for data, and one changed byte could enable an account. The checksum is
// the sum of every other record's CRC, so that it can be updated in place.
//
// The first failure to write is kept, and fails the whole commit.
type transaction struct {
	*bbolt.Tx
	checksum uint64
	dirty    bool
	err      error
	// indexChanges are applied to the token index if the commit succeeds.
	indexChanges []indexChange
}

func begin(tx *bbolt.Tx) *transaction {
	return &transaction{Tx: tx, checksum: number(tx.Bucket(metaBucket).Get(checksumKey))}
}

func (t *transaction) put(bucket, key, value []byte) {
	b := t.Bucket(bucket)
	if old := b.Get(key); old != nil {
		t.checksum -= recordSum(bucket, key, old)
	}
	t.checksum += recordSum(bucket, key, value)
	t.noteWrite(b.Put(key, value))
}

func (t *transaction) remove(bucket, key []byte) {
	b := t.Bucket(bucket)
	if old := b.Get(key); old != nil {
		t.checksum -= recordSum(bucket, key, old)
		t.noteWrite(b.Delete(key))
	}
}

// noteWrite marks the transaction as changed, and keeps its first error.
func (t *transaction) noteWrite(err error) {
	t.dirty = true
	if t.err == nil {
		t.err = err
	}
}

// writeChecksum stores the checksum, and returns the transaction's first error.
func (t *transaction) writeChecksum() error {
	t.noteWrite(t.Bucket(metaBucket).Put(checksumKey, numberBytes(t.checksum)))
	return t.err
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func recordSum(bucket, key, value []byte) uint64 {
	sum := crc32.Update(uint32(len(key)), castagnoli, bucket)
	sum = crc32.Update(sum, castagnoli, key)
	return uint64(crc32.Update(sum, castagnoli, value))
}

func numberBytes(n uint64) []byte { return binary.BigEndian.AppendUint64(nil, n) }

// number reads the number that data starts with. A missing one is zero.
func number(data []byte) uint64 {
	if len(data) < 8 {
		return 0
	}
	return binary.BigEndian.Uint64(data)
}
