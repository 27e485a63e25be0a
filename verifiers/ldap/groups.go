package ldap

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"

	goldap "github.com/go-ldap/ldap/v3"
)

const (
	// isSecurityGroup leaves out Active Directory's distribution groups, by a bit of their type.
	isSecurityGroup = "(objectClass=group)(groupType:1.2.840.113556.1.4.803:=2147483648)"

	isGroup = "(|(objectClass=groupOfNames)(objectClass=groupOfUniqueNames)(objectClass=groupOfMembers)(objectClass=posixGroup)(objectClass=group))"

	maxDepth  = 32   // of groups within groups, where we walk them ourselves
	maxGroups = 5000 // that such a walk may meet
	batchSize = 50   // alternatives in one filter
)

var (
	errTooManyGroups = fmt.Errorf("the user is in over %d groups, or they nest over %d deep", maxGroups, maxDepth)
	sidPattern       = regexp.MustCompile(`^[Ss]-1(-[0-9]+){2,}$`)
)

// MemberOf returns those of groups that the user is in, directly, through other
// groups or as their primary group. Each is a SID, a DN or a name, and comes back
// as it was given.
//
// In Active Directory only security groups count, at every level, and a name is a
// sAMAccountName, without a domain. Elsewhere a name is a cn, which need not be unique.
// The user must then be in every group of that name, so that nobody gains a role by
// creating a second group with the same name.
func (d *Directory) MemberOf(ctx context.Context, entry Entry, groups []string) ([]string, error) {
	if len(groups) == 0 {
		return nil, nil
	}
	var wanted []groupRef
	for _, text := range groups {
		wanted = append(wanted, parseGroup(text))
	}
	return searchAnyServer(ctx, d, func(c *conn) ([]string, error) {
		find := walkedGroups
		if c.activeDirectory {
			find = securityGroups
		}
		found, err := find(c, entry, wanted)
		if err != nil {
			return nil, &fault{"searching for groups", withoutDiagnostic(err), "check that the service account may read groups, and the server's size limit"}
		}
		return found, nil
	})
}

// A groupRef is a group as the config names it.
type groupRef struct {
	text string
	// One of these is set.
	sid, name string
	dn        *goldap.DN
}

func parseGroup(text string) groupRef {
	trimmed := strings.TrimSpace(text)
	if sidPattern.MatchString(trimmed) {
		return groupRef{text: text, sid: strings.ToUpper(trimmed)}
	}
	if dn, err := goldap.ParseDN(trimmed); err == nil && len(dn.RDNs) > 1 {
		return groupRef{text: text, dn: dn}
	}
	return groupRef{text: text, name: trimmed}
}

// matches reports whether record is the group that g names.
func (g groupRef) matches(record *goldap.Entry, nameAttribute string) bool {
	switch {
	case g.sid != "":
		return g.sid == sidOf(record)
	case g.dn != nil:
		dn, err := goldap.ParseDN(record.DN)
		return err == nil && dn.EqualFold(g.dn)
	default:
		names := record.GetEqualFoldAttributeValues(nameAttribute)
		return slices.ContainsFunc(names, func(name string) bool { return strings.EqualFold(name, g.name) })
	}
}

// securityGroups returns the wanted groups that an Active Directory user is in. It
// compares the SIDs that Windows would put in the user's access token.
func securityGroups(c *conn, entry Entry, wanted []groupRef) ([]string, error) {
	held, err := tokenGroups(c, entry)
	if err != nil {
		return nil, err
	}
	records, err := findADGroups(c, wanted)
	if err != nil {
		return nil, err
	}
	var found []string
	for _, g := range wanted {
		isHeld := func(record *goldap.Entry) bool {
			return g.matches(record, "sAMAccountName") && held[sidOf(record)]
		}
		if held[g.sid] || slices.ContainsFunc(records, isHeld) {
			found = append(found, g.text)
		}
	}
	return found, nil
}

// tokenGroups returns the SIDs of a user's security groups. The tokenGroups attribute
// always includes the primary group, so an empty one means that the service account
// may not read it. The groups are then walked instead.
func tokenGroups(c *conn, entry Entry) (map[string]bool, error) {
	record, err := c.read(entry.DN, "tokenGroups")
	if err != nil {
		return nil, err
	}
	held := map[string]bool{}
	for _, sid := range record.GetEqualFoldRawAttributeValues("tokenGroups") {
		held[formatSID(sid)] = true
	}
	if len(held) == 0 {
		level := []string{hasMember(entry.DN)}
		if entry.primarySID != "" {
			level = append(level, equals("objectSid", entry.primarySID))
		}
		records, err := walk(c, level, isSecurityGroup)
		if err != nil {
			return nil, err
		}
		for _, record := range records {
			held[sidOf(record)] = true
		}
	}
	delete(held, "")
	return held, nil
}

// findADGroups returns the entries of those groups that Active Directory has.
func findADGroups(c *conn, wanted []groupRef) ([]*goldap.Entry, error) {
	var terms []string
	for _, g := range wanted {
		switch {
		case g.sid != "":
			terms = append(terms, equals("objectSid", g.sid))
		case g.dn != nil:
			terms = append(terms, equals("distinguishedName", g.dn.String()))
		case g.name != "":
			terms = append(terms, equals("sAMAccountName", g.name))
		}
	}
	return searchAny(c, terms, "(objectClass=group)", "sAMAccountName", "objectSid", "groupType")
}

// walkedGroups returns the wanted groups that the user is in, for directories that
// do not resolve nested groups themselves.
func walkedGroups(c *conn, entry Entry, wanted []groupRef) ([]string, error) {
	level := []string{hasMember(entry.DN), equals("memberUid", entry.Name)}
	if entry.primaryGID != "" {
		level = append(level, "(&(objectClass=posixGroup)"+equals("gidNumber", entry.primaryGID)+")")
	}
	held, err := walk(c, level, isGroup)
	if err != nil {
		return nil, err
	}
	var candidates []groupRef
	var names []string
	for _, g := range wanted {
		for _, record := range held {
			if g.matches(record, "cn") {
				candidates = append(candidates, g)
				if g.name != "" {
					names = append(names, equals("cn", g.name))
				}
				break
			}
		}
	}
	sameName, err := searchAny(c, names, isGroup, "cn")
	if err != nil {
		return nil, err
	}
	var found []string
	for _, g := range candidates {
		lacksUser := func(record *goldap.Entry) bool {
			return held[record.DN] == nil && g.matches(record, "cn")
		}
		if !slices.ContainsFunc(sameName, lacksUser) {
			found = append(found, g.text)
		}
	}
	return found, nil
}

// hasMember returns the filter terms for a group that lists dn as a member.
func hasMember(dn string) string { return equals("member", dn) + equals("uniqueMember", dn) }

// walk returns, by DN, the groups that match one of the terms in level, and all groups
// that contain those at any depth. kind is the filter that every group must pass.
func walk(c *conn, level []string, kind string) (map[string]*goldap.Entry, error) {
	held := map[string]*goldap.Entry{}
	for depth := 0; len(level) > 0; depth++ {
		if depth > maxDepth || len(held) > maxGroups {
			return nil, errTooManyGroups
		}
		records, err := searchAny(c, level, kind, "cn", "objectSid")
		if err != nil {
			return nil, err
		}
		level = nil
		for _, record := range records {
			if held[record.DN] == nil {
				held[record.DN] = record
				level = append(level, hasMember(record.DN))
			}
		}
	}
	return held, nil
}

// searchAny finds the entries that match one of terms, and all of conditions.
func searchAny(c *conn, terms []string, conditions string, attributes ...string) ([]*goldap.Entry, error) {
	var found []*goldap.Entry
	for batch := range slices.Chunk(terms, batchSize) {
		records, err := c.search(c.namingContext, "(&(|"+strings.Join(batch, "")+")"+conditions+")", maxGroups, attributes...)
		if err != nil {
			return nil, err
		}
		found = append(found, records...)
	}
	return found, nil
}

func equals(attribute, text string) string {
	return "(" + attribute + "=" + goldap.EscapeFilter(text) + ")"
}
