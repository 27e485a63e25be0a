package oidc

import (
	"cmp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// A Person is whom a token proves.
type Person struct {
	Email   string
	Subject Subject
	Groups  []string
	// GroupsLeftOut is set if the provider says that they are too many for a token.
	GroupsLeftOut bool
	// GroupsUnread says which part of their claim could not be read, if any.
	GroupsUnread string
}

// A Subject is who a person is at the provider, whatever their email.
type Subject struct {
	// Value is empty if the token lacks the claim.
	Claim, Value string
	// Audience is set if other audiences may get another value for the same person.
	Audience string
}

// person reads a verified token that was issued for the given audience.
func (p *Provider) person(c claims, keys keySet, audience string) (Person, error) {
	email, err := p.email(c)
	if err != nil {
		return Person{}, err
	}
	person := Person{Email: email, Subject: p.subject(c, keys, audience)}
	if person.Subject.Value == "" && p.config.SubjectClaim != "" {
		return Person{}, rejected("it lacks the claim " + p.config.SubjectClaim + ", which `pin` names")
	}
	claim := cmp.Or(p.config.GroupsClaim, "groups")
	groups, unread := c.groups(claim)
	person.Groups = groups
	person.GroupsLeftOut = c.find("_claim_names."+claim) != nil || c["hasgroups"] != nil
	if unread != "" {
		person.GroupsUnread = "the claim " + claim + " holds " + unread + "; point groups_claim at a list of names"
	}
	return person, nil
}

func (p *Provider) subject(c claims, keys keySet, audience string) Subject {
	if claim := p.config.SubjectClaim; claim != "" {
		return Subject{Claim: claim, Value: c.text(claim)}
	}
	if p.isEntra() {
		return Subject{Claim: "oid", Value: c.text("oid")}
	}
	subject := Subject{Claim: "sub", Value: c.text("sub")}
	// Okta's access tokens have the login in sub, and the ID token's sub in uid.
	if c.text("cid") != "" && c.text("uid") != "" {
		subject.Value = c.text("uid")
	}
	// Only a configured client counts. Where anybody may register one, each new client
	// would otherwise bypass the pins of the others.
	if !keys.publicSubjects {
		client := c.text(c.first("azp", "client_id", "cid", "appid"))
		subject.Audience = cmp.Or(firstOf([]string{client}, p.config.Audiences), audience)
	}
	return subject
}

func (p *Provider) email(c claims) (string, error) {
	names := append([]string{cmp.Or(p.config.EmailClaim, "email")}, p.config.FallbackClaims...)
	claim := c.first(names...)
	if claim == "" {
		return "", rejected("its claim " + strings.Join(names, " or ") + " holds no email address")
	}
	values := c.texts(claim)
	if len(values) != 1 || !isAddress(strings.TrimSpace(values[0])) {
		return "", rejected("its claim " + claim + " is not one plain email address")
	}
	email := strings.TrimSpace(values[0])
	switch emailVerified(c, claim) {
	case "true":
		// It vouches for the claim email, and not for another that the user may have typed.
		verified := c.text("email")
		differs := verified != "" && !strings.EqualFold(strings.TrimSpace(verified), email)
		if differs && !p.config.TrustEmail {
			return "", rejected("its claim " + claim + " is not the email that was verified; set trust_email if users cannot choose it")
		}
	case "":
		if !p.config.TrustEmail {
			return "", rejected("it has no email_verified claim; set trust_email if the provider sends none")
		}
	default:
		if !p.config.TrustUnverified {
			return "", rejected("the provider has not verified the email address; set `trust_email always` if users cannot choose it")
		}
	}
	if len(p.config.Domains) == 0 {
		return email, nil
	}
	_, domain, _ := strings.Cut(email, "@")
	if !slices.ContainsFunc(p.config.Domains, func(ours string) bool { return strings.EqualFold(ours, domain) }) {
		return "", rejected("the domain of this email address is not in the sso block's domains")
	}
	// Google verifies an address once, so a private account keeps one that its owner
	// has lost. Only accounts that the organisation manages have the claim hd.
	if p.Issues(google) && c.text("hd") == "" && !strings.EqualFold(domain, "gmail.com") {
		return "", rejected("it is of a private Google account, and not one that the domain manages")
	}
	return email, nil
}

// emailVerified returns "true" if the provider verified the email, and "" if it is silent.
func emailVerified(c claims, emailClaim string) string {
	verified := c["email_verified"]
	if emailClaim == "email" && verified == nil {
		verified = c["xms_edov"] // Entra ID's optional claim to the same effect
	}
	if verified == nil {
		return ""
	}
	return cmp.Or(strings.ToLower(textOf(verified)), "false")
}

// isAddress takes only what every reader takes for the same mailbox. A provider
// may have sent its proof of x@evil.test@example.com to either domain.
func isAddress(text string) bool {
	local, domain, _ := strings.Cut(text, "@")
	return local != "" && domain != "" && !strings.Contains(domain, "@") && !strings.ContainsFunc(text, func(r rune) bool {
		// The Kelvin sign and two more are ASCII letters once case is set aside.
		disguised := r >= utf8.RuneSelf && (unicode.ToLower(r) < utf8.RuneSelf || unicode.SimpleFold(r) < utf8.RuneSelf)
		return disguised || unicode.IsSpace(r) || unicode.IsControl(r) || strings.ContainsRune(`<>,;:"()\`, r)
	})
}
