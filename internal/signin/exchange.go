package signin

import (
	"context"
	"slices"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/verifiers/oidc"
)

// Exchange signs in the technician whose ID token, or the application whose workload's
// token, this is.
func (s *Service) Exchange(ctx context.Context, request Request, token string) (Grant, error) {
	return s.begin(request).grantToken(ctx, exchangeProof{token})
}

type exchangeProof struct{ text string }

func (p exchangeProof) prove(ctx context.Context, in signIn) (identity, error) {
	id := identity{report: report{method: access.SSO}}
	token, group, err := in.config.parseToken(p.text)
	if err != nil {
		return id, err
	}
	provider, err := group.fetchSigner(ctx, token)
	if err != nil {
		return id, err
	}
	id.provider = provider.Name
	caller, err := provider.Verifier.Exchange(ctx, token)
	if err != nil {
		return id, err
	}
	if !in.isMeantForDirective(provider, caller) {
		return id, rejected("it was issued for a resource that this directive does not take")
	}
	if caller.Rule != nil {
		id, err = in.identityOf(ctx, provider, access.Workload, caller)
		id.terms.rule = provider.fingerprint(caller.Rule, "")
		return id, err
	}
	id, err = in.identityOf(ctx, provider, access.SSO, caller)
	if err != nil {
		return id, err
	}
	if in.Relay != nil {
		return in.relayIDToken(ctx, id, p.text)
	}
	return id, nil
}

// isMeantForDirective reports whether a token is for one of its block's audiences, or else for a
// resource that the directive takes. Otherwise one API could trade its callers' tokens at another.
func (in signIn) isMeantForDirective(provider *Provider, caller oidc.Caller) bool {
	config := provider.Verifier.Config()
	if slices.Contains(config.Audiences, caller.Audience) {
		return true
	}
	isTaken := func(resource string) bool { return in.Resources.Takes(resource, config.Resources) }
	return slices.ContainsFunc(caller.Resources, isTaken)
}
