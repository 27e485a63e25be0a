package signin

import (
	"context"
	"errors"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/verifiers/kerberos"
	"github.com/gatehouse/gatehouse/verifiers/ldap"
)

// FirstUse is the replay check for Kerberos.
func (s *Service) FirstUse(ctx context.Context, id string, until time.Time) (bool, error) {
	return s.Store.Mark(ctx, "replay:"+id, s.Now(), until)
}

type kerberosProof struct{ token []byte }

func (p kerberosProof) prove(ctx context.Context, in signIn) (identity, error) {
	id := identity{report: report{method: access.Kerberos}}
	d, client, err := p.accept(ctx, in.config.Domains)
	if err != nil {
		return id, err
	}
	id.provider, id.provedName, id.reply = d.Name, d.login(client.User), client.Reply
	// The session lasts as long as a token would, or until the ticket expires.
	now := in.Now()
	if client.Expires.After(now) && client.Expires.Before(now.Add(in.config.TokenLifetime)) {
		id.terms.expires = client.Expires
	}

	user := ldap.Entry{Name: client.User}
	if client.SID != "" {
		user.ID = ldap.ID{Kind: ldap.SID, Value: client.SID}
	}
	if d.Directory != nil {
		found, err := in.lookUpLogin(ctx, d, id.provedName, client.SID, func(ctx context.Context) (ldap.Entry, error) {
			return d.findTicketHolder(ctx, client)
		})
		if err != nil {
			return id, withoutAccess(err)
		}
		user = found.Entry
	}
	return in.withWindowsUser(ctx, id, d, user, client.SIDs)
}

// accept offers the ticket to each domain, until one finds that it is of its realm.
func (p kerberosProof) accept(ctx context.Context, domains []*Domain) (*Domain, kerberos.Client, error) {
	lastErr := rejected("no domain has a keytab")
	for _, d := range domains {
		if d.Kerberos == nil {
			continue
		}
		client, err := d.Kerberos.Accept(ctx, p.token)
		if !errors.Is(err, kerberos.ErrOtherRealm) {
			return d, client, err
		}
		lastErr = err
	}
	return nil, kerberos.Client{}, lastErr
}

// findTicketHolder goes by the ticket's SID if its name now means somebody else, or nobody: a
// ticket outlasts a change of name.
func (d *Domain) findTicketHolder(ctx context.Context, client kerberos.Client) (ldap.Entry, error) {
	entry, err := d.Directory.Find(ctx, client.User)
	if client.SID == "" || isOutage(err) {
		return entry, err
	}
	// FreeIPA's tickets have a SID that its directory does not go by.
	sid := ldap.ID{Kind: ldap.SID, Value: client.SID}
	if err == nil && (entry.ID.Kind != ldap.SID || entry.ID == sid) {
		return entry, nil
	}
	return d.Directory.FindByID(ctx, sid)
}
