package signin

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers/oidc"
)

// Several sso blocks may share an issuer, as Kubernetes clusters do by default. They are
// different providers, which only their keys tell apart. So a token is judged by the block
// whose key signed it, and each block has pins of its own.

// An IssuerGroup is all blocks with one issuer. Usually that is one.
type IssuerGroup []*Provider

// GroupOf returns a provider together with the others of its issuer.
func (c *Config) GroupOf(provider *Provider) (group IssuerGroup) {
	issuer := provider.Verifier.Config().Issuer
	for _, other := range c.Providers {
		if other.Verifier.Issues(issuer) {
			group = append(group, other)
		}
	}
	return group
}

// Verifiers returns those of the blocks, in their order.
func (g IssuerGroup) Verifiers() oidc.Group {
	verifiers := make(oidc.Group, len(g))
	for i, provider := range g {
		verifiers[i] = provider.Verifier
	}
	return verifiers
}

// signer returns the block that is to judge a token. It does no I/O, and may return oidc.ErrStaleKeys.
func (g IssuerGroup) signer(token *oidc.Token) (*Provider, error) {
	verifiers := g.Verifiers()
	signer, err := verifiers.Signer(token)
	if err != nil {
		return nil, err
	}
	return g[slices.Index(verifiers, signer)], nil
}

// fetchSigner is like signer, but fetches the keys if it has to.
func (g IssuerGroup) fetchSigner(ctx context.Context, token *oidc.Token) (*Provider, error) {
	provider, err := g.signer(token)
	if errors.Is(err, oidc.ErrStaleKeys) {
		g.Verifiers().Refresh(ctx)
		return g.signer(token)
	}
	return provider, err
}

// issuerWithKeys names a provider in a way that tells it from the others of its issuer.
func (p *Provider) issuerWithKeys() string {
	config := p.Verifier.Config()
	return p.issuer() + " with the keys of " + cmp.Or(config.JWKS, config.Discovery, "its own URL")
}

// pinOf returns the pin of a person whom a block has verified.
//
// Blocks that share an issuer may give the same subject to different people, so their pins
// name the place of the block's keys too. A pin from before the block began or ceased to share
// its issuer has the other form. It goes on counting, and so does its revocation.
func (in signIn) pinOf(ctx context.Context, p *Provider, caller oidc.Caller) (tokenstore.Pin, error) {
	current := p.pin(caller.Subject)
	if current == (tokenstore.Pin{}) {
		return current, nil
	}
	former := current
	former.Issuer = p.issuerWithKeys()
	sharesIssuer := len(in.config.GroupOf(p)) > 1
	if sharesIssuer {
		current, former = former, current
	}

	holder, err := orNone(in.Registry.ByPin(ctx, former))
	if err != nil {
		return current, err
	}
	isOwn := func(held tokenstore.Pin) bool {
		// A pin with the bare issuer could be any block's, so there the block's name decides.
		return held.Key() == former.Key() && (!sharesIssuer || held.Provider == former.Provider)
	}
	if slices.ContainsFunc(holder.Pins, isOwn) {
		return former, nil
	}
	err = in.Registry.CheckProviderToken(ctx, accounts.ProviderToken{Issued: caller.Issued, Pin: former}, accounts.Account{})
	return current, asRefusal(err)
}

// checkFormerPins refuses a person if an account is pinned to another in the form that the block
// had before. [accounts.CheckPin] sees such a pin only while the block keeps its name.
func (c *Config) checkFormerPins(p *Provider, account accounts.Account, pin tokenstore.Pin) error {
	var own accounts.Account
	for _, held := range account.Pins {
		isAnotherBlock := func(other *Provider) bool { return other != p && tokenstore.Fold(other.Name) == held.Provider }
		hasOwnIssuer := held.Issuer == p.issuer() || held.Issuer == p.issuerWithKeys()
		if hasOwnIssuer && !slices.ContainsFunc(c.GroupOf(p), isAnotherBlock) {
			held.Issuer = pin.Issuer
			own.Pins = append(own.Pins, held)
		}
	}
	return accounts.CheckPin(own, pin)
}
