// Package ldap finds users in an LDAP directory or Active Directory, has it check
// their passwords, and tells their groups. It follows no referrals.
package ldap

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/gatehouse/gatehouse/verifiers"
)

const (
	maxCalls    = 32               // at once; further ones wait
	maxCallTime = 10 * time.Second // for a caller who sets no earlier deadline
	maxPassword = 1024             // bytes; Active Directory allows 256 characters
)

// Config describes one directory.
type Config struct {
	// URLs are ldaps://host[:port] or ldap://host[:port], in order of preference.
	// The servers must be replicas of one another.
	URLs []string
	// Roots verify the servers' certificates; nil means the system's.
	Roots *x509.CertPool
	// InsecurePlaintext leaves out StartTLS for ldap:// URLs.
	InsecurePlaintext bool
	// BaseDN is where users are searched for. Groups are searched for in the
	// whole naming context that holds it.
	BaseDN string
	// BindUser and BindPassword are the service account. Without them, searches are anonymous.
	BindUser, BindPassword string
	// UserFilter has %s wherever the user's name goes. By default it finds a
	// sAMAccountName or uid.
	UserFilter string
}

// A Directory is a set of servers with pooled connections. It is safe for concurrent use.
type Directory struct {
	config     Config
	base       *goldap.DN
	servers    []*server
	calls      chan struct{} // holds a token for each call in flight
	now        func() time.Time
	hedgeDelay time.Duration
}

// New checks the configuration. It contacts no server.
func New(config Config) (*Directory, error) {
	d := &Directory{config: config, calls: make(chan struct{}, maxCalls), now: time.Now, hedgeDelay: hedgeDelay}
	if len(config.URLs) == 0 {
		return nil, errors.New("ldap: no server is given; add one, such as ldaps://dc1.example.com")
	}
	for i, address := range config.URLs {
		s, err := newServer(address)
		if err != nil {
			return nil, fmt.Errorf("ldap: URL %d %w", i+1, err)
		}
		d.servers = append(d.servers, s)
	}
	var err error
	d.base, err = goldap.ParseDN(config.BaseDN)
	if err != nil || len(d.base.RDNs) == 0 {
		return nil, fmt.Errorf("base_dn: %q is not a DN; give where the users are, such as dc=example,dc=com", config.BaseDN)
	}
	if (config.BindUser == "") != (config.BindPassword == "") {
		return nil, errors.New("bind: give both the service account and its password")
	}
	if config.UserFilter != "" {
		if !strings.Contains(config.UserFilter, "%s") {
			return nil, errors.New("user_filter: put %s where the user's name goes, as in (uid=%s)")
		}
		if _, err := goldap.CompileFilter(fillFilter(config.UserFilter, "name")); err != nil {
			return nil, fmt.Errorf("user_filter: write an LDAP filter in parentheses, such as (uid=%%s): %w", err)
		}
	}
	return d, nil
}

// Close closes the idle connections. Calls in flight, and later ones, still
// work and close their own.
func (d *Directory) Close() {
	for _, s := range d.servers {
		s.close()
	}
}

// begin waits until fewer than maxCalls are in flight, and gives the call its deadline.
func (d *Directory) begin(ctx context.Context) (_ context.Context, end func(), _ error) {
	ctx, cancel := context.WithTimeout(ctx, maxCallTime)
	select {
	case d.calls <- struct{}{}:
		return ctx, func() {
			cancel()
			<-d.calls
		}, nil
	case <-ctx.Done():
		cancel()
		return nil, nil, fmt.Errorf("%w: waiting for a connection to the directory: %w", verifiers.ErrUnavailable, ctx.Err())
	}
}

// Verify has the directory check a password. The password is sent at most once,
// whatever becomes of it, since each try counts towards the directory's lock-out.
// A disabled entry is rejected even where the server would let it bind.
func (d *Directory) Verify(ctx context.Context, entry Entry, password string) error {
	// Servers take a bind with no name or no password as anonymous, and report
	// success. Some end a password at its first NUL.
	if entry.DN == "" || password == "" || strings.Contains(password, "\x00") || len(password) > maxPassword {
		return rejected("the password is empty, too long or has a NUL byte")
	}
	ctx, end, err := d.begin(ctx)
	if err != nil {
		return err
	}
	defer end()
	// Pick a working server with a request that is safe to repeat. The bind is not.
	_, c, err := firstAnswer(ctx, d, binding, func(c *conn) (struct{}, error) {
		return struct{}{}, c.readRootDSE(d.base)
	})
	if err != nil {
		return err
	}
	err = c.withContext(ctx, func() error { return c.Bind(entry.DN, password) })
	reason, refused := bindRefusal(err)
	if err != nil && !refused {
		c.close()
		if !errors.Is(ctx.Err(), context.Canceled) {
			c.server.markFailed(d.now())
		}
		return fmt.Errorf("%w: %s: checking the password: %w", verifiers.ErrUnavailable, c.server.url, withoutDiagnostic(err))
	}
	c.server.put(c, d.now())
	switch {
	case refused:
		return rejected(reason)
	case entry.Disabled:
		return rejected("the account is disabled or has expired in the directory")
	}
	return nil
}

// Active Directory gives the cause of a refusal as a Windows error number.
var (
	windowsError   = regexp.MustCompile(`, data ([0-9a-f]+),`)
	windowsReasons = map[string]string{
		"530": "the account may not sign in at this hour",
		"531": "the account may sign in only at certain computers",
		"532": "the password has expired",
		"533": "the account is disabled in the directory",
		"701": "the account has expired in the directory",
		"773": "the password must be changed first",
		"775": "the account is locked out in the directory",
	}
)

// bindRefusal reports whether a bind's error means that the user was refused, and not
// that the server failed.
func bindRefusal(err error) (reason string, refused bool) {
	if !goldap.IsErrorAnyOf(err,
		goldap.LDAPResultInvalidCredentials,
		goldap.LDAPResultInappropriateAuthentication, // the entry has no password
		goldap.LDAPResultNoSuchObject,
		goldap.LDAPResultInsufficientAccessRights,
		goldap.LDAPResultConstraintViolation, // 389 Directory Server: locked out
		goldap.LDAPResultUnwillingToPerform,  // 389 Directory Server: inactivated
	) {
		return "", false
	}
	if match := windowsError.FindStringSubmatch(err.Error()); match != nil && windowsReasons[match[1]] != "" {
		return windowsReasons[match[1]], true
	}
	return "the directory refused the password: " + withoutDiagnostic(err).Error(), true
}

func rejected(reason string) error { return fmt.Errorf("%w: %s", verifiers.ErrRejected, reason) }
