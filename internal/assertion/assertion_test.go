package assertion

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/caddyserver/certmagic"
	"github.com/golang-jwt/jwt/v5"

	"github.com/gatehouse/gatehouse/internal/access"
)

func TestAssertionsVerifyForTheirWholeLife(t *testing.T) {
	now, storage := time.Unix(1_800_000_000, 0), &certmagic.FileStorage{Path: t.TempDir()}
	clock := func() time.Time { return now }
	rotating, lagging := NewKeys(storage, clock), NewKeys(storage, clock)
	signer := NewSigner(lagging, Issuer, "backend")
	sign := func() string {
		text, err := signer.Sign(t.Context(), access.Identity{Name: "ann"}, "", now)
		if err != nil {
			t.Fatal(err)
		}
		return strings.TrimPrefix(text, "Bearer ")
	}
	verifies := func(text string) bool {
		set, err := rotating.Public(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		_, err = jwt.Parse(text, func(token *jwt.Token) (any, error) {
			for _, key := range set.Key(token.Header["kid"].(string)) {
				return key.Key, nil
			}
			return nil, os.ErrNotExist
		}, jwt.WithTimeFunc(clock))
		return err == nil
	}

	first := sign()
	now = now.Add(reuse)
	if sign() == first {
		t.Error("an assertion is reused for too long")
	}
	now = now.Add(reuse)
	for range 2 {
		if _, err := rotating.Rotate(t.Context(), false); err != nil {
			t.Fatal(err)
		}
	}
	now = now.Add(RefreshInterval)
	late := sign() // with the old key, by a gateway that has not looked yet
	now = now.Add(lifetime - time.Second)
	if !verifies(late) || verifies(first) {
		t.Error("a live assertion does not verify, or an expired one does")
	}
	now = now.Add(time.Minute)
	if set, _ := rotating.Public(t.Context()); len(set.Keys) != 2 {
		t.Errorf("%d keys are still published", len(set.Keys))
	}
}

func TestBadKeysAreNotReplaced(t *testing.T) {
	for content, want := range map[string]string{`{"format":2}`: "newer", `{"format":1,"cur`: "damaged"} {
		storage := &certmagic.FileStorage{Path: t.TempDir()}
		if err := storage.Store(t.Context(), storageKey, []byte(content)); err != nil {
			t.Fatal(err)
		}
		_, err := NewKeys(storage, time.Now).Rotate(t.Context(), false)
		if after, _ := os.ReadFile(filepath.Join(storage.Path, storageKey)); err == nil || !strings.Contains(err.Error(), want) || string(after) != content {
			t.Errorf("%s: %v", content, err)
		}
	}
}

func TestTheNextKeyIsPublishedBeforeItSigns(t *testing.T) {
	ctx, storage := t.Context(), &certmagic.FileStorage{Path: t.TempDir()}
	// The file starts as the first release wrote it, without a next key.
	first, _ := generate()
	data, _ := json.Marshal(keyFile{Format: 1, Current: first})
	if err := storage.Store(ctx, storageKey, data); err != nil {
		t.Fatal(err)
	}
	keys := NewKeys(storage, time.Now)
	published := func() (ids []string) {
		set, err := keys.Public(ctx)
		if err != nil {
			t.Fatal(err)
		}
		for _, key := range set.Keys {
			ids = append(ids, key.KeyID)
			if !key.IsPublic() {
				t.Fatal("a private key is published")
			}
		}
		return ids
	}
	for range 2 {
		cached := published()
		if id, err := keys.Rotate(ctx, false); err != nil || id != cached[1] || !slices.Contains(published(), first.KeyID) {
			t.Fatalf("a backend that has %v would refuse %s, or the old key's assertions: %v", cached, id, err)
		}
	}
	leaked := published()
	if _, err := keys.Rotate(ctx, true); err != nil || slices.ContainsFunc(published(), func(id string) bool { return slices.Contains(leaked, id) }) {
		t.Errorf("a leaked key is still published: %v", err)
	}
}
