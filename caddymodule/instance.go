package caddymodule

import (
	"context"
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/certmagic"
)

const nameKeyFile = "gatehouse/throttle.key"

// processKey is this process's candidate for the name key. It is also used if storage fails.
var processKey = rand.Text()

// nodeName tells this gateway from others on its store. It is the same after a restart,
// so that the new process replaces the announcement of a killed one.
func nodeName() string {
	host, _ := os.Hostname() // the ID alone will do
	id, err := caddy.InstanceID()
	if err != nil {
		return host + " " + rand.Text()
	}
	return host + " " + id.String()
}

// loadNameKey returns the key with which failed sign-ins for unknown names are hashed,
// so that the token store never holds such a name. The key is kept in Caddy's storage.
// Gateways that share that storage therefore count these failures together.
func loadNameKey(storage certmagic.Storage) (key []byte, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), 3*time.Second)
	defer cancel()
	key, err = storage.Load(ctx, nameKeyFile)
	if !errors.Is(err, fs.ErrNotExist) {
		return key, err
	}
	if err := storage.Lock(ctx, nameKeyFile); err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, storage.Unlock(ctx, nameKeyFile)) }()
	// Another gateway may have stored one while we waited for the lock.
	key, err = storage.Load(ctx, nameKeyFile)
	if !errors.Is(err, fs.ErrNotExist) {
		return key, err
	}
	return []byte(processKey), storage.Store(ctx, nameKeyFile, []byte(processKey))
}
