package admin

import (
	"fmt"
	"net/http"

	"github.com/gatehouse/gatehouse/internal/admin/backup"
)

// RotatedKey names the new assertion key.
type RotatedKey struct {
	KeyID string `json:"kid"`
}

// Restored says what a restore did.
type Restored struct {
	backup.Result
	EndedKeys []Token `json:"ended_keys,omitempty"`
}

// sentWriter notes whether a reply has begun.
type sentWriter struct {
	http.ResponseWriter
	sent bool
}

func (w *sentWriter) Write(data []byte) (int, error) {
	w.sent = true
	return w.ResponseWriter.Write(data)
}

func (c *call) backup() error {
	c.w.Header().Set("Content-Type", "application/x-ndjson")
	out := &sentWriter{ResponseWriter: c.w}
	err := backup.Write(c.r.Context(), out, c.Registry, c.Store, c.Now())
	if err != nil && out.sent {
		panic(http.ErrAbortHandler) // breaks the connection, so that half a backup is not taken for a whole one
	}
	if err != nil {
		return err
	}
	c.auditChange("backup", "", "")
	return nil
}

func (c *call) restore() error {
	withTokens, err := c.flag("tokens")
	if err != nil {
		return err
	}
	before, err := c.Registry.List(c.ctx)
	if err != nil {
		return err
	}
	result, err := backup.Restore(c.ctx, c.r.Body, c.Registry, c.Store, withTokens, c.Now())
	if err != nil {
		return err
	}
	for _, name := range result.Removed {
		c.auditChange("restore", name, "removed")
	}
	c.auditTally("restore", result.Tally)
	c.auditChange("restore", "", fmt.Sprintf("tokens=%d", result.Tokens))
	return ok(c, Restored{result, c.endedKeysOfAll(before)})
}

func (c *call) rotateKey() error {
	leaked, err := c.flag("leaked")
	if err != nil {
		return err
	}
	id, err := c.Keys().Rotate(c.ctx, leaked)
	if err != nil {
		return err
	}
	c.auditChange("key_rotate", "", fmt.Sprintf("kid=%s leaked=%t", id, leaked))
	return ok(c, RotatedKey{id})
}

func (c *call) check() error { return ok(c, c.Check(c.r.Context())) }
