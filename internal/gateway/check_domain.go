package gateway

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse/gatehouse/internal/signin"
	"github.com/gatehouse/gatehouse/verifiers"
	"github.com/gatehouse/gatehouse/verifiers/kerberos"
	"github.com/gatehouse/gatehouse/verifiers/ldap"
	"github.com/gatehouse/gatehouse/verifiers/ntlm"
)

// stepTime limits the lookups in a directory, and then the test of a keytab.
const stepTime = 5 * time.Second

// A domainCheck compares a domain block with the domain.
type domainCheck struct {
	*signin.Domain
	// These are the domain's verifiers, with the methods that only a check needs. Each may be nil.
	Directory *ldap.Directory
	Kerberos  *kerberos.Acceptor
	NTLM      *ntlm.Authenticator
	// survey is what the directory answered. If there is no answer, whyNoSurvey says why.
	survey      ldap.Survey
	whyNoSurvey string
	findings    []verifiers.Finding
}

func checkDomain(ctx context.Context, domain *signin.Domain) []verifiers.Finding {
	c := &domainCheck{Domain: domain, whyNoSurvey: "the block has no ldap"}
	c.Directory, _ = domain.Directory.(*ldap.Directory)
	c.Kerberos, _ = domain.Kerberos.(*kerberos.Acceptor)
	c.NTLM, _ = domain.NTLM.(*ntlm.Authenticator)
	if c.Directory != nil {
		c.findings = c.Directory.Check(ctx)
		c.surveyDirectory(ctx)
	}
	c.checkGroups()
	c.checkSuffixes()
	if c.Kerberos != nil {
		c.findings = append(c.findings, c.Kerberos.Check()...)
		c.checkSPNs(ctx)
	}
	if c.NTLM != nil {
		c.findings = append(c.findings, c.NTLM.Check(ctx)...)
	}
	c.checkNames(ctx)
	c.checkPins()
	return c.findings
}

func (c *domainCheck) add(subject string, status verifiers.Status, detail, remedy string) {
	c.findings = append(c.findings, verifiers.Finding{Subject: subject, Status: status, Detail: detail, Remedy: remedy})
}

// groups returns the groups that role and enroll name, sorted and each once.
func (c *domainCheck) groups() []string {
	groups := slices.AppendSeq(slices.Clone(c.Enroll), maps.Keys(c.Roles))
	slices.Sort(groups)
	return slices.Compact(groups)
}

func (c *domainCheck) surveyDirectory(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, stepTime)
	defer cancel()
	questions := ldap.Questions{UPNSuffixes: c.UPNSuffixes}
	for _, group := range c.groups() {
		questions.Groups = append(questions.Groups, c.BareGroup(group))
	}
	if c.Kerberos != nil {
		questions.SPNs = c.Kerberos.SPNs()
	}
	var err error
	c.survey, err = c.Directory.Survey(ctx, questions)
	if err != nil {
		c.whyNoSurvey = "the directory did not answer"
		c.add("directory", verifiers.Warning, "what the block names was not looked up: "+err.Error(), "fix that, and check again")
	} else {
		c.whyNoSurvey = ""
	}
}

func (c *domainCheck) checkGroups() {
	for _, group := range c.groups() {
		subject := "group " + group
		found := c.survey.Groups[c.BareGroup(group)]
		switch {
		case c.Directory == nil && strings.HasPrefix(strings.ToUpper(group), "S-1-5-32-"):
			c.add(subject, verifiers.Fault, "a built-in group is in no ticket or logon, so it never counts", "use a group of the domain, or add ldap")
		case c.whyNoSurvey != "":
			c.add(subject, verifiers.Warning, "not verified, since "+c.whyNoSurvey, "compare it with `whoami /groups` on a member's PC")
		case len(found) == 0:
			c.add(subject, verifiers.Fault, "the directory has no such group", "correct it in role or enroll, or let the service account read it")
		case found[0].Distribution:
			c.add(subject, verifiers.Fault, found[0].DN+" is a distribution group, which never counts", "make it a security group, or name another")
		case len(found) > 1:
			c.add(subject, verifiers.Warning, fmt.Sprintf("%d groups have this name, and only a member of them all counts", len(found)), "write the DN, such as "+found[0].DN)
		default:
			c.add(subject, verifiers.Fine, found[0].DN, "")
		}
	}
}

func (c *domainCheck) checkSuffixes() {
	for _, suffix := range c.UPNSuffixes {
		if slices.Contains(c.survey.UPNSuffixes, suffix) {
			c.add("upn_suffix "+suffix, verifiers.Fine, "users have it", "")
		} else if c.whyNoSurvey == "" {
			c.add("upn_suffix "+suffix, verifiers.Warning, "no user under base_dn has a userPrincipalName that ends in it", "correct it, or remove it")
		}
	}
}

func (c *domainCheck) checkSPNs(ctx context.Context) {
	const byHand = "try `curl --negotiate -u :` with a ticket"
	ctx, cancel := context.WithTimeout(ctx, stepTime)
	defer cancel()
	for _, spn := range c.Kerberos.SPNs() {
		if !c.survey.ActiveDirectory {
			reason := cmp.Or(c.whyNoSurvey, "the directory is not Active Directory")
			c.add(spn, verifiers.Warning, "its owner, encryption types and key are not verified, since "+reason, byHand)
			continue
		}
		hasOneOwner := c.checkOwner(spn)
		if !hasOneOwner {
			continue
		}
		if c.survey.BindName == "" {
			c.add(spn, verifiers.Warning, "its key is not verified, since the account in bind is not one of this domain", byHand)
			continue
		}
		trial := kerberos.Trial{KDCs: c.kdcs(), User: c.survey.BindName, Password: c.LDAP.BindPassword}
		c.findings = append(c.findings, c.Kerberos.CheckTicket(ctx, trial, spn))
	}
}

// checkOwner adds a finding on who has an SPN. It reports whether exactly one account
// has it, which a KDC needs.
func (c *domainCheck) checkOwner(spn string) bool {
	const aes = 0x8 | 0x10 // [MS-KILE], section 2.2.7
	owners := c.survey.Owners[spn]
	switch {
	case len(owners) == 0:
		c.add(spn, verifiers.Fault, "no account of this domain has the SPN", "run `setspn -S "+spn+" <the service account>`, unless it is a trusting domain's")
	case len(owners) > 1:
		c.add(spn, verifiers.Fault, fmt.Sprintf("both %s and %s have the SPN, so clients get no ticket", owners[0].Name, owners[1].Name), "take it from one with `setspn -D`")
	case owners[0].EncryptionTypes == 0:
		c.add(spn, verifiers.Warning, "its owner "+owners[0].Name+" has no encryption types set, so tickets may use RC4, which is refused", aesRemedy(owners[0]))
	case owners[0].EncryptionTypes&aes == 0:
		c.add(spn, verifiers.Fault, "its owner "+owners[0].Name+" does not allow AES", aesRemedy(owners[0]))
	default:
		c.add(spn, verifiers.Fine, "its owner "+owners[0].Name+" allows AES", "")
	}
	return len(owners) == 1
}

func aesRemedy(owner ldap.Owner) string {
	return "run `Set-ADUser " + owner.Name + " -KerberosEncryptionType AES128,AES256`"
}

// kdcs returns the KDCs' addresses. Every domain controller is one.
func (c *domainCheck) kdcs() (addresses []string) {
	for _, text := range c.LDAP.URLs {
		if u, err := url.Parse(text); err == nil {
			addresses = append(addresses, net.JoinHostPort(u.Hostname(), "88"))
		}
	}
	return addresses
}

func (c *domainCheck) checkNames(ctx context.Context) {
	const subject = "NetBIOS name"
	realm := cmp.Or(c.Realm, c.Name)
	realmMatters := c.Realm != "" || c.Kerberos != nil
	if realmMatters && c.survey.DNSName != "" && !strings.EqualFold(realm, c.survey.DNSName) {
		c.add("realm", verifiers.Warning, "the directory's domain is "+c.survey.DNSName+", not "+realm, "correct realm; other endings of UPNs go in upn_suffix")
	}
	name, remedy := c.survey.NetBIOSName, ""
	if name == "" && c.NTLM != nil {
		name, _ = c.NTLM.Domain(ctx) // on an error the name stays empty, and is reported as not verified
		remedy = ", unless it is a domain that " + name + " trusts"
	}
	switch {
	case strings.EqualFold(name, c.Name):
		c.add(subject, verifiers.Fine, name, "")
	case name != "" && c.NTLM != nil && remedy == "":
		c.add(subject, verifiers.Fault, "it is "+name+", so no NTLM client matches this block", "name the block "+name)
	case name != "":
		c.add(subject, verifiers.Warning, "it is "+name+`, so this block does not match `+name+`\user`, "name the block "+name+remedy)
	case c.whyNoSurvey != "" || c.survey.ActiveDirectory:
		c.add(subject, verifiers.Warning, "not verified, since "+cmp.Or(c.whyNoSurvey, "the directory hides it"), "in Active Directory, the block's name should be what `echo %USERDOMAIN%` prints")
	}
}

func (c *domainCheck) checkPins() {
	const (
		subject = "pins"
		byName  = "whoever is given a former user's name gets their account"
		remedy  = "disable the account of a user who leaves"
	)
	switch {
	case c.PinOff:
		c.add(subject, verifiers.Warning, "pin is off, so "+byName, remedy+", or remove `pin off`")
	case c.survey.IDKind != "":
		c.add(subject, verifiers.Fine, "accounts are pinned to their users' "+c.survey.IDKind, "")
	case c.whyNoSurvey == "":
		c.add(subject, verifiers.Warning, "there is nothing to pin, since the directory shows no SID or entryUUID: "+byName, "let the service account read that, or "+remedy)
	case c.Directory != nil: // surveyDirectory has already reported that it did not answer
	case c.NTLM != nil:
		c.add(subject, verifiers.Fine, "accounts are pinned to their users' SID", "")
	default:
		c.add(subject, verifiers.Warning, "accounts are pinned only by the SID in a ticket of Active Directory. A plain MIT realm has nothing to pin: there "+byName, "add ldap, or "+remedy)
	}
}
