package oidc

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"encoding/json"
	"os"
	"path/filepath"
	"testing"

	"github.com/go-jose/go-jose/v4"
	"github.com/golang-jwt/jwt/v5"

	"github.com/gatehouse/gatehouse/verifiers"
)

func TestShapesThatGoOIDCAloneWouldMisread(t *testing.T) {
	i := newIssuer(t)
	i.more = `,"id_token_signing_alg_values_supported":"RS256","userinfo_endpoint":false`
	p := i.provider(Config{})
	for _, claims := range []jwt.MapClaims{
		{"sub": 1042},
		{"nonce": 7},
		{"_claim_names": map[string]string{"groups": "src1"}},
		{"exp": float64(i.now.Unix()) + 300.5},
		{"iſs": "a custom claim"},
	} {
		expect(t, p, i.token("first", claims), nil)
	}
	for _, claims := range []jwt.MapClaims{
		{"exp": nil, "EXP": i.now.Unix() + 300},
		{"exp": "tomorrow"},
		{"iat": "today"},
		{"nbf": "today"},
	} {
		expect(t, p, i.token("first", claims), verifiers.ErrRejected)
	}
}

func TestEveryAlgorithm(t *testing.T) {
	rsaKey, _ := rsa.GenerateKey(rand.Reader, 2048)
	_, edKey, _ := ed25519.GenerateKey(rand.Reader)
	keys := map[string]crypto.Signer{"RS256": rsaKey, "RS384": rsaKey, "RS512": rsaKey, "PS256": rsaKey, "PS384": rsaKey, "PS512": rsaKey, "EdDSA": edKey}
	for name, curve := range map[string]elliptic.Curve{"ES256": elliptic.P256(), "ES384": elliptic.P384(), "ES512": elliptic.P521()} {
		keys[name], _ = ecdsa.GenerateKey(curve, rand.Reader)
	}
	var set jose.JSONWebKeySet
	for _, key := range keys {
		set.Keys = append(set.Keys, jose.JSONWebKey{Key: key.Public()})
	}
	data, _ := json.Marshal(set)
	path := filepath.Join(t.TempDir(), "keys.json")
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	i := newIssuer(t)
	p := i.provider(Config{JWKS: path})
	for name, key := range keys {
		token, err := jwt.NewWithClaims(jwt.GetSigningMethod(name), i.claims(nil)).SignedString(key)
		if err != nil {
			t.Fatal(err)
		}
		expect(t, p, token, nil)
	}
}
