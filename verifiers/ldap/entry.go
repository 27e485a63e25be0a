package ldap

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/gatehouse/gatehouse/verifiers"
)

const maxName = 256 // bytes

// ErrNoSuchUser means that a search succeeded and found nobody. A search that
// failed never returns it.
var ErrNoSuchUser = fmt.Errorf("%w: the directory has no such user", verifiers.ErrRejected)

// An Entry is a user, as Find saw them.
type Entry struct {
	DN string
	// Name is the sAMAccountName or uid as the directory spells it, however the
	// user was asked for.
	Name string
	// UPN is the userPrincipalName, if there is one.
	UPN string
	// ID is zero if the directory shows none.
	ID ID
	// Disabled means disabled or expired. A lock-out after wrong passwords does
	// not count, since any stranger can cause one.
	Disabled bool

	primarySID string // Active Directory's primary group
	primaryGID string // the POSIX one
}

var userAttributes = slices.Concat(textIDs, binaryIDs, []string{
	"sAMAccountName", "uid", "userPrincipalName", "objectSid", "primaryGroupID", "gidNumber",
	"userAccountControl", "accountExpires", "nsAccountLock", "loginDisabled", "ds-pwp-account-disabled",
	"pwdAccountLockedTime", "pwdStartTime", "pwdEndTime", "krbPrincipalExpiration", "shadowExpire",
})

// Find looks a user up by their bare name, without a domain.
func (d *Directory) Find(ctx context.Context, user string) (Entry, error) {
	if err := checkName(user); err != nil {
		return Entry{}, err
	}
	return exactlyOne(searchAnyServer(ctx, d, func(c *conn) ([]Entry, error) {
		return d.findUsers(c, d.userFilter(c, goldap.EscapeFilter(user)))
	}))
}

// FindByUPN looks a user up by their userPrincipalName. If the user exists but is
// outside BaseDN or UserFilter, the error is not [ErrNoSuchUser], so that the caller
// does not go on to treat the name as somebody else's.
func (d *Directory) FindByUPN(ctx context.Context, upn string) (Entry, error) {
	if err := checkName(upn); err != nil {
		return Entry{}, err
	}
	return d.findWhere(ctx, equals("userPrincipalName", upn))
}

func checkName(name string) error {
	blank := strings.TrimSpace(name) == ""
	malformed := len(name) > maxName || !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl)
	if blank || malformed {
		return rejected("the user's name is empty, too long or not plain text")
	}
	return nil
}

// findWhere finds the user who matches a filter. It rejects one whom Find could not
// find, because they are outside BaseDN or UserFilter.
func (d *Directory) findWhere(ctx context.Context, condition string) (Entry, error) {
	type result struct {
		exists bool
		users  []Entry
	}
	found, err := searchAnyServer(ctx, d, func(c *conn) (result, error) {
		base := d.config.BaseDN
		if c.activeDirectory {
			base = c.namingContext
		}
		records, err := c.searchUsers(base, condition)
		if err != nil || len(records) == 0 {
			return result{}, err
		}
		// The user must also pass UserFilter. It is tried with their name, and with a
		// wildcard in case it looks at another attribute. The wildcard is left out where it
		// would follow one of the filter's own, since ** is invalid.
		admitted := d.userFilter(c, goldap.EscapeFilter(canonicalName(records[0])))
		if anybody := d.userFilter(c, "*"); !strings.Contains(anybody, "**") {
			admitted += anybody
		}
		users, err := d.findUsers(c, "(&"+condition+"(|"+admitted+"))")
		return result{true, users}, err
	})
	if found.exists && len(found.users) == 0 {
		return Entry{}, rejected("the user is outside base_dn or user_filter")
	}
	return exactlyOne(found.users, err)
}

// exactlyOne returns the one usable entry of a search, or why there is none.
func exactlyOne(found []Entry, err error) (Entry, error) {
	switch {
	case err != nil:
		return Entry{}, err
	case len(found) == 0:
		return Entry{}, ErrNoSuchUser
	case len(found) > 1:
		return Entry{}, rejected("several entries match the user's name; narrow base_dn or user_filter")
	case found[0].Name == "":
		return Entry{}, rejected("the user's entry has no sAMAccountName or uid that the service account can read")
	}
	return found[0], nil
}

func (d *Directory) userFilter(c *conn, pattern string) string {
	switch {
	case d.config.UserFilter != "":
		return fillFilter(d.config.UserFilter, pattern)
	case c.activeDirectory: // it has a uid too, but does not keep that unique
		return fillFilter("(&(objectClass=user)(sAMAccountName=%s))", pattern)
	default:
		return fillFilter("(|(uid=%s)(sAMAccountName=%s))", pattern)
	}
}

// searchUsers returns up to two entries, which is enough to tell one from several.
func (c *conn) searchUsers(base, filter string) ([]*goldap.Entry, error) {
	const limit = 2
	records, err := c.search(base, filter, limit, userAttributes...)
	stoppedAtLimit := len(records) >= limit && goldap.IsErrorWithCode(err, goldap.LDAPResultSizeLimitExceeded)
	if err != nil && !stoppedAtLimit {
		return nil, &fault{"searching for users", withoutDiagnostic(err), "check base_dn, and that the service account in bind may read there"}
	}
	return records, nil
}

func (d *Directory) findUsers(c *conn, filter string) ([]Entry, error) {
	records, err := c.searchUsers(d.config.BaseDN, filter)
	var entries []Entry
	for _, record := range records {
		isADUser := c.activeDirectory && value(record, "sAMAccountName") != ""
		if isADUser && len(records) == 1 && value(record, "userAccountControl") == "" {
			return nil, &fault{"reading a user", errNoAccountControl, "let the service account read all properties of users"}
		}
		entries = append(entries, Entry{
			DN:         record.DN,
			Name:       canonicalName(record),
			UPN:        value(record, "userPrincipalName"),
			ID:         readID(record, c.activeDirectory),
			Disabled:   isDisabled(record, d.now()),
			primarySID: siblingSID(record.GetEqualFoldRawAttributeValue("objectSid"), value(record, "primaryGroupID")),
			primaryGID: value(record, "gidNumber"),
		})
	}
	return entries, err
}

func fillFilter(filter, pattern string) string { return strings.ReplaceAll(filter, "%s", pattern) }

func value(record *goldap.Entry, attribute string) string {
	return record.GetEqualFoldAttributeValue(attribute)
}

// canonicalName gives an entry with several uids one name, whichever was asked
// for: the one in its DN, or else the first in order.
func canonicalName(record *goldap.Entry) string {
	if name := value(record, "sAMAccountName"); name != "" {
		return name
	}
	uids := record.GetEqualFoldAttributeValues("uid")
	if len(uids) == 0 {
		return ""
	}
	if dn, err := goldap.ParseDN(record.DN); err == nil && len(dn.RDNs) > 0 {
		for _, part := range dn.RDNs[0].Attributes {
			if strings.EqualFold(part.Type, "uid") {
				return part.Value
			}
		}
	}
	return slices.Min(uids)
}

// isDisabled reports whether an entry is disabled or expired, by the attributes of
// any directory that we know.
func isDisabled(record *goldap.Entry, now time.Time) bool {
	return disabledInActiveDirectory(record, now) || disabledInOpenLDAP(record, now) || disabledInOthers(record, now)
}

func disabledInActiveDirectory(record *goldap.Entry, now time.Time) bool {
	const (
		accountDisable        = 0x2
		ticksPerSecond        = 10_000_000
		secondsFrom1601To1970 = 11_644_473_600
	)
	disabled := intValue(record, "userAccountControl")&accountDisable != 0
	expires := intValue(record, "accountExpires") // 0 means never
	expired := expires > 0 && expires/ticksPerSecond-secondsFrom1601To1970 <= now.Unix()
	return disabled || expired
}

func disabledInOpenLDAP(record *goldap.Entry, now time.Time) bool {
	const (
		secondsPerDay     = 24 * 60 * 60
		lockedPermanently = "000001010000Z" // any other time is a lock-out after wrong passwords
	)
	locked := value(record, "pwdAccountLockedTime") == lockedPermanently
	start, hasStart := timeValue(record, "pwdStartTime")
	notStarted := hasStart && now.Before(start)
	shadowExpires := intValue(record, "shadowExpire") // 0 means never
	shadowExpired := shadowExpires > 0 && shadowExpires <= now.Unix()/secondsPerDay
	return locked || notStarted || hasPassed(record, "pwdEndTime", now) || shadowExpired
}

func disabledInOthers(record *goldap.Entry, now time.Time) bool {
	isTrue := func(attribute string) bool { return strings.EqualFold(value(record, attribute), "true") }
	return isTrue("nsAccountLock") || // 389 Directory Server and FreeIPA
		hasPassed(record, "krbPrincipalExpiration", now) || // FreeIPA
		isTrue("loginDisabled") || // eDirectory
		isTrue("ds-pwp-account-disabled") // OpenDJ
}

// intValue returns 0 for an attribute that is absent.
func intValue(record *goldap.Entry, attribute string) int64 {
	n, _ := strconv.ParseInt(value(record, attribute), 10, 64)
	return n
}

// timeValue reads a GeneralizedTime, which may leave out its seconds and minutes.
func timeValue(record *goldap.Entry, attribute string) (time.Time, bool) {
	for _, layout := range []string{"20060102150405Z0700", "200601021504Z0700", "2006010215Z0700"} {
		if moment, err := time.Parse(layout, value(record, attribute)); err == nil {
			return moment, true
		}
	}
	return time.Time{}, false
}

// hasPassed reports whether an attribute holds a time that is not after now.
func hasPassed(record *goldap.Entry, attribute string, now time.Time) bool {
	moment, ok := timeValue(record, attribute)
	return ok && !now.Before(moment)
}
