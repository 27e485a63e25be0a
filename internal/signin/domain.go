package signin

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers/kerberos"
	"github.com/gatehouse/gatehouse/verifiers/ldap"
	"github.com/gatehouse/gatehouse/verifiers/ntlm"
)

// directoryTimeout covers all that one sign-in asks a directory.
const directoryTimeout = 4500 * time.Millisecond

// A Domain is one domain block. Each of its verifiers may be nil.
type Domain struct {
	accounts.Domain
	GroupRules
	Recheck time.Duration
	// PinOff has accounts matched by name alone.
	PinOff bool
	// LDAP is what Directory was made from.
	LDAP ldap.Config

	Directory Directory
	Kerberos  KerberosVerifier
	// NTLM may be shared with other domains.
	NTLM NTLMVerifier

	// statuses spares the directory a search for each Windows sign-in. It is keyed
	// by epoch, so whatever kills an account's tokens also has it looked up afresh.
	statuses lazyCache[tokenstore.Epoch, cachedStatus]
	lookups  lazyCache[lookupKey, cachedLookup]
}

// Directory is what a sign-in needs of an [ldap.Directory].
type Directory interface {
	Find(ctx context.Context, user string) (ldap.Entry, error)
	FindByUPN(ctx context.Context, upn string) (ldap.Entry, error)
	FindByID(ctx context.Context, id ldap.ID) (ldap.Entry, error)
	MemberOf(ctx context.Context, entry ldap.Entry, groups []string) ([]string, error)
	Verify(ctx context.Context, entry ldap.Entry, password string) error
	Close()
}

// KerberosVerifier is what a sign-in needs of a [kerberos.Acceptor].
type KerberosVerifier interface {
	Accept(ctx context.Context, token []byte) (kerberos.Client, error)
}

// NTLMVerifier is what a sign-in needs of an [ntlm.Authenticator].
type NTLMVerifier interface {
	Challenge(ctx context.Context, conn string, m ntlm.Message) ([]byte, error)
	Verify(ctx context.Context, conn string, m ntlm.Message) (ntlm.Client, error)
	VerifyAs(ctx context.Context, conn string, m ntlm.Message, user string) (ntlm.Client, error)
	Abandon(conn string)
	SID(ctx context.Context, client ntlm.Client) (string, error)
	Groups(ctx context.Context, sid string) ([]string, error)
	Close()
}

func (d *Domain) login(user string) string { return d.Name + `\` + user }

// BareGroup drops the domain's name from a group that is written as Windows shows it.
func (d *Domain) BareGroup(group string) string {
	if domain, name, ok := strings.Cut(group, `\`); ok && strings.EqualFold(domain, d.Name) {
		return name
	}
	return group
}

// memberOf returns those of the config's groups that a user is in.
func (d *Domain) memberOf(ctx context.Context, entry ldap.Entry) ([]string, error) {
	var wanted []string
	for _, group := range d.groups() {
		wanted = append(wanted, d.BareGroup(group))
	}
	theirs, err := d.Directory.MemberOf(ctx, entry, wanted)
	return d.among(theirs, func(ours, their string) bool { return d.BareGroup(ours) == their }), err
}

// newcomer is the account that enrolling makes. Its name has the domain in it,
// so that a directory's "admin" is never taken for another.
func (d *Domain) newcomer(user string) accounts.Account {
	name := d.login(strings.ToLower(user))
	if d.Realm != "" {
		name = strings.ToLower(user + "@" + d.Realm)
	}
	return accounts.Account{Name: name, Login: d.login(user)}
}

// DomainOf returns the domain that a login belongs to, or nil, and its user there.
func (s *Service) DomainOf(login string) (*Domain, string) {
	domains := s.Config().Domains
	domain, user, ok := s.Registry.Config().Login(login)
	if at := slices.IndexFunc(domains, func(d *Domain) bool { return d.Name == domain.Name }); ok && at >= 0 {
		return domains[at], user
	}
	return nil, ""
}
