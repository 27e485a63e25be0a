package ldap

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	goldap "github.com/go-ldap/ldap/v3"
)

// Questions are the names in a config that a [Directory.Survey] looks up.
type Questions struct {
	// Groups are written as for [Directory.MemberOf].
	Groups []string
	// SPNs are of the form HTTP/host.
	SPNs        []string
	UPNSuffixes []string
}

// A Survey is what a directory knows of the names in a config.
type Survey struct {
	ActiveDirectory bool
	// IDKind is that of a sample user's ID. It is empty if they have none.
	IDKind string
	// Groups has the entries that match each group. UPNSuffixes has the suffixes that some user has.
	Groups      map[string][]Group
	UPNSuffixes []string

	// The rest is known in Active Directory only, and is empty where that hides it.

	NetBIOSName, DNSName string
	// BindName is the sAMAccountName of the service account.
	BindName string
	// Owners has the accounts that have each SPN.
	Owners map[string][]Owner
}

// A Group is a group's entry.
type Group struct {
	DN string
	// Distribution marks a mailing list of Active Directory, which never counts.
	Distribution bool
}

// An Owner is an account that has an SPN.
type Owner struct {
	Name string
	// EncryptionTypes is msDS-SupportedEncryptionTypes, or zero if that is not set.
	EncryptionTypes int64
}

// Survey looks up what a config names, for a diagnosis.
func (d *Directory) Survey(ctx context.Context, q Questions) (Survey, error) {
	return searchAnyServer(ctx, d, func(c *conn) (Survey, error) {
		s := Survey{ActiveDirectory: c.activeDirectory, Groups: map[string][]Group{}, Owners: map[string][]Owner{}}
		steps := []func(*conn, Questions, *Survey) error{d.surveyUsers, surveyGroups}
		if c.activeDirectory {
			steps = append(steps, surveyNames, d.surveyBind, surveyOwners)
		}
		for _, step := range steps {
			if err := step(c, q, &s); err != nil {
				return Survey{}, err
			}
		}
		return s, nil
	})
}

func (d *Directory) surveyUsers(c *conn, q Questions, s *Survey) error {
	users, err := c.searchUsers(d.config.BaseDN, d.userFilter(c, "*"))
	if err != nil {
		return err
	}
	if len(users) > 0 {
		s.IDKind = readID(users[0], c.activeDirectory).Kind
	}
	for _, suffix := range q.UPNSuffixes {
		users, err := c.searchUsers(d.config.BaseDN, "(userPrincipalName=*@"+goldap.EscapeFilter(suffix)+")")
		if err != nil {
			return err
		}
		if len(users) > 0 {
			s.UPNSuffixes = append(s.UPNSuffixes, suffix)
		}
	}
	return nil
}

func surveyGroups(c *conn, q Questions, s *Survey) error {
	const securityEnabled = 1 << 31
	for _, text := range q.Groups {
		records, err := findGroup(c, parseGroup(text))
		notFound := goldap.IsErrorAnyOf(err, goldap.LDAPResultNoSuchObject, goldap.LDAPResultInvalidDNSyntax, goldap.LDAPResultReferral)
		if err != nil && !notFound {
			return fmt.Errorf("looking up the group %s: %w", text, err)
		}
		for _, record := range records {
			groupType, err := strconv.ParseInt(value(record, "groupType"), 10, 64)
			distribution := c.activeDirectory && err == nil && groupType&securityEnabled == 0
			s.Groups[text] = append(s.Groups[text], Group{DN: record.DN, Distribution: distribution})
		}
	}
	return nil
}

func findGroup(c *conn, g groupRef) (records []*goldap.Entry, err error) {
	switch {
	case c.activeDirectory:
		records, err = findADGroups(c, []groupRef{g})
		return slices.DeleteFunc(records, func(record *goldap.Entry) bool { return !g.matches(record, "sAMAccountName") }), err
	case g.dn != nil:
		records, err = c.search(g.dn.String(), isGroup, maxGroups, "cn")
	case g.sid != "":
		records, err = searchAny(c, []string{"(objectSid=*)"}, isGroup, "objectSid")
	default:
		records, err = searchAny(c, []string{equals("cn", g.name)}, isGroup, "cn")
	}
	return slices.DeleteFunc(records, func(record *goldap.Entry) bool { return !g.matches(record, "cn") }), err
}

func surveyNames(c *conn, _ Questions, s *Survey) error {
	root, err := c.read("", "configurationNamingContext")
	if err != nil {
		return err
	}
	partitions := "CN=Partitions," + value(root, "configurationNamingContext")
	records, err := c.search(partitions, equals("nCName", c.namingContext), 0, "nETBIOSName", "dnsRoot")
	if len(records) > 0 {
		s.NetBIOSName = value(records[0], "nETBIOSName")
		s.DNSName = value(records[0], "dnsRoot")
	}
	if goldap.IsErrorAnyOf(err, goldap.LDAPResultNoSuchObject, goldap.LDAPResultInsufficientAccessRights, goldap.LDAPResultInvalidDNSyntax) {
		return nil
	}
	return err
}

func (d *Directory) surveyBind(c *conn, _ Questions, s *Survey) error {
	bind := d.config.BindUser
	var filters []string
	if dn, err := goldap.ParseDN(bind); err == nil && len(dn.RDNs) > 1 {
		filters = []string{equals("distinguishedName", bind)}
	} else if _, name, ok := strings.Cut(bind, `\`); ok {
		filters = []string{equals("sAMAccountName", name)}
	} else if name, _, ok := strings.Cut(bind, "@"); ok {
		filters = []string{equals("userPrincipalName", bind), equals("sAMAccountName", name)}
	}
	for _, filter := range filters {
		records, err := c.searchUsers(c.namingContext, filter)
		if len(records) == 1 {
			s.BindName = value(records[0], "sAMAccountName")
		}
		if err != nil || len(records) > 0 {
			return err
		}
	}
	return nil
}

// surveyOwners finds the accounts that have each SPN. If none has HTTP/host, Active
// Directory uses the computer account that has HOST/host.
func surveyOwners(c *conn, q Questions, s *Survey) error {
	for _, spn := range q.SPNs {
		_, host, _ := strings.Cut(spn, "/")
		for _, name := range []string{spn, "HOST/" + host} {
			records, err := c.search(c.namingContext, equals("servicePrincipalName", name), 0, "sAMAccountName", "msDS-SupportedEncryptionTypes")
			if err != nil {
				return fmt.Errorf("looking up the SPN %s: %w", spn, err)
			}
			for _, record := range records {
				s.Owners[spn] = append(s.Owners[spn], Owner{
					Name:            value(record, "sAMAccountName"),
					EncryptionTypes: intValue(record, "msDS-SupportedEncryptionTypes"),
				})
			}
			if len(records) > 0 {
				break
			}
		}
	}
	return nil
}
