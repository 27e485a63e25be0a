package signin

import (
	"cmp"
	"context"
	"strings"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers/ldap"
	"github.com/gatehouse/gatehouse/verifiers/ntlm"
)

// This file has what Kerberos and NTLM share.

// Windows takes a Kerberos or NTLM token that came on the given connection, which
// is empty if requests share it. The session is good for that one request.
func (s *Service) Windows(ctx context.Context, address, conn string, token []byte) (access.Handshake, error) {
	in := s.begin(Request{Address: address})
	message, isNTLM := ntlm.Parse(token)
	if isNTLM && message.Kind != ntlm.Authenticate {
		return in.challengeNTLM(ctx, conn, message)
	}
	var p proof = kerberosProof{token}
	if isNTLM {
		p = ntlmProof{conn, message}
	}
	session, a, err := in.openSession(ctx, p)
	in.writeAudit(a.report, "", err)
	handshake := access.Handshake{Reply: a.reply, Who: cmp.Or(a.accountName, a.provedName), Method: a.method}
	if err != nil {
		return handshake, err
	}
	handshake.Session = session.WithVerifier(windowsReverifier{s}, session.Token.Expires)
	return handshake, nil
}

// A windowsReverifier ends an open request once the config no longer takes its method from its
// domain. The ticket or the response itself is good only once, so it cannot be verified again.
type windowsReverifier struct{ service *Service }

// Reverify implements [access.Reverifier].
func (r windowsReverifier) Reverify(_ context.Context, current *access.Session, _ time.Time) (*access.Session, error) {
	for _, d := range r.service.Config().Domains {
		if tokenstore.Fold(d.Name) == current.Token.Provider && d.offers(current.Method) {
			return current.WithVerifier(r, current.Token.Expires), nil
		}
	}
	return nil, access.ErrInvalid
}

func (d *Domain) offers(method string) bool {
	if method == access.NTLM {
		return d.NTLM != nil
	}
	return d.Kerberos != nil
}

// withWindowsUser completes the identity of a user whom a domain has proved. sids are the groups
// that came with the proof, and count only where there is no directory to ask.
func (in signIn) withWindowsUser(ctx context.Context, id identity, d *Domain, user ldap.Entry, sids []string) (identity, error) {
	id.lookup = in.userLookup(d, user, accounts.Account{})
	if d.Directory == nil {
		id.terms.groups = d.among(sids, strings.EqualFold)
		if d.enrolls(id.terms.groups) {
			id.lookup.newcomer = d.newcomer(user.Name)
		}
		return id, nil
	}

	if d.PinOff {
		user.ID = ldap.ID{}
	}
	find := func(ctx context.Context) (ldap.Entry, error) { return d.findPerson(ctx, user.Name, user.ID) }
	id.terms.syncDirectory = func(ctx context.Context, account accounts.Account, epoch tokenstore.Epoch) error {
		return in.syncStatus(ctx, d, account, epoch, find)
	}
	if len(d.Enroll) == 0 {
		return id, nil
	}
	// The directory is asked for the groups here only if they decide on enrolling.
	account, err := in.findAccount(ctx, id.lookup)
	id.accountName = account.Name
	if err != nil || account.Name != "" {
		return id, err
	}
	status, err := d.statusOf(ctx, find)
	if d.enrolls(status.groups) {
		id.lookup.newcomer = d.newcomer(user.Name)
	}
	return id, err
}
