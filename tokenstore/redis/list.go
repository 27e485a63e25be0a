package redis

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
)

// scansPerPage bounds the search for a page's tokens among other keys.
const scansPerPage = 16

// A position is how far a listing has come: a SCAN cursor on one master.
type position struct {
	master int
	scan   uint64
	// servers is a digest of the masters' run IDs and slots. A SCAN cursor is valid
	// only for one run of a server, and can miss the keys of a slot that moves.
	servers string
}

const positionFormat = "%d-%d-%s"

func (v *view) position(cursor string) (position, error) {
	servers := fmt.Sprint(v.ranges)
	for _, l := range v.links {
		if err := l.checkTrusted(time.Now()); err != nil {
			return position{}, err
		}
		servers += l.runID
	}
	at := position{servers: digest(servers)}
	if cursor == "" {
		return at, nil
	}
	var given position
	_, err := fmt.Sscanf(cursor, positionFormat, &given.master, &given.scan, &given.servers)
	switch {
	case err == nil && given.servers != at.servers:
		return position{}, errors.New("redis: a master restarted, failed over or moved slots during the listing; list again from the start")
	case err != nil || given.master < 0 || given.master >= len(v.links):
		return position{}, errors.New("redis: the cursor is not one that a listing gave; list again from the start")
	}
	return given, nil
}

// ListTokens scans one master after another. A cursor is refused once a master
// has restarted or been replaced, or a slot has moved.
func (s *Store) ListTokens(ctx context.Context, cursor string, limit int) (tokens []tokenstore.Token, next string, err error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	v, err := s.usableView(ctx)
	if err != nil {
		return nil, "", err
	}
	at, err := v.position(cursor)
	if err != nil {
		return nil, "", err
	}
	limit = max(limit, 1)
	var ids []tokenstore.TokenID
	for scans := 0; scans < scansPerPage && len(ids) < limit && at.master < len(v.links); scans++ {
		l := v.links[at.master]
		count := min(limit-len(ids), batchSize)
		words := []string{"SCAN", strconv.FormatUint(at.scan, 10), "MATCH", s.keys.tokenPattern(), "COUNT", strconv.Itoa(count)}
		page, err := l.lanes[plain].send(ctx, words)[0].AsScanEntry()
		if err != nil {
			return nil, "", l.wrap(withAdvice(err))
		}
		for _, key := range page.Elements {
			if id, ok := s.keys.tokenID(key); ok {
				ids = append(ids, id)
			}
		}
		at.scan = page.Cursor
		if at.scan == 0 {
			at.master++
		}
	}
	tokens, err = s.readTokens(ctx, ids)
	if err != nil {
		return nil, "", err
	}
	s.indexKeys(ctx, tokens...)
	if at.master == len(v.links) {
		return tokens, "", nil
	}
	return tokens, fmt.Sprintf(positionFormat, at.master, at.scan, at.servers), nil
}
