package gateway

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/format1"
	"github.com/gatehouse/gatehouse/internal/signin"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers"
)

// Check tries the store, each provider, domain and backend, all at once, and looks for
// API keys that are about to expire.
func (g *Gateway) Check(ctx context.Context) []verifiers.Finding {
	checks := []func() []verifiers.Finding{func() []verifiers.Finding { return g.checkStore(ctx) }}
	checks = append(checks, func() []verifiers.Finding { return g.checkKeys(ctx) })
	for _, provider := range g.SignIn.Config().Providers {
		checks = append(checks, func() []verifiers.Finding { return under("sso "+provider.Name, g.checkProvider(ctx, provider)...) })
	}
	for _, domain := range g.SignIn.Config().Domains {
		checks = append(checks, func() []verifiers.Finding { return under("domain "+domain.Name, checkDomain(ctx, domain)...) })
	}
	for _, check := range g.config.Load().Checks {
		checks = append(checks, func() []verifiers.Finding { return check(ctx) })
	}
	results := make([][]verifiers.Finding, len(checks))
	var group sync.WaitGroup
	for i, check := range checks {
		group.Go(func() { results[i] = check() })
	}
	group.Wait()
	return slices.Concat(results...)
}

func under(block string, findings ...verifiers.Finding) []verifiers.Finding {
	for i := range findings {
		findings[i].Subject = block + ": " + findings[i].Subject
	}
	return findings
}

func (g *Gateway) checkStore(ctx context.Context) []verifiers.Finding {
	warnings, err := g.Store.Check(ctx)
	if err != nil {
		return []verifiers.Finding{{Subject: "store", Status: verifiers.Fault, Detail: err.Error(), Remedy: "check the `store` setting (for Redis: redis:// or rediss://, user, password), and that it is reachable and has free space"}}
	}
	findings := []verifiers.Finding{{Subject: "store", Status: verifiers.Fine, Detail: "reads and writes"}}
	for _, warning := range warnings {
		findings = append(findings, verifiers.Finding{Subject: "store", Status: verifiers.Warning, Detail: warning})
	}
	if format1.Is(g.Store) {
		findings = append(findings, verifiers.Finding{
			Subject: "store",
			Status:  verifiers.Warning,
			Detail:  "it keeps only format 1, so no account is pinned, and there are no API keys or narrowed tokens",
			Remedy:  "use bolt or redis, or a newer version of its module",
		})
	}
	if err := g.Registry.CheckConfig(ctx, g.Registry.Config()); errors.Is(err, accounts.ErrConflict) {
		findings = append(findings, verifiers.Finding{Subject: "accounts", Status: verifiers.Fault, Detail: err.Error()})
	}
	if keys := g.Keys(); keys.InUse() {
		finding := verifiers.Finding{Subject: "assertion keys", Status: verifiers.Fine, Detail: "in Caddy's storage"}
		if err := keys.Refresh(ctx); err != nil {
			finding.Status = verifiers.Fault
			finding.Detail = err.Error()
		}
		findings = append(findings, finding)
	}
	return findings
}

func (g *Gateway) checkProvider(ctx context.Context, provider *signin.Provider) []verifiers.Finding {
	findings := []verifiers.Finding{provider.Verifier.Check(ctx)}
	group := g.SignIn.Config().GroupOf(provider)
	if len(group) > 1 && group[0] == provider {
		if err := group.Verifiers().CheckKeys(ctx); err != nil {
			findings = append(findings, verifiers.Finding{
				Subject: "shared issuer",
				Status:  verifiers.Fault,
				Detail:  err.Error(),
				Remedy:  "give each sso block of this issuer only its own keys",
			})
		}
	}
	for _, rule := range provider.Verifier.Config().Rules {
		account, err := g.Registry.Get(ctx, rule.Application)
		notAnApplication := err == nil && account.Type != tokenstore.Application
		if errors.Is(err, accounts.ErrNotFound) || notAnApplication {
			findings = append(findings, verifiers.Finding{
				Subject: "application " + rule.Application,
				Status:  verifiers.Warning,
				Detail:  "there is no such application, so the rule signs nobody in",
				Remedy:  "declare it with `secret_hash none`, or run `caddy gatehouse account add` with --application --no-secret",
			})
		}
	}
	return findings
}
