// Package bolt keeps tokens and accounts in one bbolt file, for one process.
//
// The file has these buckets. Numbers are big-endian, times Unix milliseconds.
//
//	gatehouse    "format": the version in decimal; "checksum": see [transaction]
//	tokens       token ID → record
//	tokenExpiry  expiry, token ID → nothing
//	tokenCounts  epoch → how many tokens it has
//	accounts     folded name → JSON
//	accountKeys  folded name, email or login, or a pin's key → folded name
//	marks        key → expiry
//	markExpiry   expiry, key → nothing
package bolt

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/bbolt"
	bberrors "go.etcd.io/bbolt/errors"

	"github.com/gatehouse/gatehouse/tokenstore"
)

const (
	formatVersion = tokenstore.FormatVersion
	lockTimeout   = 2 * time.Second
)

var (
	metaBucket        = []byte("gatehouse")
	tokensBucket      = []byte("tokens")
	tokenExpiryBucket = []byte("tokenExpiry")
	tokenCountsBucket = []byte("tokenCounts")
	accountsBucket    = []byte("accounts")
	accountKeysBucket = []byte("accountKeys")
	marksBucket       = []byte("marks")
	markExpiryBucket  = []byte("markExpiry")

	buckets = [][]byte{
		metaBucket, tokensBucket, tokenExpiryBucket, tokenCountsBucket,
		accountsBucket, accountKeysBucket, marksBucket, markExpiryBucket,
	}

	formatKey   = []byte("format")
	checksumKey = []byte("checksum")
)

var errClosed = errors.New("the store is closed")

// Store is a [tokenstore.Store] in a file.
type Store struct {
	db      *bbolt.DB
	changed func(tokenstore.Change)

	writes    chan *write
	closing   chan struct{}
	closed    chan struct{}
	closeOnce sync.Once

	// file and nextID let the writer notice that the file was moved or overwritten.
	file   fs.FileInfo
	nextID int
	// broken, if set, is why the store's answers can no longer be trusted.
	broken atomic.Pointer[error]

	attempts attempts
	rates    *rates
	index    *tokenIndex
	changes  changeLog
}

// Open opens the store at path, and makes one if there is no file. It refuses,
// and leaves as it is, a file that is in use, damaged, foreign or newer. An
// older one is migrated by [Store.Migrate] or the first write, after which the
// release that wrote it refuses it.
func Open(path string) (*Store, error) {
	db, err := open(path)
	if errors.Is(err, bberrors.ErrTimeout) {
		err = errors.New("another process is using it. A file serves one gateway: stop the other, name another file with `store bolt <file>`, or share `store redis`")
	}
	if err != nil {
		return nil, fmt.Errorf("cannot open the store %s: %w", path, err)
	}
	s := &Store{
		db:       db,
		changed:  func(tokenstore.Change) {},
		writes:   make(chan *write),
		closing:  make(chan struct{}),
		closed:   make(chan struct{}),
		attempts: attempts{counters: map[counterName]*counter{}, capacity: maxCounters},
		rates:    newRates(maxEvictable),
	}
	s.file, err = os.Stat(path)
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	s.index, err = buildTokenIndex(db)
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	go s.commitWrites()
	return s, nil
}

func open(path string) (*bbolt.DB, error) {
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		if err := create(path); err != nil {
			return nil, err
		}
	}
	if err := inspect(path); err != nil {
		return nil, err
	}
	db, err := bbolt.Open(path, 0o600, options())
	if err != nil {
		return nil, err
	}
	if info, err := os.Stat(path); err == nil && info.Mode().Perm()&0o077 != 0 {
		if err := os.Chmod(path, 0o600); err != nil {
			return nil, errors.Join(fmt.Errorf("others may read it; give it mode 0600: %w", err), db.Close())
		}
	}
	return db, nil
}

func options() *bbolt.Options {
	// A stored free list would be written whole by every commit, and it is long
	// after a large sweep. Without one, bbolt works it out on opening.
	return &bbolt.Options{Timeout: lockTimeout, NoFreelistSync: true, FreelistType: bbolt.FreelistMapType, NoStatistics: true}
}

// create builds an empty store beside path and then gives it that name, so that
// a crash never leaves half a store, which the next start would refuse.
func create(path string) error {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	draft, err := os.CreateTemp(dir, ".gatehouse-*")
	if err != nil {
		return err
	}
	defer os.Remove(draft.Name())
	if err := draft.Close(); err != nil {
		return err
	}
	db, err := bbolt.Open(draft.Name(), 0o600, options())
	if err != nil {
		return err
	}
	if err := errors.Join(db.Update(createBuckets), db.Close()); err != nil {
		return err
	}
	// Unlike a rename, a link never replaces what a racing process has made. Not
	// every file system has links.
	if err := os.Link(draft.Name(), path); err != nil && !errors.Is(err, fs.ErrExist) {
		if err := os.Rename(draft.Name(), path); err != nil {
			return err
		}
	}
	if folder, err := os.Open(dir); err == nil {
		_ = folder.Sync() // Windows cannot sync a folder, and need not
		return folder.Close()
	}
	return nil
}

func createBuckets(tx *bbolt.Tx) error {
	for _, name := range buckets {
		if _, err := tx.CreateBucket(name); err != nil {
			return err
		}
	}
	t := begin(tx)
	t.setFormat()
	return t.writeChecksum()
}

// Watch implements [tokenstore.Store].
func (s *Store) Watch(changed func(tokenstore.Change)) { s.changed = changed }

// Watching implements [tokenstore.Store]. No other process can write the file.
func (s *Store) Watching() error {
	if cause := s.broken.Load(); cause != nil {
		return *cause
	}
	return nil
}

// Check implements [tokenstore.Store].
func (s *Store) Check(ctx context.Context) ([]string, error) {
	return nil, s.update(ctx, func(t *transaction) error {
		t.put(metaBucket, formatKey, []byte(strconv.Itoa(formatVersion)))
		return nil
	})
}

// Close implements [tokenstore.Store].
func (s *Store) Close() error {
	s.closeOnce.Do(func() {
		s.broken.Store(&errClosed)
		close(s.closing)
	})
	<-s.closed
	return s.db.Close()
}

var (
	_ tokenstore.Extended     = (*Store)(nil)
	_ tokenstore.Rates        = (*Store)(nil)
	_ tokenstore.AccountIndex = (*Store)(nil)
	_ tokenstore.TokenIndex   = (*Store)(nil)
	_ tokenstore.LockOuts     = (*Store)(nil)
	_ tokenstore.Migrator     = (*Store)(nil)
)
