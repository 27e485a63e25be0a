package caddymodule

import (
	"errors"
	"fmt"
	"slices"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/grant"
	"github.com/gatehouse/gatehouse/internal/signin"
	"github.com/gatehouse/gatehouse/verifiers"
)

// This file is about what a directive asks of the providers' tokens: `resource` and `scopes`.

func (h *Handler) checkResources() error {
	if len(h.Resources) > 0 && !h.accepted().SSO {
		return errors.New("resource is about the providers' tokens, so it needs `accept sso`; the tokens that Gatehouse issues have `audience`")
	}
	return nil
}

// checkScope lets a placeholder pass, since provisionResources checks its value.
func checkScope(scope string) error { return grant.CheckScope(known(scope, "stand-in")) }

// provisionResources takes the directive's url, with its placeholders replaced.
func (h *Handler) provisionResources(app *App, url string) error {
	var e expander
	resources := e.list("resource", h.Resources)
	scopes := e.list("scopes", h.Scopes)
	if e.err != nil {
		return e.err
	}
	listed := app.listedResources()
	for _, resource := range resources {
		if !slices.Contains(listed, resource) {
			return fmt.Errorf("resource: no sso block lists %q, only %q; add it to the provider's `resource`, spelt the same", resource, listed)
		}
	}
	for _, scope := range scopes {
		if err := grant.CheckScope(scope); err != nil {
			return fmt.Errorf("scopes: %w", err)
		}
	}
	if len(scopes) > 0 && !h.guard.Accept.SSO {
		app.warn(verifiers.Finding{
			Subject: "scopes " + scopes[0],
			Detail:  "only a provider's token must have the scopes, and this directive takes none",
			Remedy:  "add `accept sso`, or ask for roles with `require`",
		})
	}
	h.guard.Resources = access.ResourcePolicy{Named: resources, URL: url}
	h.guard.Scopes = scopes
	if h.guard.Accept.SSO {
		app.warnOfForeignResources(h.guard.Resources)
	}
	return nil
}

// warnOfForeignResources is for a directive that goes by its URL. That keeps out the other APIs
// of the provider which lists the URL, but not those of another provider.
func (app *App) warnOfForeignResources(policy access.ResourcePolicy) {
	listed := app.listedResources()
	for _, provider := range app.config.SignIn.Providers {
		own := provider.Verifier.Config().Resources
		for _, resource := range own {
			if policy.Takes(resource, own) && !policy.Takes(resource, listed) {
				app.warn(verifiers.Finding{
					Subject: "url " + policy.URL,
					Detail:  fmt.Sprintf("the directive also takes the tokens that sso %s has for %s", provider.Name, resource),
					Remedy:  "name the audiences that it should take with `resource` in the directive",
				})
			}
		}
	}
}

// listedResources returns the resources of all sso blocks.
func (app *App) listedResources() (resources []string) {
	for _, provider := range app.config.SignIn.Providers {
		resources = append(resources, provider.Verifier.Config().Resources...)
	}
	return resources
}

// issuersFor returns the issuers that a directive sends clients to. Most clients use only the
// first, so a provider that lists the directive's own URL comes before the others.
func issuersFor(policy access.ResourcePolicy, providers []*signin.Provider) []string {
	var own, others []string
	for _, provider := range providers {
		config := provider.Verifier.Config()
		isTaken := func(resource string) bool { return policy.Takes(resource, config.Resources) }
		switch {
		case slices.Contains(own, config.Issuer), slices.Contains(others, config.Issuer):
		case !slices.ContainsFunc(config.Resources, isTaken):
		case slices.ContainsFunc(config.Resources, policy.IsOwnURL):
			own = append(own, config.Issuer)
		default:
			others = append(others, config.Issuer)
		}
	}
	return append(own, others...)
}
