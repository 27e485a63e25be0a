package oidc

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	gooidc "github.com/coreos/go-oidc/v3/oidc"
	"github.com/golang-jwt/jwt/v5"
)

// clockSkew is how far a provider's clock may differ from ours.
const clockSkew = time.Minute

// algorithms has no symmetric one: with those, a public key could sign.
var algorithms = []string{
	gooidc.RS256, gooidc.RS384, gooidc.RS512,
	gooidc.PS256, gooidc.PS384, gooidc.PS512,
	gooidc.ES256, gooidc.ES384, gooidc.ES512,
	gooidc.EdDSA,
}

// errExpired is only ever about a token whose signature and issuer are good.
var errExpired = rejected("it has expired, or has no claim exp")

// A verifiedToken is one that its provider signed, and that has not expired.
type verifiedToken struct {
	*Token
	// keys is what the provider had published when the token was verified.
	keys    keySet
	expires time.Time
}

// verify has go-oidc check a token's algorithm, signature, issuer and expiry against the
// cached keys. It does no I/O, and returns ErrStaleKeys if a fetch could change the answer.
func (p *Provider) verify(t *Token) (verifiedToken, error) {
	if err := t.checkForm(); err != nil {
		return verifiedToken{}, err
	}
	state := p.keys.state.Load()
	now := p.config.Now()
	if state.isOutdated(now) {
		return verifiedToken{}, ErrStaleKeys
	}
	keys := tokenKeys{token: t, candidates: gooidc.StaticKeySet{PublicKeys: state.keysFor(t)}}
	verifier := gooidc.NewVerifier(state.expectedIssuer(t), keys, &gooidc.Config{
		SupportedSigningAlgs: algorithms,
		// go-oidc takes one audience. We have several, by kind of token: see Provider.caller.
		SkipClientIDCheck: true,
		Now:               func() time.Time { return now.Add(-clockSkew) },
	})
	checked, err := verifier.Verify(context.Background(), t.jwt.Raw)
	if _, expired := errors.AsType[*gooidc.TokenExpiredError](err); expired {
		return verifiedToken{}, errExpired
	}
	if err != nil {
		return verifiedToken{}, state.explainFailure(t, now, err)
	}
	return verifiedToken{Token: t, keys: state.keySet, expires: checked.Expiry}, nil
}

// tokenKeys is go-oidc's KeySet for one token: the cached keys that may have signed it.
type tokenKeys struct {
	token      *Token
	candidates gooidc.StaticKeySet
}

// VerifySignature returns only the claims that go-oidc is to judge. Given the whole payload,
// it would refuse tokens that providers do send: with a number as sub, or with _claim_names
// and no _claim_sources. It would also take a custom claim EXP for exp.
func (k tokenKeys) VerifySignature(ctx context.Context, raw string) ([]byte, error) {
	if _, err := k.candidates.VerifySignature(ctx, raw); err != nil {
		return nil, err
	}
	expires, _ := k.token.claims["exp"].(json.Number) // without one, the token counts as expired
	return json.Marshal(struct {
		Issuer  string      `json:"iss"`
		Expires json.Number `json:"exp,omitempty"`
	}{k.token.Issuer(), expires})
}

// issuedAt returns a token's iat, which is zero if it has none. It refuses a token whose iat
// or nbf is in the future. go-oidc ignores iat, and is five minutes lenient about nbf.
func (t verifiedToken) issuedAt(now time.Time) (time.Time, error) {
	all := jwt.MapClaims(t.claims)
	issued, err := all.GetIssuedAt()
	if err != nil {
		return time.Time{}, rejected("its claim iat is not a time")
	}
	notBefore, err := all.GetNotBefore()
	if err != nil {
		return time.Time{}, rejected("its claim nbf is not a time")
	}
	latest := now.Add(clockSkew)
	switch {
	case notBefore != nil && notBefore.After(latest):
		return time.Time{}, rejected("it is not valid yet (nbf); check both clocks")
	case issued == nil:
		return time.Time{}, nil
	case issued.After(latest):
		return time.Time{}, rejected("it is dated in the future (iat); check both clocks")
	}
	return issued.Time, nil
}
