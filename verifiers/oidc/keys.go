package oidc

import (
	"context"
	"crypto"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/go-jose/go-jose/v4"
	"golang.org/x/sync/singleflight"

	"github.com/gatehouse/gatehouse/verifiers"
)

const (
	// coolDown is the least time between fetches, however many tokens ask for
	// one. It doubles with each failure in a row, up to maxBackOff.
	coolDown   = 3 * time.Second
	maxBackOff = 20 * time.Second
	// maxKeyAge is how long keys are used before they are fetched again.
	maxKeyAge = 15 * time.Minute
)

// A keyCache stands in for go-oidc's RemoteKeySet, which fetches for every bad
// signature and never notices that a key was withdrawn.
type keyCache struct {
	source   source
	now      func() time.Time
	state    atomic.Pointer[keyState]
	fetching singleflight.Group
}

type keyState struct {
	// keySet is the last good one.
	keySet
	fetched time.Time
	// err is why the latest fetch failed, if it did.
	err error
	// The next fetch is not before next, which is pause after the latest.
	next  time.Time
	pause time.Duration
}

// A keySet is what a provider publishes.
type keySet struct {
	keys []jose.JSONWebKey
	// issuer is the iss claim of its tokens, and otherIssuers are the others that they may have.
	issuer       string
	otherIssuers []string
	// accessIssuer is set if access tokens have one of their own.
	accessIssuer string
	// publicSubjects is set if a person has the same sub for all clients.
	publicSubjects bool
}

func newKeyCache(config Config) *keyCache {
	c := &keyCache{source: newSource(config), now: config.Now}
	c.state.Store(&keyState{})
	return c
}

func (s *keyState) mayFetch(now time.Time) bool { return !now.Before(s.next) }

// isOutdated reports whether the keys must be fetched before they are used. While the
// provider is down, the last good ones serve between the attempts.
func (s *keyState) isOutdated(now time.Time) bool {
	return s.mayFetch(now) && now.Sub(s.fetched) > maxKeyAge
}

// keysFor returns the keys with the token's kid, or all if it has none.
func (s keySet) keysFor(t *Token) (keys []crypto.PublicKey) {
	keyID := t.header.text("kid")
	for _, key := range s.keys {
		if keyID == "" || key.KeyID == keyID {
			keys = append(keys, key.Key)
		}
	}
	return keys
}

// expectedIssuer returns the spelling of the provider's issuer to compare a token's with.
func (s keySet) expectedIssuer(t *Token) string {
	if slices.Contains(s.otherIssuers, t.Issuer()) {
		return t.Issuer()
	}
	return s.issuer
}

// explainFailure returns the error for a token that could not be verified with these keys.
func (s *keyState) explainFailure(t *Token, now time.Time, cause error) error {
	switch {
	case s.mayFetch(now):
		return ErrStaleKeys
	case len(s.keysFor(t)) > 0:
		return rejected(fmt.Sprintf("its signature or issuer is not the provider's (%.200s)", cause))
	case s.err != nil:
		return fmt.Errorf("%w: %w", verifiers.ErrUnavailable, s.err)
	}
	return rejected("it is signed with a key that the provider does not publish")
}

// refresh fetches the keys if it is time to.
func (c *keyCache) refresh(ctx context.Context) {
	<-c.fetching.DoChan("", func() (any, error) {
		state := *c.state.Load()
		if c.now().Before(state.next) {
			return nil, nil
		}
		// Others wait for this fetch, so one client's leaving must not end it.
		keys, err := c.source.fetch(context.WithoutCancel(ctx))
		pause := coolDown
		if err == nil {
			state.keySet, state.fetched = keys, c.now()
		} else if state.err != nil {
			pause = min(2*state.pause, maxBackOff)
		}
		state.err, state.next, state.pause = err, c.now().Add(pause), pause
		c.state.Store(&state)
		return nil, nil
	})
}
