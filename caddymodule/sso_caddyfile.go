package caddymodule

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse/gatehouse/verifiers/oidc"
)

func (p *appParser) parseSSO(d *caddyfile.Dispenser, name string) error {
	s, issuerLine := SSO{Name: name}, d.Token()
	claim := line("claim <name>...", 1, math.MaxInt, func(args []string) error {
		s.Claim, s.FallbackClaims = args[0], args[1:]
		return nil
	})
	claim.repeatable = false // their order matters
	err := parseBlock(d, "sso",
		line("issuer <url>", 1, 1, func(args []string) error {
			s.Issuer, issuerLine = args[0], d.Token()
			return nil
		}),
		text("discovery <url>", &s.Discovery),
		text("jwks <url or file>", &s.JWKS),
		list("audience <client id>...", &s.Audiences),
		list("resource <audience>...", &s.Resources),
		text("ca <pem file>", &s.CA),
		claim,
		line("trust_email [always]", 0, 1, func(args []string) error {
			s.TrustEmail = true
			s.TrustEmailAlways = len(args) == 1
			if s.TrustEmailAlways && args[0] != "always" {
				return errUsage
			}
			return nil
		}),
		list("domains <domain>...", &s.Domains),
		text("pin <claim> | off", &s.Pin),
		text("groups_claim <name>", &s.GroupsClaim),
		groupRoles(&s.Roles),
		list("enroll <group>...", &s.Enroll),
		line("application <client id> <claim>=<value>...", 2, math.MaxInt, s.parseApplication),
	)
	if err != nil {
		return err
	}
	p.SSO = append(p.SSO, s)
	s = s.withStandIns(fmt.Sprintf("https://%d.invalid", len(p.SSO)))
	issuerIsFetched := s.Issuer != "" && s.Discovery == "" && s.JWKS == ""
	if issuerIsFetched {
		if err := oidc.CheckIssuer(s.Issuer); err != nil {
			return at(issuerLine, err)
		}
	}
	provider, err := s.build(new(expander), p.providers)
	if err != nil {
		return fmt.Errorf("sso %s: %w", name, err)
	}
	p.providers = append(p.providers, provider)
	return nil
}

func (s *SSO) parseApplication(args []string) error {
	a := SSOApplication{ClientID: args[0], Claims: map[string]string{}}
	for _, condition := range args[1:] {
		claim, value, _ := strings.Cut(condition, "=")
		if claim == "" || value == "" || strings.Contains(a.ClientID, "=") {
			return errUsage
		}
		if _, twice := a.Claims[claim]; twice {
			return fmt.Errorf("the claim %s is named twice; to allow either value, write a line for each", claim)
		}
		a.Claims[claim] = value
	}
	s.Applications = append(s.Applications, a)
	return nil
}

// withStandIns returns settings that can be checked before placeholders and files
// can be read.
func (s SSO) withStandIns(url string) SSO {
	s.Issuer = known(s.Issuer, url)
	s.Discovery = known(s.Discovery, url)
	s.CA = ""
	if s.JWKS != "" && !strings.Contains(known(s.JWKS, ""), "://") {
		s.JWKS = url
	}
	s.Audiences, s.Resources = slices.Clone(s.Audiences), slices.Clone(s.Resources)
	for _, audiences := range [][]string{s.Audiences, s.Resources} {
		for i, audience := range audiences {
			audiences[i] = known(audience, "stand-in")
		}
	}
	s.Applications = slices.Clone(s.Applications)
	for i, a := range s.Applications {
		s.Applications[i].Claims = maps.Clone(a.Claims)
		for claim, value := range a.Claims {
			if hasPlaceholder(value) {
				// What the rule lets in is not known yet, and so neither is whether its issuer allows that.
				s.Applications[i].Claims[claim] = "stand-in"
				if s.Issuer != "" {
					s.Issuer = url
				}
			}
		}
	}
	return s
}
