package signin

import (
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/testbed/fake"
	"github.com/gatehouse/gatehouse/internal/testbed/rig"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers/oidc"
)

// These tests join a provider's settings with a directive's, or with a reload.

const (
	wikiURL    = "https://wiki.test"
	payrollURL = "https://payroll.test"
)

// block returns an sso block for a provider. Its workload "pipeline" is the named application.
func (d ssoDesk) block(name string, provider *fake.Provider, application string, resources ...string) *Provider {
	verifier, err := oidc.New(oidc.Config{
		Issuer: provider.Issuer, JWKS: provider.KeyFile, Audiences: []string{"client"}, Resources: resources, Now: d.Now,
		Rules: []oidc.Rule{{Application: application, Claims: map[string]string{"sub": "pipeline"}}},
	})
	rig.Must(d.t, err)
	return NewProvider(name, verifier, GroupRules{}, false)
}

func (d ssoDesk) reloadWith(blocks ...*Provider) {
	config := *d.Config()
	config.Providers = blocks
	d.Configure(&config)
	d.Checker.Configure(config.Mappings(), 10)
}

func (d ssoDesk) pipelineToken(provider *fake.Provider, audiences ...string) string {
	d.clock.Pass(time.Second)
	return provider.Sign(d.Now(), fake.Claims{"aud": audiences, "sub": "pipeline", "scope": "api"})
}

func (d ssoDesk) takes(token string) bool {
	_, err := d.ProviderToken(d.t.Context(), d.from.Address, token, d.Now())
	return err == nil
}

func TestATokenForAnotherResourceIsNotExchanged(t *testing.T) {
	for _, policy := range []access.ResourcePolicy{{Named: []string{payrollURL}}, {URL: payrollURL}} {
		d := newSSODesk(t)
		d.add(accounts.Account{Name: "job", Type: tokenstore.Application}, "")
		d.reloadWith(d.block("corp", d.provider, "job", wikiURL, payrollURL))
		rig.Equal(t, d.exchange(d.pipelineToken(d.provider, wikiURL)), "job:")

		d.from.Resources = policy
		rig.Equal(t, d.exchange(d.pipelineToken(d.provider, wikiURL)), "refused")
		rig.Equal(t, d.exchange(d.pipelineToken(d.provider, wikiURL, payrollURL)), "job:")
		rig.Equal(t, d.exchange(d.pipelineToken(d.provider, "client")), "job:")
	}
}

func TestARevokedWorkloadStaysRefusedUnderAnotherName(t *testing.T) {
	d := newSSODesk(t)
	twin := fake.NewProvider(t, d.provider.Issuer)
	for _, name := range []string{"job", "renamed", "twin"} {
		d.add(accounts.Account{Name: name, Type: tokenstore.Application}, "")
	}
	d.reloadWith(d.block("corp", d.provider, "job", wikiURL), d.block("twin", twin, "twin", wikiURL))
	revoked, twins := d.pipelineToken(d.provider, wikiURL), d.pipelineToken(twin, wikiURL)
	rig.Equal(t, d.takes(revoked), true)
	rig.Must(t, d.Registry.Revoke(t.Context(), "job"))

	d.reloadWith(d.block("corp", d.provider, "renamed", wikiURL), d.block("twin", twin, "twin", wikiURL))
	rig.Equal(t, d.takes(revoked), false)
	rig.Equal(t, d.exchange(revoked), "refused")
	rig.Equal(t, d.takes(twins), true)
	rig.Equal(t, d.takes(d.pipelineToken(d.provider, wikiURL)), true)
}

func TestAStreamEndsWhenItsTokenLosesAnyResource(t *testing.T) {
	d := newSSODesk(t)
	d.add(accounts.Account{Name: "job", Type: tokenstore.Application}, "")
	d.reloadWith(d.block("corp", d.provider, "job", wikiURL, payrollURL))
	session, err := d.ProviderToken(t.Context(), d.from.Address, d.pipelineToken(d.provider, wikiURL, payrollURL), d.Now())
	rig.Must(t, err)

	d.reloadWith(d.block("corp", d.provider, "job", wikiURL, payrollURL))
	_, err = d.Checker.Recheck(t.Context(), session, d.Now())
	rig.Must(t, err)

	d.reloadWith(d.block("corp", d.provider, "job", wikiURL))
	for range 2 { // the second answer comes from the cache
		_, err = d.Checker.Recheck(t.Context(), session, d.Now())
		rig.Equal(t, err, access.ErrInvalid)
	}
}

func TestAPinHoldsWhenItsBlockIsRenamedAndItsIssuerShared(t *testing.T) {
	for name, sharedAtFirst := range map[string]bool{"it begins to share": false, "it ceases to share": true} {
		t.Run(name, func(t *testing.T) {
			d := newSSODesk(t)
			twin := fake.NewProvider(t, d.provider.Issuer)
			reload := func(name string, shared bool) {
				blocks := []*Provider{d.block(name, d.provider, "job")}
				if shared {
					blocks = append(blocks, d.block("twin", twin, "job"))
				}
				d.reloadWith(blocks...)
			}
			reload("corp", sharedAtFirst)
			rig.Equal(t, d.exchange(d.idToken("1", "ann@example.com")), "ann:a,b")
			reload("renamed", !sharedAtFirst)
			rig.Equal(t, d.exchange(d.idToken("2", "ann@example.com")), "refused")
			rig.Equal(t, d.exchange(d.idToken("1", "ann@example.com")), "ann:a,b")
		})
	}
}

func TestAPersonWhomARelayEnrollsKeepsOneAccount(t *testing.T) {
	d := newSSODesk(t)
	d.from.Relay = fake.StartBackend(t).Relay(t, true, false)
	rig.Equal(t, d.exchange(d.idToken("2", "bob@example.com")), "bob@example.com:")
	rig.Equal(t, d.exchange(d.idToken("3", "bob@example.com")), "refused")

	d.patch("bob@example.com", accounts.Patch{Disabled: new(true)})
	rig.Equal(t, d.exchange(d.idToken("2", "robert@example.com")), "refused")

	d.patch("bob@example.com", accounts.Patch{Disabled: new(false)})
	leavers := d.idToken("2", "bob@example.com")
	rig.Must(t, d.Registry.Unpin(t.Context(), "bob@example.com"))
	rig.Equal(t, d.exchange(leavers), "refused")
	rig.Equal(t, d.exchange(d.idToken("3", "bob@example.com")), "bob@example.com:")

	d.from.Relay = nil
	rig.Equal(t, d.exchange(d.idToken("3", "bob@example.com")), "refused")
}
