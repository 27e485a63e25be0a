package caddymodule

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"go.uber.org/zap"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/signin"
	"github.com/gatehouse/gatehouse/verifiers/kerberos"
	"github.com/gatehouse/gatehouse/verifiers/ldap"
	"github.com/gatehouse/gatehouse/verifiers/ntlm"
)

const defaultRecheck = 5 * time.Minute

// Domain is an LDAP directory, a Kerberos realm, or Active Directory as both.
type Domain struct {
	// The DOMAIN of DOMAIN\user: in Active Directory, the NetBIOS name.
	Name string `json:"name"`

	// The DNS name. user@realm is then the same login as NAME\user.
	Realm string `json:"realm,omitempty"`

	// Further endings of the users' UPNs, beside the realm. They need ldap.
	UPNSuffixes []string `json:"upn_suffixes,omitempty"`

	// "off" matches accounts by name alone. Default: an account is pinned to the SID or
	// entryUUID of whoever first signs in to it.
	Pin string `json:"pin,omitempty"`

	// ldaps:// URLs, or ldap:// for StartTLS. They are tried in order.
	LDAP []string `json:"ldap,omitempty"`

	// A PEM file of the authorities that sign the servers' certificates. Default:
	// the system's.
	CA string `json:"ca,omitempty"`

	// Uses ldap:// without StartTLS, so that passwords cross the network readable.
	InsecurePlaintext bool `json:"insecure_plaintext,omitempty"`

	// Where users and groups are searched for.
	BaseDN string `json:"base_dn,omitempty"`

	// The DN or login of the service account that searches, and its password.
	BindUser     string `json:"bind_user,omitempty"`
	BindPassword string `json:"bind_password,omitempty"`

	// The filter that finds a user, with %s for the name. Default: one that matches
	// sAMAccountName or uid.
	UserFilter string `json:"user_filter,omitempty"`

	// How soon a change in the directory reaches tokens that are already issued. Default: 5m.
	Recheck caddy.Duration `json:"recheck,omitempty"`

	// The keytab file of this server's HTTP/ principal. It turns Kerberos on.
	Keytab string `json:"keytab,omitempty"`

	// The path of Samba's ntlm_auth, or just that name. It turns NTLM on.
	NTLM string `json:"ntlm,omitempty"`

	// The roles that each group gives. A group is a name, a DN or a SID.
	Roles map[string][]string `json:"roles,omitempty"`

	// The groups whose members get a technician account at their first sign-in.
	Enroll []string `json:"enroll,omitempty"`
}

func (d Domain) names() accounts.Domain {
	return accounts.Domain{Name: d.Name, Realm: d.Realm, UPNSuffixes: d.UPNSuffixes}
}

func (d Domain) allNames() []string { return append([]string{d.Name, d.Realm}, d.UPNSuffixes...) }

// check finds the mistakes that need no file and no placeholder's value.
func (d Domain) check(earlier []Domain) error {
	hasLDAP := len(d.LDAP) > 0
	hasLDAPSettings := d.CA != "" || d.BaseDN != "" || d.BindUser != "" || d.UserFilter != "" || d.InsecurePlaintext
	isBadSuffix := func(suffix string) bool { return suffix == "" || strings.ContainsAny(suffix, `\@ *,{`) }
	switch {
	case d.Name == "" || strings.ContainsAny(d.Name+d.Realm, `\@ `):
		return errors.New(`its name and realm must be single words without \ or @, such as CORP and corp.example.com`)
	case !hasLDAP && d.Keytab == "" && d.NTLM == "":
		return errors.New("it has no authentication method; give it ldap, keytab or ntlm")
	case !hasLDAP && hasLDAPSettings:
		return errors.New("it has settings for LDAP but no server; add `ldap <url>`, or remove them")
	case slices.ContainsFunc(d.UPNSuffixes, isBadSuffix):
		return errors.New("upn_suffix takes DNS names, each whole and without the @, such as example.com")
	case !hasLDAP && len(d.UPNSuffixes) > 0:
		return errors.New("upn_suffix needs `ldap <url>`, because a UPN is looked up in the directory")
	case d.Pin != "" && d.Pin != "off":
		return errors.New("a domain pins by SID or entryUUID; write `pin off`, or leave pin out")
	case d.Keytab != "" && d.Realm == "" && !strings.Contains(d.Name, "."):
		return errors.New("a keytab needs `realm <DNS name>`, to say which realm's tickets are accepted")
	case d.Recheck != 0 && time.Duration(d.Recheck) < time.Second:
		return errors.New("recheck must be at least 1s")
	}
	for _, group := range slices.AppendSeq(slices.Clone(d.Enroll), maps.Keys(d.Roles)) {
		if !hasLDAP && !strings.HasPrefix(strings.ToUpper(group), "S-1-") {
			return fmt.Errorf("without ldap, groups are known only by the SIDs in a ticket; write the SID of %q, or add ldap", group)
		}
	}
	for _, other := range earlier {
		for _, name := range d.allNames() {
			taken := slices.ContainsFunc(other.allNames(), func(theirs string) bool { return strings.EqualFold(name, theirs) })
			if name != "" && taken {
				return fmt.Errorf("the domain %s goes by %s too; a login must belong to one domain", other.Name, name)
			}
		}
		if d.NTLM != "" && other.NTLM != "" && d.NTLM != other.NTLM {
			return fmt.Errorf("the domain %s names another ntlm_auth; all must use the same, since a client names its domain only after the challenge", other.Name)
		}
	}
	return nil
}

func (d Domain) directory(e *expander) (*ldap.Directory, ldap.Config, error) {
	config := ldap.Config{
		URLs:              e.list("ldap", d.LDAP),
		Roots:             e.roots(d.CA),
		InsecurePlaintext: d.InsecurePlaintext,
		BaseDN:            e.text("base_dn", d.BaseDN),
		BindUser:          e.text("bind", d.BindUser),
		BindPassword:      e.text("bind", d.BindPassword),
		UserFilter:        d.UserFilter,
	}
	if e.err != nil || len(d.LDAP) == 0 {
		return nil, config, e.err
	}
	directory, err := ldap.New(config)
	return directory, config, err
}

// buildDomain adds a domain to the config. It does so before anything can fail, so that
// closeDomains also closes a half-built one.
func (app *App) buildDomain(d Domain) error {
	var e expander
	config := app.config.SignIn
	built := &signin.Domain{
		Domain:     d.names(),
		PinOff:     d.Pin == "off",
		GroupRules: groupRules(&e, d.Roles, d.Enroll),
		Recheck:    cmp.Or(time.Duration(d.Recheck), defaultRecheck),
	}
	keytab := e.file("keytab", d.Keytab)
	program := e.text("ntlm", d.NTLM)
	config.Domains = append(config.Domains, built)
	directory, ldapConfig, err := d.directory(&e)
	if err != nil {
		return err
	}
	if directory != nil {
		built.Directory, built.LDAP = directory, ldapConfig
	}
	if d.InsecurePlaintext {
		app.config.Logger.Warn("insecure_plaintext sends passwords to the directory unencrypted; use ldaps:// or StartTLS", zap.String("domain", d.Name))
	}
	if d.Keytab != "" {
		firstUse := func(ctx context.Context, id string, until time.Time) (bool, error) {
			return app.shared.Load().SignIn.FirstUse(ctx, id, until)
		}
		built.Kerberos, err = kerberos.New(kerberos.Config{Keytab: keytab, Realm: cmp.Or(d.Realm, d.Name), FirstUse: firstUse})
		if err != nil {
			return err
		}
	}
	if d.NTLM == "" {
		return nil
	}
	built.NTLM = config.NTLM() // all domains share one pool of ntlm_auth processes
	if built.NTLM == nil {
		authenticator, err := ntlm.New(ntlm.Config{Program: program})
		if err != nil {
			return err
		}
		built.NTLM = authenticator
	}
	return nil
}

// closeDomains closes the domains' connections and processes. At a reload it waits
// first, so that sign-ins that have begun can finish.
func closeDomains(domains []*signin.Domain) {
	closeAll := func() {
		for _, d := range domains {
			if d.Directory != nil {
				d.Directory.Close()
			}
			if d.NTLM != nil {
				d.NTLM.Close()
			}
		}
	}
	if caddy.Exiting() {
		closeAll()
	} else if len(domains) > 0 {
		time.AfterFunc(5*time.Second, closeAll)
	}
}

func (p *appParser) parseDomain(d *caddyfile.Dispenser, name string) error {
	domain := Domain{Name: name}
	err := parseBlock(d, "domain",
		text("realm <DNS name>", &domain.Realm),
		list("upn_suffix <DNS name>...", &domain.UPNSuffixes),
		text("pin off", &domain.Pin),
		list("ldap <url>...", &domain.LDAP),
		text("ca <pem file>", &domain.CA),
		flag("insecure_plaintext", &domain.InsecurePlaintext),
		text("base_dn <dn>", &domain.BaseDN),
		line("bind <dn or login> <password>", 2, 2, func(args []string) error {
			domain.BindUser = args[0]
			domain.BindPassword = args[1]
			return nil
		}),
		text("user_filter <filter with %s>", &domain.UserFilter),
		value("recheck <duration>", &domain.Recheck, parseDuration),
		text("keytab <file>", &domain.Keytab),
		line("ntlm [<path of ntlm_auth>]", 0, 1, func(args []string) error {
			domain.NTLM = "ntlm_auth"
			if len(args) == 1 {
				domain.NTLM = args[0]
			}
			return nil
		}),
		groupRoles(&domain.Roles),
		list("enroll <group>...", &domain.Enroll),
	)
	if err != nil {
		return err
	}
	if err := errors.Join(domain.check(p.Domains), checkDirectory(domain)); err != nil {
		return fmt.Errorf("domain %s: %w", name, err)
	}
	p.Domains = append(p.Domains, domain)
	return nil
}

// checkDirectory checks the LDAP settings as far as it can without files and placeholders.
func checkDirectory(d Domain) error {
	if hasPlaceholder(d.LDAP...) {
		return nil
	}
	d.CA = ""
	d.BaseDN = known(d.BaseDN, "dc=x")
	d.BindUser = known(d.BindUser, "cn=x")
	d.BindPassword = known(d.BindPassword, "x")
	directory, _, err := d.directory(new(expander))
	if directory != nil {
		directory.Close()
	}
	return err
}
