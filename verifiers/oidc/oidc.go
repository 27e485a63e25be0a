// Package oidc verifies the ID tokens and JWT access tokens of OpenID Connect
// providers.
package oidc

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse/gatehouse/verifiers"
)

// ErrStaleKeys means that a token cannot be judged before [Provider.Refresh].
var ErrStaleKeys = fmt.Errorf("%w: the provider's keys must be fetched", verifiers.ErrUnavailable)

// A Provider verifies the tokens of one issuer. It asks the issuer for its keys
// only when it first needs them.
type Provider struct {
	config Config
	keys   *keyCache
}

// A Caller is whom a token proves: an application if Rule is set, or else a person.
type Caller struct {
	// Person has only the subject for an application.
	Person
	// Rule is the first of the config's that the token meets.
	Rule *Rule
	// Miss says why it met none, if there are any.
	Miss string

	// AccessToken is set for an access token, and for an ID token that is used as one.
	AccessToken bool
	// Audience is the first configured audience or resource that it is for.
	Audience string
	// Resources are all the configured resources that it is for.
	Resources []string
	// NeedsOptIn is set by [Provider.Bearer] for an ID token that [Provider.Access] refuses.
	NeedsOptIn bool
	// Issued is zero only for an ID token that does not say.
	Issued, Expires time.Time

	scopes []string
	// shortScopes is set for Entra ID, whose clients ask for api://<API>/<scope> and get
	// a token that says only <scope>.
	shortScopes bool
}

// HasScope reports whether the token's claim scope or scp grants a scope.
func (c Caller) HasScope(scope string) bool {
	if c.shortScopes && strings.Contains(scope, "://") {
		scope = scope[strings.LastIndexByte(scope, '/')+1:]
	}
	return slices.Contains(c.scopes, scope)
}

// New checks the config. It does no I/O.
func New(config Config) (*Provider, error) {
	if err := config.check(); err != nil {
		return nil, err
	}
	if config.Now == nil {
		config.Now = time.Now
	}
	return &Provider{config: config, keys: newKeyCache(config)}, nil
}

// Config returns what it was made from. Callers must not change the lists.
func (p *Provider) Config() Config { return p.config }

// Issues reports whether an iss claim names this provider.
func (p *Provider) Issues(issuer string) bool {
	return bareIssuer(issuer) == bareIssuer(p.config.Issuer)
}

// MayHaveSigned is like Issues, but also knows the other issuer that ADFS has for
// access tokens. Only the discovery document can confirm that one.
func (p *Provider) MayHaveSigned(t *Token) bool {
	if p.Issues(t.Issuer()) || t.Issuer() == p.keys.state.Load().accessIssuer {
		return true
	}
	own, err := url.Parse(p.config.Issuer)
	return err == nil && t.Issuer() == "http://"+own.Hostname()+"/adfs/services/trust"
}

func (p *Provider) isEntra() bool { return entraIssuer.MatchString(p.config.Issuer) }

// Inherit takes over the keys of the provider that p replaces, so that a reload
// during an outage loses none. It does nothing if the two differ in whom they
// trust, or if the keys are in a file.
func (p *Provider) Inherit(old *Provider) {
	own, other := p.config, old.config
	sameSource := own.Discovery == other.Discovery && own.JWKS == other.JWKS && own.Roots.Equal(other.Roots)
	if p.Issues(other.Issuer) && sameSource && !own.keysInFile() {
		p.keys.state.Store(old.keys.state.Load())
	}
}

// Refresh fetches the keys, unless that was tried a moment ago.
func (p *Provider) Refresh(ctx context.Context) { p.keys.refresh(ctx) }

func rejected(reason string) error { return fmt.Errorf("%w: %s", verifiers.ErrRejected, reason) }

// Verify returns the person that an ID token proves.
func (p *Provider) Verify(ctx context.Context, token string) (Person, error) {
	parsed, err := Parse(token)
	if err != nil {
		return Person{}, err
	}
	caller, err := p.Exchange(ctx, parsed)
	if caller.Rule != nil {
		return Person{}, rejected("it is the token of an application")
	}
	return caller.Person, err
}

// Exchange judges a token that is offered in return for another. A person's must be
// an ID token. An application's may be an access token, since Entra ID gives it no other.
func (p *Provider) Exchange(ctx context.Context, t *Token) (Caller, error) {
	token, err := p.verify(t)
	if errors.Is(err, ErrStaleKeys) {
		p.Refresh(ctx)
		token, err = p.verify(t)
	}
	if err != nil {
		return Caller{}, err
	}
	kind, evidence := p.kindOf(token)
	if kind == otherToken {
		return Caller{}, rejected("it is not an ID token, by " + evidence)
	}
	audiences := p.config.Audiences
	if kind == accessToken {
		audiences = slices.Concat(audiences, p.config.Resources)
	}
	caller, err := p.caller(token, kind, audiences)
	if err != nil || caller.Rule != nil {
		return caller, err
	}
	// Where no resource takes access tokens, only one that says what it is gets refused:
	// the other signs are guesses, and some providers' ID tokens have them.
	if kind == accessToken && (len(p.config.Resources) > 0 || evidence == typedAccess) {
		return caller.refuse(rejected("it is not an ID token but an access token, by " + evidence))
	}
	party := t.claims.text("azp")
	if party != "" && !slices.Contains(audiences, party) {
		return caller.refuse(rejected("it was issued to a client (azp) that is not among the audiences"))
	}
	return p.withPerson(caller, token)
}

// Access judges a token that is sent with a request, for one of the resources. That is an
// access token, or an application's ID token from a platform that signs no other kind, such
// as Google. It does no I/O, so that callers can ration the work: on ErrStaleKeys they call
// Refresh and ask again.
func (p *Provider) Access(t *Token) (Caller, error) {
	caller, err := p.Bearer(t)
	if caller.NeedsOptIn {
		return Caller{}, rejected("it is not an access token but an application's ID token")
	}
	return caller, err
}

// Bearer is like Access, but takes an application's ID token from any provider. Where Access
// would not, it sets NeedsOptIn. It never takes a person's ID token.
func (p *Provider) Bearer(t *Token) (Caller, error) {
	if len(p.config.Resources) == 0 {
		return Caller{}, rejected("its provider has no `resource`, so none of its tokens is taken as it is")
	}
	token, err := p.verify(t)
	if err != nil {
		return Caller{}, err
	}
	kind, evidence := p.kindOf(token)
	if kind == otherToken {
		return Caller{}, rejected("it is not an access token, by " + evidence)
	}
	_, signsOnlyIDTokens := sharedIssuers[bareIssuer(p.config.Issuer)]
	if signsOnlyIDTokens {
		kind, evidence = idToken, "its issuer"
	}
	if kind == idToken {
		rule, miss, err := p.rule(t.claims)
		if err != nil {
			return Caller{}, err
		}
		if rule == nil {
			return Caller{Miss: miss}.refuse(rejected("it is not an access token but an ID token, by " + evidence))
		}
	}
	caller, err := p.caller(token, accessToken, p.config.Resources)
	if err != nil {
		return Caller{}, err
	}
	if !p.config.Now().Before(caller.Expires) {
		return caller.refuse(rejected("it has expired")) // no skew: the session ends at exp
	}
	if caller.Rule == nil {
		return p.withPerson(caller, token)
	}
	caller.NeedsOptIn = kind == idToken && !signsOnlyIDTokens
	return caller, nil
}

// caller makes the checks that people's and applications' tokens have in common, for a
// token that is used as the given kind.
func (p *Provider) caller(t verifiedToken, usedAs kind, audiences []string) (Caller, error) {
	issued, err := t.issuedAt(p.config.Now())
	if err != nil {
		return Caller{}, err
	}
	addressees := t.addressees()
	caller := Caller{
		AccessToken: usedAs == accessToken,
		Audience:    firstOf(audiences, addressees),
		Issued:      issued,
		Expires:     t.expires,
		scopes:      slices.Concat(t.claims.texts("scope"), t.claims.texts("scp")),
		shortScopes: p.isEntra(),
	}
	for _, resource := range p.config.Resources {
		if slices.Contains(addressees, resource) {
			caller.Resources = append(caller.Resources, resource)
		}
	}
	switch {
	case caller.Audience == "":
		return Caller{}, rejected(fmt.Sprintf("its audience %.100q is not among the configured ones", addressees))
	case caller.AccessToken && caller.Issued.IsZero():
		return Caller{}, rejected("it has no claim iat, so it could not be revoked")
	case caller.AccessToken && t.claims["cnf"] != nil:
		return Caller{}, rejected("it is bound to a key (cnf), whose proof is not checked here; ask for a bearer token")
	}
	caller.Rule, caller.Miss, err = p.rule(t.claims)
	if err != nil {
		return Caller{}, err
	}
	if caller.Rule != nil {
		caller.Subject = Subject{Claim: "sub", Value: t.claims.text("sub")}
	}
	return caller, nil
}

// withPerson completes the caller of a token that meets no rule.
func (p *Provider) withPerson(caller Caller, t verifiedToken) (Caller, error) {
	person, err := p.person(t.claims, t.keys, caller.Audience)
	if err != nil {
		return caller.refuse(err)
	}
	caller.Person = person
	return caller, nil
}

// refuse returns the error, with the application rule that the token came nearest to.
func (c Caller) refuse(err error) (Caller, error) {
	if c.Rule == nil && c.Miss != "" {
		err = fmt.Errorf("%w; and %s", err, c.Miss)
	}
	return Caller{}, err
}

// Check fetches the provider's description and keys.
func (p *Provider) Check(ctx context.Context) verifiers.Finding {
	finding := verifiers.Finding{Subject: p.config.Issuer, Status: verifiers.Fine}
	keys, err := p.keys.source.fetch(ctx)
	if err == nil && len(keys.keys) == 0 {
		err = errors.New("it publishes no signing key")
	}
	if err != nil {
		finding.Status, finding.Detail, finding.Remedy = verifiers.Fault, err.Error(), p.keys.source.remedy()
		if _, ok := errors.AsType[x509.UnknownAuthorityError](err); ok {
			finding.Remedy = "name the provider's certificate authority with `ca <pem file>`"
		}
		return finding
	}
	finding.Detail = fmt.Sprintf("signing keys: %d", len(keys.keys))
	if !keys.publicSubjects && !p.isEntra() && p.config.SubjectClaim == "" && len(p.config.Audiences)+len(p.config.Resources) > 1 {
		finding.Detail += "; sub may differ from client to client, so it identifies a person for one audience only"
	}
	shared, isShared := sharedIssuers[bareIssuer(p.config.Issuer)]
	for _, rule := range p.config.Rules {
		if isShared && !shared.ids.tie(rule) {
			finding.Status, finding.Remedy = verifiers.Warning, "add "+shared.advice
			finding.Detail += "; a rule for " + rule.Application + " rests on a name, which another customer can take once it is given up"
		}
	}
	return finding
}
