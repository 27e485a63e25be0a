package redis

import (
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"

	"github.com/gatehouse/gatehouse/tokenstore"
)

// formatVersion is the oldest format whose readers may use the data. It is still 1,
// because what format 2 adds is either hidden from them or refused by them.
const formatVersion = "1"

// dataState is what the monitor last saw of the data as a whole.
type dataState struct {
	seen bool
	// version is the format key's value, and indexID that of the index's indexIDField.
	version, indexID string
}

// check returns an error if the data is not known to be in this release's
// format. It also notices data that has been lost.
func (d *dataState) check(s *Store, v *view, logger *slog.Logger) error {
	ctx, cancel := context.WithTimeout(s.ctx, probeTimeout)
	defer cancel()
	key := s.keys.format()
	index := s.keys.index()
	results, err := s.sendWithView(ctx, v, newCommand("GET", key), newCommand("HGET", index, indexIDField))
	if err != nil {
		if !d.seen {
			return err
		}
		return d.checkVersion(key) // one master that is down need not stop calls to the others
	}
	version, _ := results[0].ToString() // empty if there is none
	indexID, _ := results[1].ToString()
	if d.indexID != "" && indexID != d.indexID {
		// The index is not tracked, since every commit changes it.
		s.report(tokenstore.Change{All: true})
		logger.Warn("Redis has lost the accounts; restore a backup, and see that Redis has persistence and evicts nothing")
	}
	*d = dataState{seen: true, version: version, indexID: indexID}
	if err := d.checkVersion(key); err != nil {
		return err
	}
	if version != "" && indexID != "" {
		return nil
	}
	// Initialise new data. A failure is ignored: a Redis that takes no writes can
	// still be read, and the next round tries again.
	results, err = s.sendWithView(ctx, v,
		newCommand("SET", key, formatVersion, "NX"),
		newCommand("HSETNX", index, indexIDField, rand.Text()),
		newCommand("HGET", index, indexIDField),
	)
	if err == nil {
		d.indexID, _ = results[2].ToString()
	}
	return nil
}

func (d *dataState) checkVersion(key string) error {
	if d.version == "" || d.version == formatVersion {
		return nil
	}
	return fmt.Errorf("redis: %s says that the data has format %.20q, and this release reads only format %s; "+
		"run the newer release that wrote it, or set another prefix", key, d.version, formatVersion)
}
