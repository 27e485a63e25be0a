package signin

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/maypok86/otter/v2"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers/oidc"
)

// A Provider is one sso block.
type Provider struct {
	Name     string
	Verifier *oidc.Provider
	GroupRules

	pinOff bool
	// accepted is nil unless it has a resource.
	accepted *otter.Cache[[sha256.Size]byte, *acceptedToken]
}

// NewProvider returns one that pins accounts, unless pinOff is set.
func NewProvider(name string, verifier *oidc.Provider, rules GroupRules, pinOff bool) *Provider {
	p := &Provider{Name: name, Verifier: verifier, GroupRules: rules, pinOff: pinOff}
	if len(verifier.Config().Resources) > 0 {
		p.accepted = newAcceptedCache()
	}
	return p
}

func (p *Provider) issuer() string { return strings.TrimSuffix(p.Verifier.Config().Issuer, "/") }

func (p *Provider) pin(subject oidc.Subject) tokenstore.Pin {
	if p.pinOff {
		return tokenstore.Pin{}
	}
	return tokenstore.Pin{Provider: tokenstore.Fold(p.Name), Issuer: p.issuer(), Claim: subject.Claim, Subject: subject.Value, Audience: subject.Audience}
}

// fingerprint stands for the part of the config that lets a token in: a workload's rule,
// an access token's resource, or both. Stores hold these, so a change here ends tokens.
func (p *Provider) fingerprint(rule *oidc.Rule, resource string) string {
	rule = cmp.Or(rule, new(oidc.Rule))
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %q %q", p.issuer(), resource, rule.Application, rule.Claims))
	return hex.EncodeToString(sum[:16])
}

// workloadKey stands for whoever meets a rule, whatever their application is called. It has
// upper-case letters, so it cannot equal a folded name or email.
func (p *Provider) workloadKey(rule oidc.Rule) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %q", p.issuerWithKeys(), rule.Claims))
	return "WORKLOAD:" + hex.EncodeToString(sum[:16])
}

func (c *Config) workloads() accounts.Workloads {
	workloads := accounts.Workloads{}
	for _, p := range c.Providers {
		for _, rule := range p.Verifier.Config().Rules {
			name := tokenstore.Fold(rule.Application)
			workloads[name] = append(workloads[name], p.workloadKey(rule))
		}
	}
	return workloads
}

func (p *Provider) mapping() access.Mapping {
	m, config := access.Mapping{Roles: p.Roles}, p.Verifier.Config()
	for _, resource := range config.Resources {
		m.Rules = append(m.Rules, p.fingerprint(nil, resource))
	}
	for _, rule := range config.Rules {
		for _, resource := range append([]string{""}, config.Resources...) {
			m.Rules = append(m.Rules, p.fingerprint(&rule, resource))
		}
	}
	return m
}

var guidForm = regexp.MustCompile(`^[[:xdigit:]]{8}(-[[:xdigit:]]{4}){3}-[[:xdigit:]]{12}$`)

// sameClaimedGroup minds case, since a provider may let anybody make "Admins"
// beside "admins". Entra ID's groups are GUIDs, whose case means nothing.
func sameClaimedGroup(a, b string) bool {
	sameGUID := strings.EqualFold(a, b) && guidForm.MatchString(a)
	return sameGUID || accounts.Tidy(a) == accounts.Tidy(b)
}

// parseToken reads a token, and finds the blocks with the issuer that it claims.
func (c *Config) parseToken(text string) (*oidc.Token, IssuerGroup, error) {
	token, err := oidc.Parse(text)
	if err != nil {
		return nil, nil, err
	}
	at := slices.IndexFunc(c.Providers, func(p *Provider) bool { return p.Verifier.Issues(token.Issuer()) })
	if at < 0 {
		at = slices.IndexFunc(c.Providers, func(p *Provider) bool { return p.Verifier.MayHaveSigned(token) })
	}
	if at < 0 {
		return nil, nil, fmt.Errorf("%w %s", ErrUnknownIssuer, joinPresent("; ", fmt.Sprintf("%.200q", token.Issuer()), token.Advice()))
	}
	return token, c.GroupOf(c.Providers[at]), nil
}

// identityOf returns the identity of a person or an application whose token a block has verified.
func (in signIn) identityOf(ctx context.Context, p *Provider, method string, caller oidc.Caller) (identity, error) {
	id := identity{report: report{method: method, provider: p.Name}}
	if caller.Rule != nil {
		return withApplication(id, in.Registry, p, caller), nil
	}
	id.provedName = caller.Email
	pin, err := in.pinOf(ctx, p, caller)
	if err != nil {
		return id, err
	}
	id.remarks = []string{caller.GroupsUnread}
	id.ifUnmatched = caller.Miss
	id.terms.groups = p.among(caller.Groups, sameClaimedGroup)
	byEmail := func(ctx context.Context) (accounts.Account, error) {
		account, err := in.Registry.ByEmail(ctx, caller.Email)
		if err != nil || p.pinOff {
			return account, err
		}
		return account, in.config.checkFormerPins(p, account, pin)
	}
	id.lookup = lookup{
		kind:          tokenstore.Technician,
		pin:           pin,
		byName:        byEmail,
		providerToken: &accounts.ProviderToken{Issued: caller.Issued, Access: caller.AccessToken, Name: caller.Email, Pin: pin},
	}
	if caller.GroupsLeftOut {
		id.remarks = append(id.remarks, "the provider left the groups out of the token, as too many")
	}
	if lacksSubject(pin) {
		// It may be the holder of a disabled account, under a new email.
		id.remarks = append(id.remarks, "the token has no claim "+pin.Claim+", so it neither pins, enrolls nor opens a pinned account; have the provider send it, or set `pin`")
	} else if p.enrolls(id.terms.groups) {
		id.lookup.newcomer = accounts.Account{Name: caller.Email, Email: caller.Email}
	}
	return id, nil
}

func withApplication(id identity, registry *accounts.Registry, p *Provider, caller oidc.Caller) identity {
	name := caller.Rule.Application
	id.provedName = name
	if caller.Subject.Value != "" {
		id.remarks = []string{fmt.Sprintf("sub %.300q", caller.Subject.Value)}
	}
	id.lookup = lookup{
		kind:          tokenstore.Application,
		byName:        func(ctx context.Context) (accounts.Account, error) { return registry.Get(ctx, name) },
		providerToken: &accounts.ProviderToken{Issued: caller.Issued, Access: caller.AccessToken, Name: name, Workload: p.workloadKey(*caller.Rule)},
	}
	return id
}

// lacksSubject reports whether a provider pins by a claim that its token did not have.
func lacksSubject(pin tokenstore.Pin) bool { return pin.Claim != "" && pin.Subject == "" }
