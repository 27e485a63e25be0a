package oidc

import (
	"crypto/x509"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"
)

const (
	google    = "https://accounts.google.com"
	entraHost = `(?i)^https://(login\.(microsoftonline|windows|microsoft|partner\.microsoftonline|chinacloudapi)|sts\.(windows|chinacloudapi)|[^./]+\.ciamlogin)\.[a-z]+/`
)

var (
	entraIssuer       = regexp.MustCompile(entraHost)
	sharedEntraIssuer = regexp.MustCompile(entraHost + `(common|organizations|consumers|\{tenantid\})(/|$)`)
)

// Config describes a provider.
type Config struct {
	// Issuer is its URL: https, or http on loopback. With Discovery or JWKS it is
	// only a name, of any form.
	Issuer string
	// Audiences are the client IDs whose ID tokens count.
	Audiences []string
	// Roots verify its certificate. Nil means the system's.
	Roots *x509.CertPool
	// EmailClaim defaults to "email", and GroupsClaim to "groups".
	EmailClaim, GroupsClaim string
	// TrustEmail accepts an email that comes without email_verified.
	TrustEmail bool
	// Domains, if there are any, are the only email domains it may vouch for.
	Domains []string
	// Now defaults to time.Now.
	Now func() time.Time

	// Discovery is where it is reached, if not at Issuer: the URL that stands for
	// the issuer's, or that of the discovery document.
	Discovery string
	// JWKS is the URL or the file of its keys, in place of discovery.
	JWKS string
	// FallbackClaims are tried in turn if a token lacks EmailClaim.
	FallbackClaims []string
	// TrustUnverified also accepts an email whose email_verified is false. It needs
	// TrustEmail and Domains.
	TrustUnverified bool
	// SubjectClaim is one that every person's token must have, and that is the same
	// for all audiences. Without it, the subject is sub, or Entra ID's oid.
	SubjectClaim string
	// Resources are the audiences whose tokens count without an exchange.
	Resources []string
	// Rules tell the tokens of applications.
	Rules []Rule
}

func (c Config) check() error {
	if err := c.checkPlaces(); err != nil {
		return err
	}
	shared, isShared := sharedIssuers[bareIssuer(c.Issuer)]
	switch {
	case len(c.Audiences)+len(c.Resources) == 0 && len(c.Rules) > 0:
		return errors.New("it needs `audience <name>`: the audience that your workloads ask their tokens for, such as the API's URL")
	case len(c.Audiences)+len(c.Resources) == 0 || slices.Contains(c.Audiences, ""):
		return errors.New("it needs `audience <client id>`: the ID under which your client is registered with the provider")
	case slices.Contains(c.Resources, ""):
		return errors.New("a resource is empty")
	case firstOf(c.Resources, graphAudiences) != "":
		return errors.New("only Microsoft Graph can verify its own tokens; expose an API in your registration, and name its client ID as the resource")
	case len(c.Resources) > 0 && isShared && len(c.Rules) == 0:
		return fmt.Errorf("%s signs only ID tokens, so `resource` works only for workloads; add an `application` rule, or write `audience` and have people exchange their tokens", shared.name)
	case c.TrustUnverified && (len(c.Domains) == 0 || !c.TrustEmail):
		return errors.New("`trust_email always` needs `domains`: list those in which users cannot choose their address")
	}
	for _, rule := range c.Rules {
		if err := rule.check(c.Issuer); err != nil {
			return fmt.Errorf("application %s: %w", rule.Application, err)
		}
	}
	return nil
}

func (c Config) checkPlaces() error {
	if c.Discovery != "" && c.JWKS != "" {
		return errors.New("`jwks` takes the place of `discovery`; keep one")
	}
	if err := checkKeyURL("discovery", c.Discovery); err != nil {
		return err
	}
	if !c.keysInFile() {
		if err := checkKeyURL("jwks", c.JWKS); err != nil {
			return err
		}
	}
	err := CheckIssuer(c.Issuer)
	if _, unsafe := errors.AsType[unsafeIssuer](err); unsafe && c.Discovery+c.JWKS != "" {
		return nil // it is never fetched
	}
	return err
}

func checkKeyURL(setting, address string) error {
	if address == "" {
		return nil
	}
	u, err := url.Parse(address)
	if err != nil || !isSafe(u) || u.User != nil {
		return fmt.Errorf("`%s` must be an https URL without a user, or http on loopback: whoever can change the keys on their way can sign in as anybody", setting)
	}
	return nil
}

// keysInFile reports whether JWKS names a file, and not a URL.
func (c Config) keysInFile() bool { return c.JWKS != "" && !strings.Contains(c.JWKS, "://") }

type unsafeIssuer string

func (u unsafeIssuer) Error() string {
	return fmt.Sprintf("the issuer %q must be an https URL, or http on loopback", string(u))
}

// CheckIssuer says what is wrong with an issuer's URL, if anything is.
func CheckIssuer(issuer string) error {
	u, err := url.Parse(issuer)
	switch {
	case issuer == "":
		return errors.New("it needs `issuer <url>`: the iss claim of the provider's ID tokens")
	case sharedEntraIssuer.MatchString(issuer):
		return fmt.Errorf("the issuer %s stands for many tenants, and no token names it; add one sso block for each tenant, with its ID in the URL", issuer)
	case err != nil || !isSafe(u):
		return unsafeIssuer(issuer)
	case u.User != nil || u.RawQuery != "" || u.Fragment != "" || strings.Contains(u.Path, "/.well-known/"):
		return errors.New("the issuer must be the bare URL of the iss claim, without a user, a query or /.well-known/…")
	}
	return nil
}

func isSafe(u *url.URL) bool {
	address, _ := netip.ParseAddr(u.Hostname())
	loopback := address.IsLoopback() || u.Hostname() == "localhost"
	if u.Scheme == "http" {
		return loopback
	}
	return u.Scheme == "https" && u.Hostname() != ""
}

// bareIssuer is the form in which issuers are compared. Google may leave out the
// scheme, and a final slash is easily lost on the way into a config.
func bareIssuer(issuer string) string {
	if issuer == "accounts.google.com" {
		return google
	}
	return strings.TrimSuffix(issuer, "/")
}
