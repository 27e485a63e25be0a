package oidc

import (
	"encoding/json"
	"os"
	"path/filepath"
	"testing"

	"github.com/go-jose/go-jose/v4"

	"github.com/gatehouse/gatehouse/verifiers"
)

// Nothing may be fetched from the issuer: safeTransport refuses its scheme.
func TestDiscoveryElsewhere(t *testing.T) {
	const public = "http://id.invalid"
	for _, c := range []struct{ issuer, keys, discovery string }{
		{"/realms/corp", "/realms/corp/keys", ""},
		{"", "/keys", "/"},
		{"/tenant/v2.0", "/keys", "/tenant/v2.0" + wellKnown + "?appid=1"},
	} {
		i := newIssuer(t)
		private := i.url
		i.url, i.name, i.keysURL = public+c.issuer, public+c.issuer, public+c.keys
		expect(t, i.provider(Config{Discovery: private + c.discovery}), i.token("first", nil), nil)

		i.change(func() { i.name = private })
		expect(t, i.provider(Config{Discovery: private + c.discovery}), i.token("first", nil), verifiers.ErrUnavailable)
	}
}

func (i *issuer) writeKeys(path, id string) {
	data, _ := json.Marshal(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{{Key: i.keys[id].Public(), KeyID: id}}})
	if err := os.WriteFile(path, append([]byte("\ufeff"), data...), 0o600); err != nil {
		i.t.Fatal(err)
	}
}

func TestKeysInAFile(t *testing.T) {
	i, path := newIssuer(t).as("kubernetes/serviceaccount"), filepath.Join(t.TempDir(), "keys.json")
	p := i.provider(Config{JWKS: path})
	if finding := p.Check(t.Context()); finding.Status != verifiers.Fault {
		t.Errorf("%+v", finding)
	}
	i.writeKeys(path, "first")
	expect(t, p, i.token("first", nil), nil)
	expect(t, p, i.token("first", map[string]any{"iss": "other"}), verifiers.ErrRejected)

	i.writeKeys(path, "second")
	reloaded := i.provider(Config{JWKS: path})
	reloaded.Inherit(p)
	expect(t, reloaded, i.token("first", nil), verifiers.ErrRejected)
	i.now = i.now.Add(coolDown)
	expect(t, p, i.token("second", nil), nil)
}

func TestAProviderCannotNameAFile(t *testing.T) {
	i := newIssuer(t)
	i.keysURL = filepath.Join(t.TempDir(), "keys.json")
	i.writeKeys(i.keysURL, "first")
	expect(t, i.provider(Config{}), i.token("first", nil), verifiers.ErrUnavailable)
}

func TestKeysFromAnotherSourceAreNotInherited(t *testing.T) {
	i, other := newIssuer(t), newIssuer(t)
	old, moved := i.provider(Config{}), i.provider(Config{JWKS: other.keysURL})
	expect(t, old, i.token("first", nil), nil)
	moved.Inherit(old)
	expect(t, moved, i.token("first", nil), verifiers.ErrRejected)
}

func TestKeysFromAFileAreNotInheritedByDiscovery(t *testing.T) {
	i := newIssuer(t)
	path := filepath.Join(t.TempDir(), "keys.json")
	i.writeKeys(path, "second")
	fromFile, discovering := i.provider(Config{JWKS: path}), i.provider(Config{})
	expect(t, fromFile, i.token("second", nil), nil)
	discovering.Inherit(fromFile)
	expect(t, discovering, i.token("second", nil), verifiers.ErrRejected)
}
