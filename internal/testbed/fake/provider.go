package fake

import (
	"crypto/ed25519"
	"encoding/json"
	"maps"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/golang-jwt/jwt/v5"

	"github.com/gatehouse/gatehouse/internal/testbed/rig"
)

// Claims are those of a provider's token.
type Claims = jwt.MapClaims

// A Provider signs tokens with a key whose public half is in a file.
type Provider struct {
	Issuer, KeyFile string
	key             ed25519.PrivateKey
}

// NewProvider makes a key, and publishes it.
func NewProvider(t testing.TB, issuer string) *Provider {
	t.Helper()
	public, private, err := ed25519.GenerateKey(nil)
	rig.Must(t, err)
	set, err := json.Marshal(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{{Key: public}}})
	rig.Must(t, err)
	p := &Provider{Issuer: issuer, KeyFile: filepath.Join(t.TempDir(), "keys.json"), key: private}
	rig.Must(t, os.WriteFile(p.KeyFile, set, 0o600))
	return p
}

// Sign returns a token with the given claims that lasts a day. It is an access token if it has
// the claim scope, and an ID token otherwise.
func (p *Provider) Sign(issued time.Time, claims Claims) string {
	all := Claims{"iss": p.Issuer, "iat": issued.Unix(), "exp": issued.Add(24 * time.Hour).Unix(), "email_verified": true}
	maps.Copy(all, claims)
	token, err := jwt.NewWithClaims(jwt.SigningMethodEdDSA, all).SignedString(p.key)
	if err != nil {
		panic(err) // a claim cannot be written as JSON
	}
	return token
}
