package oidc

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"sync"

	"github.com/go-jose/go-jose/v4"

	"github.com/gatehouse/gatehouse/verifiers"
)

// A Group is one or more providers with the same issuer, such as Kubernetes clusters that
// keep the default one. Only their keys tell them apart.
type Group []*Provider

// Signer returns the provider that is to judge a token: the only one, or else the one whose
// key signed it. A token counts for none of several that all have its key.
//
// It does no I/O: on ErrStaleKeys, call Refresh and ask again.
func (g Group) Signer(t *Token) (*Provider, error) {
	if len(g) == 1 {
		return g[0], nil
	}
	var signer *Provider
	var failure error
	for _, p := range g {
		if p.keys.state.Load().isOutdated(p.config.Now()) {
			return nil, ErrStaleKeys // it may have the key too
		}
		_, err := p.verify(t)
		signed := err == nil || errors.Is(err, errExpired)
		switch {
		case signed && signer != nil:
			return nil, rejected("several sso blocks with its issuer have its key; give each block only its own keys")
		case signed:
			signer = p
		case failure == nil, errors.Is(err, ErrStaleKeys):
			failure = err
		case errors.Is(failure, verifiers.ErrRejected):
			failure = err // a provider that could not be asked outweighs one that said no
		}
	}
	if signer == nil {
		return nil, failure
	}
	return signer, nil
}

// Refresh calls that of each provider.
func (g Group) Refresh(ctx context.Context) {
	var fetches sync.WaitGroup
	for _, p := range g {
		fetches.Go(func() { p.Refresh(ctx) })
	}
	fetches.Wait()
}

// CheckKeys fetches the providers' keys, and returns an error if two have one in common. It
// passes over a provider that cannot be reached, which [Provider.Check] reports.
func (g Group) CheckKeys(ctx context.Context) error {
	if len(g) < 2 {
		return nil
	}
	owners := map[string]*Provider{}
	for _, p := range g {
		set, err := p.keys.source.fetch(ctx)
		if err != nil {
			continue
		}
		for _, key := range set.keys {
			id := thumbprint(key)
			if owner := owners[id]; owner != nil && owner != p {
				return fmt.Errorf("%s and %s both have the key %.100q, so its tokens count for neither", owner.keys.source.place(), p.keys.source.place(), key.KeyID)
			}
			owners[id] = p
		}
	}
	return nil
}

// thumbprint identifies a key whatever its kid.
func thumbprint(key jose.JSONWebKey) string {
	sum, _ := key.Thumbprint(crypto.SHA256) // it fails only for kinds of key that readKeys drops
	return string(sum)
}
