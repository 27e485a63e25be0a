package bolt

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"syscall"

	"go.etcd.io/bbolt"
	bberrors "go.etcd.io/bbolt/errors"
)

var errForeign = errors.New("it is not a Gatehouse store. Name another file with `store bolt <file>`, or move this one away")

func damaged(cause error) error {
	return fmt.Errorf("it is damaged: %w. Move it away, start again, and bring the accounts back with `caddy gatehouse restore`", cause)
}

// inspect reads the whole file, and returns nil only for a sound store of this
// format version or an older one. It writes nothing.
func inspect(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	switch {
	case err != nil:
		return err
	case info.IsDir():
		return errors.New("it is a folder. Name a file in it")
	case info.Size() == 0:
		return damaged(errors.New("it is empty"))
	}
	pageSize, err := pageSizeOf(file)
	if err != nil {
		return err
	}

	// Opened read-only, bbolt takes its lock and reads only the two meta pages. If that
	// fails, the error does not always say whether the file or the system is at fault.
	// So only checkFile may report the file as damaged.
	db, openErr := bbolt.Open(path, 0, &bbolt.Options{ReadOnly: true, Timeout: lockTimeout})
	if openErr == nil {
		defer db.Close()
	} else if errors.Is(openErr, bberrors.ErrTimeout) || isSystem(openErr) {
		return openErr // without the lock, a writer could make a sound file look garbled
	}
	info, err = file.Stat()
	if err != nil { // it may have grown until the lock was taken
		return err
	}
	if err := checkFile(file, info.Size(), pageSize); err != nil {
		return err
	}
	return openErr
}

// checkFile verifies a file's pages, and then its format and checksum.
func checkFile(file io.ReaderAt, size int64, pageSize int) error {
	var contents contents
	err := walkFile(file, size, pageSize, contents.add)
	if isSystem(err) {
		return err
	}
	if err != nil {
		return damaged(err)
	}
	return contents.check()
}

// isSystem reports whether an error is the operating system's, such as a lack of
// memory or a failing disk. It says nothing about what the file holds.
func isSystem(err error) bool {
	_, ok := errors.AsType[syscall.Errno](err)
	return ok
}

// contents is what inspect learns from the records.
type contents struct {
	buckets            map[string]bool
	format             string
	checksum, computed uint64
}

func (c *contents) add(bucket, key, value []byte) {
	isMeta := bytes.Equal(bucket, metaBucket)
	switch {
	case bucket == nil:
		if c.buckets == nil {
			c.buckets = map[string]bool{}
		}
		c.buckets[string(key)] = true
		return
	case isMeta && bytes.Equal(key, checksumKey):
		c.checksum = number(value)
		return
	case isMeta && bytes.Equal(key, formatKey):
		c.format = string(value)
	}
	c.computed += recordSum(bucket, key, value)
}

func (c *contents) check() error {
	if !c.buckets[string(metaBucket)] {
		return errForeign
	}
	version, err := strconv.Atoi(c.format)
	if err != nil || version < 1 {
		return damaged(errors.New("it has no format version"))
	}
	if version > formatVersion {
		return fmt.Errorf("a newer Gatehouse wrote it, in format %d, and this one reads format %d. Run the newer Gatehouse", version, formatVersion)
	}
	for _, name := range buckets {
		if !c.buckets[string(name)] {
			return damaged(fmt.Errorf("its bucket %q is missing", name))
		}
	}
	if c.checksum != c.computed {
		return damaged(errors.New("its records do not match their checksum"))
	}
	return nil
}
