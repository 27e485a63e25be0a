package bolt

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"math"
	"os"
)

// This file reads bbolt's pages with every offset checked. bbolt trusts its
// file: on a garbled one it panics, faults or loops, in its own check too, and
// from goroutines where that cannot be caught.
//
// The numbers describe bbolt's file format 2, which is in the machine's own
// byte order.
const (
	pageHeaderSize   = 16 // id u64, flags u16, count u16, overflow u32
	elementSize      = 16
	bucketHeaderSize = 16 // root u64, sequence u64
	metaSize         = 64
	minPageSize      = 512

	// The offsets of the fields in a meta page, after the page's header.
	metaRootAt     = 16
	metaFreelistAt = 32
	metaPagesAt    = 40
	metaTxIDAt     = 48
	metaChecksumAt = 56

	branchPage   = 0x01
	leafPage     = 0x02
	metaPage     = 0x04
	freelistPage = 0x10

	bucketElement = 0x01
	boltMagic     = 0xED0CDAED
	noFreelist    = math.MaxUint64
	maxDepth      = 64
)

var native = binary.NativeEndian

// These read the fields of a page's header.
func pageID(page []byte) uint64       { return native.Uint64(page) }
func pageFlags(page []byte) uint16    { return native.Uint16(page[8:]) }
func pageCount(page []byte) uint16    { return native.Uint16(page[10:]) }
func pageOverflow(page []byte) uint32 { return native.Uint32(page[12:]) }

// pageSizeOf returns errForeign for a file that is not bbolt's.
func pageSizeOf(file io.ReaderAt) (int, error) {
	var start [12]byte // magic u32, version u32, page size u32
	for _, offset := range []int{0, os.Getpagesize()} {
		n, err := file.ReadAt(start[:], int64(offset+pageHeaderSize))
		if err != nil && !errors.Is(err, io.EOF) {
			return 0, err
		}
		if n >= 4 && native.Uint32(start[:]) == boltMagic {
			// The walk checks the meta pages' sums before it relies on this.
			return int(min(max(native.Uint32(start[8:]), minPageSize), math.MaxInt32)), nil
		}
	}
	return 0, errForeign
}

type walker struct {
	file     io.ReaderAt
	pageSize uint64
	used     []bool
	// buffers has one for each depth, since a page is in use while its children are.
	buffers [maxDepth][]byte
	visit   func(bucket, key, value []byte)
}

// A span is the part of a bucket that one page must keep to.
type span struct {
	bucket []byte
	// Keys must be at least from, and less than before. A nil before sets no upper limit.
	from, before []byte
	depth        int
}

func (s span) contains(key []byte) bool {
	belowEnd := s.before == nil || bytes.Compare(key, s.before) < 0
	return bytes.Compare(key, s.from) >= 0 && belowEnd
}

// walkFile checks the file's structure, and calls visit for every record. A
// top-level bucket is a record of the nil bucket.
func walkFile(file io.ReaderAt, size int64, pageSize int, visit func(bucket, key, value []byte)) error {
	meta, err := newestMeta(file, pageSize)
	if err != nil {
		return err
	}
	root := native.Uint64(meta[metaRootAt:])
	freelist := native.Uint64(meta[metaFreelistAt:])
	pages := native.Uint64(meta[metaPagesAt:])
	if pages > uint64(size)/uint64(pageSize) {
		return fmt.Errorf("it is cut off after %d of %d bytes", size, pages*uint64(pageSize))
	}
	w := &walker{file: file, pageSize: uint64(pageSize), used: make([]bool, pages), visit: visit}
	if err := w.walkPage(root, span{}); err != nil {
		return err
	}
	if freelist == noFreelist {
		return nil
	}
	return w.checkFreelist(freelist)
}

// newestMeta returns the meta page of the latest transaction. Both must be sound: with
// only one, bbolt would silently go back a transaction, which may have been a revocation.
func newestMeta(file io.ReaderAt, pageSize int) (newest []byte, err error) {
	for id := range 2 {
		page := make([]byte, pageHeaderSize+metaSize)
		if _, err := file.ReadAt(page, int64(id*pageSize)); err != nil {
			return nil, fmt.Errorf("meta page %d: %w", id, err)
		}
		meta := page[pageHeaderSize:]
		sum := fnv.New64a()
		sum.Write(meta[:metaChecksumAt])
		checksumMatches := sum.Sum64() == native.Uint64(meta[metaChecksumAt:])
		if pageID(page) != uint64(id) || pageFlags(page) != metaPage || !checksumMatches {
			return nil, fmt.Errorf("meta page %d is garbled", id)
		}
		if newest == nil || native.Uint64(meta[metaTxIDAt:]) > native.Uint64(newest[metaTxIDAt:]) {
			newest = meta
		}
	}
	return newest, nil
}

// claim marks a page as used. A page that is reached twice would make the tree a loop.
func (w *walker) claim(id uint64) error {
	if id < 2 || id >= uint64(len(w.used)) || w.used[id] {
		return fmt.Errorf("page %d is out of range or in use twice", id)
	}
	w.used[id] = true
	return nil
}

// read returns a page together with its overflow pages.
func (w *walker) read(id uint64, depth int) ([]byte, error) {
	page := w.buffers[depth][:0]
	for next, last := id, id; next <= last; next++ {
		if err := w.claim(next); err != nil {
			return nil, err
		}
		page = append(page, make([]byte, w.pageSize)...)
		if _, err := w.file.ReadAt(page[uint64(len(page))-w.pageSize:], int64(next*w.pageSize)); err != nil {
			return nil, err
		}
		if pageID(page) != id {
			return nil, fmt.Errorf("page %d is garbled", id)
		}
		last = id + uint64(pageOverflow(page))
	}
	w.buffers[depth] = page
	return page, nil
}

func (w *walker) walkPage(id uint64, s span) error {
	if s.depth >= maxDepth {
		return errors.New("its pages nest too deeply")
	}
	page, err := w.read(id, s.depth)
	if err != nil {
		return err
	}
	return w.walkElements(page, s)
}

var errGarbledPage = errors.New("a page is garbled")

type element struct {
	key, value []byte
	child      uint64
	isBucket   bool
}

func elementAt(page []byte, i int) (e element, ok bool) {
	data := page[pageHeaderSize+i*elementSize:]
	var start, keySize, valueSize uint64
	if pageFlags(page) == branchPage {
		start = uint64(native.Uint32(data))
		keySize = uint64(native.Uint32(data[4:]))
		e.child = native.Uint64(data[8:])
	} else {
		e.isBucket = native.Uint32(data)&bucketElement != 0
		start = uint64(native.Uint32(data[4:]))
		keySize = uint64(native.Uint32(data[8:]))
		valueSize = uint64(native.Uint32(data[12:]))
	}
	if keySize == 0 || start+keySize+valueSize > uint64(len(data)) {
		return e, false
	}
	e.key = data[start:][:keySize]
	e.value = data[start+keySize:][:valueSize]
	return e, true
}

func (w *walker) walkElements(page []byte, s span) error {
	flags := pageFlags(page)
	count := int(pageCount(page))
	isTreePage := flags == leafPage || (flags == branchPage && count > 0)
	elementsFit := pageHeaderSize+count*elementSize <= len(page)
	if !isTreePage || !elementsFit {
		return errGarbledPage
	}
	var previous []byte
	for i := range count {
		e, ok := elementAt(page, i)
		ascending := bytes.Compare(e.key, previous) > 0
		if !ok || !ascending || !s.contains(e.key) {
			return errGarbledPage
		}
		previous = e.key
		var err error
		switch {
		case flags == branchPage:
			before := s.before
			if i+1 < count {
				next, _ := elementAt(page, i+1) // checked in its own turn
				before = next.key
			}
			err = w.walkPage(e.child, span{bucket: s.bucket, from: e.key, before: before, depth: s.depth + 1})
		case e.isBucket:
			w.visit(s.bucket, e.key, nil)
			err = w.walkBucket(e, s.depth+1)
		case s.bucket == nil:
			err = errGarbledPage // the top level holds only buckets
		default:
			w.visit(s.bucket, e.key, e.value)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (w *walker) walkBucket(e element, depth int) error {
	if len(e.value) < bucketHeaderSize {
		return errGarbledPage
	}
	s := span{bucket: e.key, depth: depth}
	if root := native.Uint64(e.value); root != 0 {
		return w.walkPage(root, s)
	}
	// A small bucket has no root. Its one leaf page follows its header.
	inline := e.value[bucketHeaderSize:]
	if len(inline) < pageHeaderSize || depth >= maxDepth {
		return errGarbledPage
	}
	if pageID(inline) != 0 || pageFlags(inline) != leafPage || pageOverflow(inline) != 0 {
		return errGarbledPage
	}
	return w.walkElements(inline, s)
}

// checkFreelist serves files that another tool, such as `bbolt compact`, wrote
// last. The store keeps no free list.
func (w *walker) checkFreelist(id uint64) error {
	page, err := w.read(id, 0)
	if err != nil {
		return err
	}
	count := uint64(pageCount(page))
	ids := page[pageHeaderSize:]
	if count == math.MaxUint16 { // the real count is too large for the header, and comes first
		count = native.Uint64(ids)
		ids = ids[8:]
	}
	if pageFlags(page) != freelistPage || count > uint64(len(ids)/8) {
		return errGarbledPage
	}
	for i := range count {
		if err := w.claim(native.Uint64(ids[i*8:])); err != nil {
			return err
		}
	}
	return nil
}
