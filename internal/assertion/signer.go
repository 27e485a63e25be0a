package assertion

import (
	"context"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/maypok86/otter/v2"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/tokenstore"
)

const (
	// Issuer is the iss claim of assertions, except for bearer assertions of an API with a URL.
	Issuer   = "gatehouse"
	lifetime = 5 * time.Minute
	// reuse is how long a signed assertion is sent again. That leaves each at least three
	// minutes of its lifetime, for clocks that differ.
	reuse = 2 * time.Minute
)

type claims struct {
	jwt.RegisteredClaims
	// Audience hides the embedded one, which would be written as an array.
	Audience string          `json:"aud"`
	Type     tokenstore.Type `json:"type"`
	Method   string          `json:"method"`
	Email    string          `json:"email,omitempty"`
	Roles    []string        `json:"roles"`
	Actor    *actor          `json:"act,omitempty"`
}

// An actor is the caller, when the subject is somebody it acts for (RFC 8693).
type actor struct {
	Subject string `json:"sub"`
	Email   string `json:"email,omitempty"`
}

// A Signer makes the assertions for one audience. Its cache is keyed by everything that
// an assertion says about the caller, so a changed account gets a new assertion.
type Signer struct {
	keys             *Keys
	issuer, audience string
	cache            *otter.Cache[subject, *signed]
}

type subject struct {
	access.Identity
	onBehalfOf string
}

type signed struct {
	text, keyID string
	at          time.Time
}

// NewSigner does no I/O.
func NewSigner(keys *Keys, issuer, audience string) *Signer {
	cache := otter.Must(&otter.Options[subject, *signed]{MaximumSize: 20_000})
	return &Signer{keys: keys, issuer: issuer, audience: audience, cache: cache}
}

// Sign returns "Bearer " and an assertion of the caller's identity. onBehalfOf may be empty.
func (s *Signer) Sign(ctx context.Context, identity access.Identity, onBehalfOf string, now time.Time) (string, error) {
	if !s.keys.InUse() {
		if err := s.keys.Refresh(ctx); err != nil {
			return "", err
		}
	}
	key := &s.keys.file.Load().Current
	who := subject{identity, onBehalfOf}
	if cached, ok := s.cache.GetIfPresent(who); ok && cached.keyID == key.KeyID && now.Sub(cached.at) < reuse {
		return cached.text, nil
	}
	c := claims{
		RegisteredClaims: jwt.RegisteredClaims{
			Issuer: s.issuer, Subject: identity.Name, IssuedAt: jwt.NewNumericDate(now), ExpiresAt: jwt.NewNumericDate(now.Add(lifetime)),
		},
		Audience: s.audience,
		Type:     identity.Type,
		Method:   identity.Method,
		Email:    identity.Email,
		Roles:    identity.RoleList(),
	}
	if onBehalfOf != "" {
		c.Subject = onBehalfOf
		c.Email = ""
		c.Actor = &actor{Subject: identity.Name, Email: identity.Email}
	}
	token := jwt.NewWithClaims(jwt.SigningMethodES256, c)
	token.Header["kid"] = key.KeyID
	text, err := token.SignedString(key.Key)
	if err != nil {
		return "", err
	}
	text = "Bearer " + text
	s.cache.Set(who, &signed{text: text, keyID: key.KeyID, at: now})
	return text, nil
}
