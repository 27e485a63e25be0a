package ldap

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	goldap "github.com/go-ldap/ldap/v3"
)

const activeDirectoryCapability = "1.2.840.113556.1.4.800"

// A purpose says what a connection is for. A connection that has checked a password
// is bound as that user, so it must never be used for a search.
type purpose int

const (
	searching purpose = iota
	binding
	purposeCount
)

// A conn serves one call at a time.
type conn struct {
	*goldap.Conn
	socket    net.Conn
	server    *server
	purpose   purpose
	idleSince time.Time

	activeDirectory bool
	namingContext   string // the one that holds the base DN
}

// A fault is a failure that an administrator can do something about.
type fault struct {
	doing  string
	cause  error
	remedy string
}

func (f *fault) Error() string { return fmt.Sprintf("%s: %v; %s", f.doing, f.cause, f.remedy) }
func (f *fault) Unwrap() error { return f.cause }

var errNoAccountControl = errors.New("userAccountControl is hidden, so a disabled user would look enabled")

// dial returns a connection that is ready for its purpose.
func (d *Directory) dial(ctx context.Context, s *server, p purpose) (*conn, error) {
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", s.address)
	if err != nil {
		return nil, &fault{"connecting", err, "check the URL in ldap, and that the server is up and no firewall is in the way"}
	}
	c := &conn{socket: socket, server: s, purpose: p}
	// step describes what is under way, so that a failure or a timeout names it.
	step := fault{
		doing:  "starting TLS",
		remedy: "check that the server answers and offers TLS, that its certificate is for the URL's host, and that ca holds its issuer",
	}
	step.cause = c.withContext(ctx, func() error {
		if err := c.start(d.config); err != nil {
			return err
		}
		if p == binding {
			return nil
		}
		if d.config.BindUser != "" {
			step = fault{
				doing:  "binding as the service account",
				remedy: `check the name and password in bind; Active Directory wants a DN, DOMAIN\user or user@realm, and TLS`,
			}
			if err := c.Bind(d.config.BindUser, d.config.BindPassword); err != nil {
				return err
			}
		}
		step = fault{doing: "reading the root DSE", remedy: "check that the server is healthy"}
		return c.readRootDSE(d.base)
	})
	if step.cause != nil {
		c.close()
		return nil, &step
	}
	return c, nil
}

func (c *conn) start(config Config) error {
	settings := &tls.Config{ServerName: c.server.host, RootCAs: config.Roots, MinVersion: tls.VersionTLS12}
	transport := c.socket
	if c.server.implicitTLS {
		secured := tls.Client(c.socket, settings)
		if err := secured.Handshake(); err != nil {
			return err
		}
		transport = secured
	}
	c.Conn = goldap.NewConn(transport, c.server.implicitTLS)
	c.Start()
	if c.server.implicitTLS || config.InsecurePlaintext {
		return nil
	}
	return c.StartTLS(settings)
}

// withContext runs requests, and aborts them by closing the socket when ctx ends,
// because go-ldap takes no context. After a context error the connection is unusable.
func (c *conn) withContext(ctx context.Context, requests func() error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	stop := context.AfterFunc(ctx, func() { _ = c.socket.Close() })
	err := requests()
	if !stop() {
		return fmt.Errorf("no answer: %w", ctx.Err())
	}
	return err
}

func (c *conn) close() {
	_ = c.socket.Close() // first, so that go-ldap's Close cannot block on a hung server
	if c.Conn != nil {
		_ = c.Close()
	}
}

// readRootDSE finds out whether the server is Active Directory, and which naming
// context holds base. A server that hides its root DSE is treated as plain LDAP.
func (c *conn) readRootDSE(base *goldap.DN) error {
	c.namingContext = base.String()
	result, err := c.Search(&goldap.SearchRequest{
		Scope:      goldap.ScopeBaseObject,
		Filter:     "(objectClass=*)",
		Attributes: []string{"supportedCapabilities", "namingContexts"},
	})
	if goldap.IsErrorAnyOf(err, goldap.LDAPResultInsufficientAccessRights, goldap.LDAPResultNoSuchObject,
		goldap.LDAPResultInappropriateAuthentication, goldap.LDAPResultUnwillingToPerform) {
		return nil
	}
	if err != nil {
		return err
	}
	for _, root := range result.Entries {
		c.activeDirectory = slices.Contains(root.GetEqualFoldAttributeValues("supportedCapabilities"), activeDirectoryCapability)
		closest := 0
		for _, text := range root.GetEqualFoldAttributeValues("namingContexts") {
			dn, err := goldap.ParseDN(text)
			if err != nil {
				continue
			}
			holdsBase := dn.EqualFold(base) || dn.AncestorOfFold(base)
			if holdsBase && len(dn.RDNs) > closest {
				c.namingContext = text
				closest = len(dn.RDNs)
			}
		}
	}
	return nil
}

// search returns what it found even with an error. Referrals are dropped.
func (c *conn) search(base, filter string, limit int, attributes ...string) ([]*goldap.Entry, error) {
	result, err := c.Search(&goldap.SearchRequest{
		BaseDN:     base,
		Scope:      goldap.ScopeWholeSubtree,
		SizeLimit:  limit,
		TimeLimit:  int(maxCallTime / time.Second),
		Filter:     filter,
		Attributes: attributes,
	})
	if result == nil {
		return nil, err
	}
	return result.Entries, err
}

// read returns one entry, which is empty if the server shows none.
func (c *conn) read(dn string, attributes ...string) (*goldap.Entry, error) {
	result, err := c.Search(&goldap.SearchRequest{
		BaseDN:     dn,
		Scope:      goldap.ScopeBaseObject,
		Filter:     "(objectClass=*)",
		Attributes: attributes,
	})
	if err != nil || len(result.Entries) == 0 {
		return new(goldap.Entry), err
	}
	return result.Entries[0], nil
}

// withoutDiagnostic keeps only the result code of a server's error, since the
// text may quote the name that a client typed.
func withoutDiagnostic(err error) error {
	if result, ok := errors.AsType[*goldap.Error](err); ok && result.ResultCode != goldap.ErrorNetwork {
		return fmt.Errorf("LDAP result %d (%s)", result.ResultCode, goldap.LDAPResultCodeMap[result.ResultCode])
	}
	return err
}
