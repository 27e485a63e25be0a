package signin

import (
	"errors"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/testbed/fake"
	"github.com/gatehouse/gatehouse/internal/testbed/rig"
	"github.com/gatehouse/gatehouse/verifiers/kerberos"
)

// An office is a desk with the domain CORP, whose user bob has an account and cy has none.
type office struct {
	*desk
	people *fake.Domain
	domain *Domain
}

var (
	bobInDomain = fake.User{Name: "bob", UPN: "robert@corp.test", SID: "S-1", Password: "bob's", Groups: []string{"staff"}}
	cyInDomain  = fake.User{Name: "cy", SID: "S-2", Password: "cy's", Groups: []string{"temps"}}
	// bobsSuccessor has been given the name that Bob had.
	bobsSuccessor = fake.User{Name: "bob", SID: "S-3", Password: "new"}
)

func newOffice(t *testing.T, withDirectory bool, enroll ...string) office {
	o := office{desk: newDesk(t, rig.Store(t)), people: &fake.Domain{Name: "CORP"}}
	o.people.SetUsers(bobInDomain, cyInDomain)
	o.domain = &Domain{
		Domain: accounts.Domain{Name: "CORP", Realm: "corp.test"}, Recheck: time.Minute,
		GroupRules: GroupRules{Roles: map[string][]string{"staff": {"helpdesk"}}, Enroll: enroll},
		Kerberos:   fake.Kerberos{Domain: o.people}, NTLM: fake.NTLM{Domain: o.people},
	}
	if withDirectory {
		o.domain.Directory = fake.Directory{Domain: o.people}
	}
	o.Config().Domains = []*Domain{o.domain}
	o.Registry.Configure(accounts.NewConfig([]accounts.Domain{o.domain.Domain}))
	o.Checker.Configure(o.Config().Mappings(), 10)
	o.add(accounts.Account{Name: "bobby", Login: `CORP\bob`}, "")
	return o
}

func (o office) windows(conn string, token []byte) string {
	handshake, err := o.Windows(o.t.Context(), o.from.Address, conn, token)
	if errors.Is(err, access.ErrNoAccess) {
		return "no access"
	}
	if err != nil {
		return o.word(Grant{}, err)
	}
	return handshake.Session.Name + ":" + handshake.Session.Roles
}

func (o office) kerberos(user fake.User) string {
	return o.windows("", fake.Ticket(kerberos.Client{User: user.Name, Realm: "CORP", SID: user.SID, SIDs: user.Groups}))
}

func (o office) ntlm(user string, secrets ...string) (words []string) {
	for _, secret := range secrets {
		words = append(words, o.windows(secret, fake.NTLMResponse("CORP", user)))
	}
	return words
}

// withAndWithoutDirectory is for the Windows methods, which take groups from either place.
func withAndWithoutDirectory(t *testing.T, test func(*testing.T, bool)) {
	t.Run("with a directory", func(t *testing.T) { test(t, true) })
	t.Run("without", func(t *testing.T) { test(t, false) })
}

func TestEverySpellingOfALoginSignsInAndSharesOneCount(t *testing.T) {
	o := newOffice(t, true)
	spellings := []string{"bobby", `corp\BOB`, "robert@corp.test"}
	for _, name := range spellings {
		says(t, o.password(name, "bob's"), "bobby:helpdesk")
	}
	for _, name := range spellings {
		says(t, o.password(name, "wrong"), "refused")
	}
	says(t, o.password("bob@corp.test", "bob's"), "banned")
	says(t, o.ntlm("bob", "bob's"), "banned")
}

func TestTheDirectoryGetsNoPasswordThatCouldOpenNoAccount(t *testing.T) {
	o := newOffice(t, true)
	says(t, o.password(`CORP\cy`, "cy's"), "refused")
	says(t, o.password("bobby", ""), "refused")
	o.patch("bobby", accounts.Patch{Allow: &[]string{"192.0.2.2"}})
	says(t, o.password("bobby", "bob's"), "refused")
	o.patch("bobby", accounts.Patch{Allow: &[]string{}, Disabled: new(true)})
	says(t, o.password("bobby", "bob's"), "refused")
	rig.Equal(t, o.people.Guesses.Load(), 0)
}

func TestADirectorysOutageIsNoFailure(t *testing.T) {
	o := newOffice(t, true)
	o.people.DirectoryDown.Store(true)
	says(t, o.password("bobby", "a", "b", "c", "bob's"), "later later later later")
	o.people.DirectoryDown.Store(false)
	says(t, o.password("bobby", "bob's"), "bobby:helpdesk")
}

func TestEachDomainMethodEnrollsOnlyTheNamedGroups(t *testing.T) {
	methods := map[string]func(office) string{
		"ldap":     func(o office) string { return o.password(`CORP\cy`, "cy's")[0] },
		"kerberos": func(o office) string { return o.kerberos(cyInDomain) },
		"ntlm":     func(o office) string { return o.ntlm("cy", "cy's")[0] },
	}
	for name, signIn := range methods {
		t.Run(name, func(t *testing.T) {
			rig.Equal(t, signIn(newOffice(t, true, "temps")), "cy@corp.test:")
			o := newOffice(t, true, "staff")
			signIn(o)
			_, err := o.Registry.ByLogin(t.Context(), `CORP\cy`)
			rig.Equal(t, errors.Is(err, accounts.ErrNotFound), true)
		})
	}
}

func TestAReusedLoginOpensNoPinnedAccount(t *testing.T) {
	withAndWithoutDirectory(t, func(t *testing.T, withDirectory bool) {
		o := newOffice(t, withDirectory)
		rig.Equal(t, o.kerberos(bobInDomain), "bobby:helpdesk")
		renamed := bobInDomain
		renamed.Name = "rob"
		o.people.SetUsers(renamed, bobsSuccessor)

		rig.Equal(t, o.kerberos(bobsSuccessor), "no access")
		rig.Equal(t, o.kerberos(fake.User{Name: "bob"}), "no access") // a ticket without a SID
		says(t, o.ntlm("bob", "new"), "no access")
		says(t, o.password(`CORP\bob`, "new"), "refused")
		rig.Equal(t, o.kerberos(renamed), "bobby:helpdesk")
		says(t, o.ntlm("rob", "bob's"), "bobby:helpdesk")
	})
}

func TestWindowsRespectsTheAccount(t *testing.T) {
	withAndWithoutDirectory(t, func(t *testing.T, withDirectory bool) {
		o := newOffice(t, withDirectory)
		rig.Equal(t, o.kerberos(cyInDomain), "no access")
		rig.Equal(t, o.windows("", fake.Ticket(kerberos.Client{User: "bob", Realm: "OTHER"})), "refused")
		for _, patch := range []accounts.Patch{{Allow: &[]string{"192.0.2.2"}}, {Allow: &[]string{}, Disabled: new(true)}} {
			o.patch("bobby", patch)
			rig.Equal(t, o.kerberos(bobInDomain), "no access")
			says(t, o.ntlm("bob", "bob's"), "no access")
		}
	})
}

func TestAKerberosSessionEndsWithItsTicket(t *testing.T) {
	o := newOffice(t, false)
	for ticket, want := range map[time.Duration]time.Duration{time.Minute: time.Minute, 10 * time.Hour: time.Hour} {
		handshake, err := o.Windows(t.Context(), "", "", fake.Ticket(kerberos.Client{User: "bob", Realm: "CORP", Expires: o.Now().Add(ticket)}))
		rig.Must(t, err)
		rig.Equal(t, handshake.Session.Token.Expires.Sub(o.Now()), want)
	}
}

func TestTheDirectorysLastAnswerServesInAnOutage(t *testing.T) {
	o := newOffice(t, true)
	rig.Equal(t, o.kerberos(bobInDomain), "bobby:helpdesk")
	disabled := bobInDomain
	disabled.Disabled = true
	o.people.SetUsers(disabled, cyInDomain)
	o.people.DirectoryDown.Store(true)
	o.clock.Pass(time.Hour)
	rig.Equal(t, o.kerberos(bobInDomain), "bobby:helpdesk")
	rig.Equal(t, o.kerberos(cyInDomain), "later")

	o.people.DirectoryDown.Store(false)
	o.clock.Pass(outageRetry)
	rig.Equal(t, o.kerberos(bobInDomain), "no access")
}

func TestARecheckFollowsTheDirectory(t *testing.T) {
	o := newOffice(t, true)
	grant, err := o.Password(t.Context(), o.from, "bobby", "bob's")
	rig.Must(t, err)
	o.people.SetUsers(fake.User{Name: "bob", SID: bobInDomain.SID})
	rig.Must(t, o.Recheck(t.Context(), o.domain))
	rig.Equal(t, o.who(grant.Token), "bobby:")

	o.people.SetUsers(bobsSuccessor)
	o.people.DirectoryDown.Store(true)
	rig.Fails(t, o.Recheck(t.Context(), o.domain), "down")
	rig.Equal(t, o.who(grant.Token), "bobby:")
	o.people.DirectoryDown.Store(false)
	rig.Must(t, o.Recheck(t.Context(), o.domain))
	rig.Equal(t, o.who(grant.Token), "dead")
}

func TestOnlyARealNTLMGuessIsCounted(t *testing.T) {
	o := newOffice(t, false)
	handshake, err := o.Windows(t.Context(), "", "conn", fake.NTLMNegotiate())
	rig.Must(t, err)
	rig.Equal(t, handshake.Session == nil && len(handshake.Reply) > 0, true)
	_, err = o.Windows(t.Context(), "", "", fake.NTLMNegotiate())
	rig.Equal(t, err, access.ErrNTLMNeedsHTTP1)

	for range 4 {
		says(t, o.ntlm("bob", fake.NoHandshake), "refused")
		says(t, o.ntlm("", "anonymous"), "refused")
		rig.Equal(t, o.windows("bob's", fake.NTLMResponse("OTHER", "bob")), "refused")
	}
	rig.Equal(t, o.people.Guesses.Load(), 0)
	says(t, o.ntlm("bob", "bob's", "a", "b", "c", "bob's"), "bobby:helpdesk refused refused refused banned")
}

func TestAGuessUnderTwoNamesCountsItsAddressOnce(t *testing.T) {
	o := newOffice(t, true)
	o.Config().Throttle.Address.Failures = 3
	says(t, o.password("robert@corp.test", "a", "b"), "refused refused")
	says(t, o.password("nobody", "a", "b"), "refused banned")
}
