package signin

import (
	"context"
	"errors"
	"strings"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/verifiers/ldap"
	"github.com/gatehouse/gatehouse/verifiers/ntlm"
)

// ntlmDomain returns the first domain that allows NTLM, or nil.
func (c *Config) ntlmDomain() *Domain {
	for _, d := range c.Domains {
		if d.NTLM != nil {
			return d
		}
	}
	return nil
}

// NTLM returns the verifier of the domains that allow NTLM, or nil. They share
// one, since a client names its domain only after the challenge.
func (c *Config) NTLM() NTLMVerifier {
	if d := c.ntlmDomain(); d != nil {
		return d.NTLM
	}
	return nil
}

// checkNTLM says why a handshake cannot run on a connection.
func (c *Config) checkNTLM(conn string) error {
	if c.NTLM() == nil {
		return access.ErrNTLMOff
	}
	if conn == "" {
		return access.ErrNTLMNeedsHTTP1
	}
	return nil
}

// challengeNTLM answers the first message of a handshake, which proves nobody yet.
func (in signIn) challengeNTLM(ctx context.Context, conn string, message ntlm.Message) (access.Handshake, error) {
	handshake := access.Handshake{Method: access.NTLM}
	err := in.config.checkNTLM(conn)
	if err == nil {
		handshake.Reply, err = in.config.NTLM().Challenge(ctx, conn, message)
	}
	if err != nil {
		in.writeAudit(report{method: access.NTLM}, "", err)
	}
	return handshake, err
}

// An ntlmProof is a client's response to the challenge that is pending on its connection.
type ntlmProof struct {
	conn    string
	message ntlm.Message
}

func (p ntlmProof) prove(ctx context.Context, in signIn) (identity, error) {
	id := identity{report: report{method: access.NTLM}}
	if err := in.config.checkNTLM(p.conn); err != nil {
		return id, err
	}
	verifier := in.config.NTLM()
	defer verifier.Abandon(p.conn)

	// Neither of these two is a guess, and PCs send them unasked.
	if p.message.User == "" {
		_, err := verifier.Verify(ctx, p.conn, p.message) // says what is wrong, and tries nothing
		if err == nil {
			err = rejected("the client named no user")
		}
		return id, err
	}
	login := p.claimedLogin(in)
	d, _ := in.DomainOf(login)
	if d == nil || d.NTLM == nil {
		return id, rejected("the domain that the client named does not allow NTLM")
	}

	id, verified, err := p.verify(ctx, in, id, d, login)
	if err != nil {
		return id, err
	}
	// Samba's word on who it is counts, but only for the name that was throttled.
	client := verified.client
	if clientsDomain, _ := in.DomainOf(client.Domain + `\` + client.User); clientsDomain != d {
		id.accountName = ""
		return id, rejected(`the client named its user otherwise than the domain does; it must send DOMAIN\user, and the block must have the NetBIOS name`)
	}
	id.provider, id.provedName, id.reply = d.Name, d.login(client.User), client.Reply
	if verified.notFound != nil {
		return id, withoutAccess(verified.notFound)
	}
	entry, sids, err := d.askWinbind(ctx, client, verified.found)
	if err != nil {
		return id, withoutAccess(err)
	}
	return in.withWindowsUser(ctx, id, d, entry, sids)
}

// claimedLogin reads a bare user name as one of the first domain with NTLM. It returns
// nothing for a UPN that comes with another domain's name.
func (p ntlmProof) claimedLogin(in signIn) string {
	domain, user := p.message.Domain, p.message.User
	qualified := domain + `\` + user
	if strings.Contains(user, "@") {
		named, _ := in.DomainOf(qualified)
		owner, _ := in.DomainOf(user)
		if domain != "" && named != owner {
			return ""
		}
		return user
	}
	if domain != "" {
		return qualified
	}
	return in.config.ntlmDomain().login(user)
}

// An ntlmUser is what the directory and the domain say about whom a client claims to be.
type ntlmUser struct {
	// name is the bare user name, and account the one that a guess counts against, if any.
	name    string
	account accounts.Account
	// found is the directory's answer, and notFound its error. Both are zero without a directory.
	found    cachedLookup
	notFound error
	// client is set once the domain has verified the response.
	client ntlm.Client
}

// verify has the domain check the response, under the throttle.
func (p ntlmProof) verify(ctx context.Context, in signIn, id identity, d *Domain, login string) (identity, ntlmUser, error) {
	account, err := orNone(in.Registry.ByLogin(ctx, login))
	if err != nil {
		return id, ntlmUser{}, err
	}
	id.accountName = account.Name
	var user ntlmUser
	id, err = in.throttledAsTyped(ctx, id, account, login, func(first guess) (identity, error) {
		user = in.findClaimant(ctx, d, login, account)
		id.accountName = user.account.Name
		if isOutage(user.notFound) && isUPN(login) {
			return id, user.notFound // only the directory knows whose a UPN is
		}
		// The domain gets the response also for a user who was not found, or the time
		// that the refusal takes would show that.
		return in.recount(ctx, first, id, in.subjectOf(user.account, d.login(user.name)), func(guess) (identity, error) {
			client, err := d.NTLM.VerifyAs(context.WithoutCancel(ctx), p.conn, p.message, user.name)
			if errors.Is(err, ntlm.ErrNoHandshake) {
				return id, refusal{errors.Join(err, errNoGuess), err.Error()}
			}
			user.client = client
			return id, err
		})
	})
	return id, user, err
}

// findClaimant asks the directory, if there is one, whom a login means. byLogin is the account that
// has the login. If an account is pinned to somebody else, that is said once the client is proved.
func (in signIn) findClaimant(ctx context.Context, d *Domain, login string, byLogin accounts.Account) ntlmUser {
	user := ntlmUser{account: byLogin}
	_, user.name = in.DomainOf(login)
	if d.Directory == nil {
		return user
	}
	user.found, user.notFound = in.lookUpLogin(ctx, d, login, "", func(ctx context.Context) (ldap.Entry, error) {
		entry, _, err := in.findTyped(ctx, d, login, accounts.Account{})
		return entry, err
	})
	if user.notFound != nil {
		return user
	}
	account, err := in.findAccount(ctx, in.userLookup(d, user.found.Entry, accounts.Account{}))
	if isOutage(err) {
		user.notFound = err
		return user
	}
	user.name, user.account = user.found.Name, account
	return user
}

// askWinbind learns about a verified client what no directory has just said.
func (d *Domain) askWinbind(ctx context.Context, client ntlm.Client, found cachedLookup) (entry ldap.Entry, sids []string, err error) {
	ctx, cancel := context.WithTimeout(ctx, directoryTimeout)
	defer cancel()
	if d.Directory != nil {
		if found.stale && !d.PinOff && found.ID.Kind == ldap.SID {
			found.ID.Value, err = d.NTLM.SID(ctx, client)
		}
		return found.Entry, nil, err
	}
	entry.Name = client.User
	needsGroups := len(d.groups()) > 0
	if d.PinOff && !needsGroups {
		return entry, nil, nil
	}
	entry.ID.Kind = ldap.SID
	entry.ID.Value, err = d.NTLM.SID(ctx, client)
	if err == nil && needsGroups {
		sids, err = d.NTLM.Groups(ctx, entry.ID.Value)
	}
	return entry, sids, err
}
