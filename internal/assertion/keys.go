// Package assertion signs what the gateway tells a backend, so that the backend
// can verify it.
package assertion

import (
	"cmp"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-jose/go-jose/v4"
	"golang.org/x/sync/singleflight"
)

const (
	storageKey    = "gatehouse/assertion-keys.json"
	formatVersion = 1

	// RefreshInterval is how often a gateway checks whether another has rotated the keys.
	RefreshInterval = 10 * time.Second
	// A retired key is published until the last gateway has stopped using it and
	// its last assertion has expired.
	publishRetired = lifetime + time.Minute
	storageTimeout = 5 * time.Second
)

// Storage is the part of Caddy's storage that holds the keys. They are kept out of
// the token store, so that a stolen store cannot be used to sign assertions.
type Storage interface {
	// Load returns fs.ErrNotExist for a missing key.
	Load(ctx context.Context, key string) ([]byte, error)
	Store(ctx context.Context, key string, value []byte) error
	Lock(ctx context.Context, name string) error
	Unlock(ctx context.Context, name string) error
}

type keyFile struct {
	Format  int             `json:"format"`
	Current jose.JSONWebKey `json:"current"`
	// Next is published before it signs, so that backends have it by then. Older releases
	// ignore the field, so it needs no new format.
	Next *jose.JSONWebKey `json:"next,omitempty"`
	// Retired has only the public halves.
	Retired []retiredKey `json:"retired,omitempty"`
}

type retiredKey struct {
	Key   jose.JSONWebKey `json:"key"`
	Until time.Time       `json:"until"`
}

// Keys are the signing key, the next one, and the recently retired ones.
type Keys struct {
	storage Storage
	now     func() time.Time
	file    atomic.Pointer[keyFile]
	loading singleflight.Group
	// updating keeps a slow refresh from undoing a rotation.
	updating sync.Mutex
}

// NewKeys does no I/O.
func NewKeys(storage Storage, now func() time.Time) *Keys {
	return &Keys{storage: storage, now: now}
}

// A change is what an update does beside making the keys that are missing.
type change int

const (
	keep change = iota
	rotate
	withdraw
)

// Refresh reads the keys from storage, and makes those that are missing.
func (k *Keys) Refresh(ctx context.Context) error {
	_, err, _ := k.loading.Do("", func() (any, error) {
		return nil, k.update(context.WithoutCancel(ctx), keep)
	})
	return err
}

// Rotate makes the next key the signing key, and returns its ID. If the keys have
// leaked, it withdraws them all, the next one too, and makes new ones.
func (k *Keys) Rotate(ctx context.Context, leaked bool) (string, error) {
	how := rotate
	if leaked {
		how = withdraw
	}
	if err := k.update(ctx, how); err != nil {
		return "", err
	}
	return k.file.Load().Current.KeyID, nil
}

// update loads the keys, and writes new ones if how asks for that or some are missing.
func (k *Keys) update(ctx context.Context, how change) error {
	k.updating.Lock()
	defer k.updating.Unlock()
	ctx, cancel := context.WithTimeout(ctx, storageTimeout)
	defer cancel()
	file, err := k.loadOrReplace(ctx, how)
	if err != nil {
		return fmt.Errorf("the assertion keys at %s in Caddy's storage: %w", storageKey, err)
	}
	k.file.Store(file)
	return nil
}

func (k *Keys) loadOrReplace(ctx context.Context, how change) (*keyFile, error) {
	stored, err := k.load(ctx)
	if err != nil {
		return nil, err
	}
	if !needsWrite(stored, how) {
		return stored, nil
	}
	replaced, err := k.replace(ctx, how)
	onlyNextIsMissing := stored != nil && how == keep
	if err != nil && onlyNextIsMissing {
		return stored, nil // these keys can sign, even if storage takes no writes
	}
	return replaced, err
}

// needsWrite reports whether the stored keys, which may be nil, must be replaced.
func needsWrite(stored *keyFile, how change) bool {
	return stored == nil || stored.Next == nil || how != keep
}

func isSigningKey(key *jose.JSONWebKey) bool {
	private, ok := key.Key.(*ecdsa.PrivateKey)
	return ok && private.Curve == elliptic.P256()
}

// load returns nil if there are no keys yet.
func (k *Keys) load(ctx context.Context) (*keyFile, error) {
	data, err := k.storage.Load(ctx, storageKey)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	var file keyFile
	err = json.Unmarshal(data, &file)
	if file.Format > formatVersion {
		return nil, errors.New("a newer Gatehouse wrote them; run that one")
	}
	badNext := file.Next != nil && !isSigningKey(file.Next)
	if err != nil || !isSigningKey(&file.Current) || badNext {
		return nil, errors.New("they are damaged; delete them, and new ones are made")
	}
	return &file, nil
}

// replace writes new keys, under the storage's lock.
func (k *Keys) replace(ctx context.Context, how change) (file *keyFile, err error) {
	if err := k.storage.Lock(ctx, storageKey); err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, k.storage.Unlock(context.WithoutCancel(ctx), storageKey)) }()
	// Another gateway may have written them while we waited for the lock.
	file, err = k.load(ctx)
	if err != nil {
		return nil, err
	}
	if !needsWrite(file, how) {
		return file, nil
	}
	fresh, err := generate()
	if err != nil {
		return nil, err
	}
	if file == nil || how == withdraw {
		file = &keyFile{Format: formatVersion, Current: fresh}
	} else if how == rotate {
		retired := retiredKey{Key: file.Current.Public(), Until: k.now().Add(publishRetired)}
		file.Retired = append(file.stillPublished(k.now()), retired)
		file.Current = *cmp.Or(file.Next, &fresh)
	}
	next, err := generate()
	if err != nil {
		return nil, err
	}
	file.Next = &next
	data, err := json.Marshal(file)
	if err != nil {
		return nil, err
	}
	return file, k.storage.Store(ctx, storageKey, data)
}

func generate() (jose.JSONWebKey, error) {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return jose.JSONWebKey{}, err
	}
	key := jose.JSONWebKey{Key: private, Algorithm: string(jose.ES256), Use: "sig"}
	thumbprint, err := key.Thumbprint(crypto.SHA256)
	key.KeyID = base64.RawURLEncoding.EncodeToString(thumbprint)
	return key, err
}

func (f *keyFile) stillPublished(now time.Time) (retired []retiredKey) {
	for _, key := range f.Retired {
		if now.Before(key.Until) {
			retired = append(retired, key)
		}
	}
	return retired
}

// Public returns the keys that verify assertions. It asks storage, so that it
// knows a key that another gateway made a moment ago, and falls back on memory.
func (k *Keys) Public(ctx context.Context) (jose.JSONWebKeySet, error) {
	err := k.Refresh(ctx)
	file := k.file.Load()
	if file == nil {
		return jose.JSONWebKeySet{}, err
	}
	set := jose.JSONWebKeySet{Keys: []jose.JSONWebKey{file.Current.Public()}}
	if file.Next != nil {
		set.Keys = append(set.Keys, file.Next.Public())
	}
	for _, retired := range file.stillPublished(k.now()) {
		set.Keys = append(set.Keys, retired.Key.Public())
	}
	return set, nil
}

// InUse reports whether the keys have been loaded.
func (k *Keys) InUse() bool { return k.file.Load() != nil }
