package caddymodule

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/signin"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers"
	"github.com/gatehouse/gatehouse/verifiers/oidc"
)

// SSO is an OpenID Connect provider.
type SSO struct {
	// A name for logs. Tokens get their groups' roles through it.
	Name string `json:"name"`

	// The iss claim of its ID tokens: an https URL, or http on loopback.
	Issuer string `json:"issuer"`

	// Where the gateway reaches it, if not at the issuer: the URL that stands for
	// the issuer's, or that of the discovery document.
	Discovery string `json:"discovery,omitempty"`

	// The URL or the file of its keys, in place of discovery.
	JWKS string `json:"jwks,omitempty"`

	// The client IDs whose ID tokens count, and the audiences of workloads' tokens.
	Audiences []string `json:"audiences,omitempty"`

	// The audiences of the access tokens that `accept sso` takes.
	Resources []string `json:"resources,omitempty"`

	// A PEM file of the authorities that sign its certificate. Default: the system's.
	CA string `json:"ca,omitempty"`

	// The claim that holds the account's email. Default: email.
	Claim string `json:"claim,omitempty"`

	// The claims to try in turn if a token lacks that one.
	FallbackClaims []string `json:"fallback_claims,omitempty"`

	// Believes an email that comes without email_verified.
	TrustEmail bool `json:"trust_email,omitempty"`

	// Believes an email even if email_verified is false. It needs domains.
	TrustEmailAlways bool `json:"trust_email_always,omitempty"`

	// The claim that ties an account to one person, or "off". Default: sub, and for
	// Entra ID oid.
	Pin string `json:"pin,omitempty"`

	// The only email domains that it may vouch for. Default: any.
	Domains []string `json:"domains,omitempty"`

	// The claim that lists the person's groups. Default: groups.
	GroupsClaim string `json:"groups_claim,omitempty"`

	// The roles that each group gives.
	Roles map[string][]string `json:"roles,omitempty"`

	// The groups whose members get a technician account at their first sign-in.
	Enroll []string `json:"enroll,omitempty"`

	// The rules by which a token signs in as an application.
	Applications []SSOApplication `json:"applications,omitempty"`
}

// SSOApplication is a rule by which a workload's token signs in.
type SSOApplication struct {
	// The application, declared or stored, that it signs in as.
	ClientID string `json:"client_id"`

	// The value that each claim must have. One that ends in * stands for all that
	// start with the rest.
	Claims map[string]string `json:"claims"`
}

const pinOff = "off"

// build returns the provider of a block, given those of the blocks before it.
func (s SSO) build(e *expander, earlier []*signin.Provider) (*signin.Provider, error) {
	config := s.verifierConfig(e)
	rules := groupRules(e, s.Roles, s.Enroll)
	if e.err != nil {
		return nil, e.err
	}
	if s.Name == "" {
		return nil, errors.New("it needs a name")
	}
	for _, other := range earlier {
		if tokenstore.Fold(other.Name) == tokenstore.Fold(s.Name) {
			return nil, errors.New("there are two of this name; rename one")
		}
	}
	verifier, err := oidc.New(config)
	if err != nil {
		return nil, err
	}
	// A server may be down for now, but a file that is wrong stays so.
	if keysInFile(config) {
		if finding := verifier.Check(context.Background()); finding.Status == verifiers.Fault {
			return nil, fmt.Errorf("jwks: %s; %s", finding.Detail, finding.Remedy)
		}
	}
	for _, other := range earlier {
		if err := checkOwnKeys(verifier, other); err != nil {
			return nil, err
		}
	}
	return signin.NewProvider(s.Name, verifier, rules, s.Pin == pinOff), nil
}

// checkOwnKeys refuses a block that has another's issuer, and plainly has its keys too. Keys that
// have to be fetched are compared by `check`, and whenever a token is verified.
func checkOwnKeys(verifier *oidc.Provider, other *signin.Provider) error {
	own, others := verifier.Config(), other.Verifier.Config()
	if !verifier.Issues(others.Issuer) {
		return nil
	}
	if own.JWKS == others.JWKS && own.Discovery == others.Discovery {
		return fmt.Errorf("sso %s has the same issuer and keys; if they are one provider, make them one block with both audiences, "+
			"and if they are two, such as two clusters, give each its own `jwks` or `discovery`", other.Name)
	}
	if !keysInFile(own) || !keysInFile(others) {
		return nil
	}
	if err := (oidc.Group{other.Verifier, verifier}).CheckKeys(context.Background()); err != nil {
		return fmt.Errorf("sso %s has the same issuer, and %w; give each block only its own keys", other.Name, err)
	}
	return nil
}

func keysInFile(config oidc.Config) bool {
	return config.JWKS != "" && !strings.Contains(config.JWKS, "://")
}

// verifierConfig leaves any error in the expander.
func (s SSO) verifierConfig(e *expander) oidc.Config {
	config := oidc.Config{
		Issuer:          e.text("issuer", s.Issuer),
		Discovery:       e.text("discovery", s.Discovery),
		JWKS:            e.text("jwks", s.JWKS),
		Roots:           e.roots(s.CA),
		Audiences:       audienceList(e, "audience", s.Audiences),
		Resources:       audienceList(e, "resource", s.Resources),
		EmailClaim:      s.Claim,
		FallbackClaims:  s.FallbackClaims,
		GroupsClaim:     s.GroupsClaim,
		TrustEmail:      s.TrustEmail || s.TrustEmailAlways,
		TrustUnverified: s.TrustEmailAlways,
	}
	if s.Pin != pinOff {
		config.SubjectClaim = s.Pin
	}
	for _, a := range s.Applications {
		config.Rules = append(config.Rules, a.rule(e))
	}
	for _, written := range s.Domains {
		domain := strings.TrimPrefix(written, "@")
		if domain == "" || strings.ContainsAny(domain, "*@, ") {
			e.fail("domains", fmt.Errorf("%q is not a domain; list each in full, such as example.com", domain))
		}
		config.Domains = append(config.Domains, domain)
	}
	return config
}

func audienceList(e *expander, setting string, written []string) []string {
	audiences := e.list(setting, written)
	if slices.ContainsFunc(audiences, func(audience string) bool { return strings.HasSuffix(audience, ",") }) {
		e.fail(setting, errors.New("one ends in a comma; separate them by spaces only"))
	}
	return audiences
}

func (a SSOApplication) rule(e *expander) oidc.Rule {
	rule := oidc.Rule{Application: tokenstore.Fold(a.ClientID), Claims: map[string]string{}}
	if rule.Application == "" {
		e.fail("application", errors.New("it needs a client ID"))
	}
	for claim, value := range a.Claims {
		rule.Claims[claim] = e.text("application "+a.ClientID, value)
	}
	return rule
}

func groupRules(e *expander, roles map[string][]string, enroll []string) signin.GroupRules {
	rules := signin.GroupRules{Roles: map[string][]string{}, Enroll: enroll}
	for group, list := range roles {
		cleaned, err := accounts.CleanRoles(list)
		if err != nil {
			e.fail("role", err)
		}
		rules.Roles[group] = cleaned
	}
	if _, blank := roles[""]; blank || slices.Contains(enroll, "") {
		e.fail("role or enroll", errors.New("a group's name is empty"))
	}
	return rules
}
