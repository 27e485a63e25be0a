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
		panic(http.ErrAbortHandler) // a part must not pass for the whole
	} else if err == nil {
		c.changed("backup", "", "")
	}
	return err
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
		c.changed("restore", name, "removed")
	}
	c.changedMany("restore", result.Tally)
	c.changed("restore", "", fmt.Sprintf("tokens=%d", result.Tokens))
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
	c.changed("key_rotate", "", fmt.Sprintf("kid=%s leaked=%t", id, leaked))
	return ok(c, RotatedKey{id})
}

func (c *call) check() error { return ok(c, c.Check(c.r.Context())) }
