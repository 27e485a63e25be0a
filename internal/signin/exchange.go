package signin

import (
	"context"

	"github.com/gatehouse/gatehouse/internal/access"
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
