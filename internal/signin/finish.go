package signin

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/backend"
	"github.com/gatehouse/gatehouse/internal/format1"
	"github.com/gatehouse/gatehouse/internal/signin/throttle"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// This file has the steps that all sign-ins share, and the two ways in which one ends: with a
// stored token, or with a session for one request.

// workloadLifetime is the longest that a workload's token lasts.
const workloadLifetime = time.Hour

// A signIn is one sign-in's request, and the config that was current when it began.
type signIn struct {
	*Service
	Request
	config *Config
}

func (s *Service) begin(request Request) signIn {
	return signIn{Service: s, Request: request, config: s.Config()}
}

// terms are what a proof says about the token or the session that it leads to.
type terms struct {
	// credentialID is that of the account's secret which was proved, if one was.
	credentialID string
	// groups are the caller's at the provider or domain, as far as the config names them.
	groups []string
	// rule is the fingerprint of the application rule or the resource that let a token in.
	rule string
	// expires is set if the credential, and not the config, says when the session ends.
	expires time.Time
	// relayed is the backend's own token, which is handed out in place of one of ours.
	relayed backend.Token
	// grant is set for a provider's token that is sent as it is.
	grant *access.ProviderGrant
	// syncDirectory, if set, brings the directory's groups to the account. It may still refuse.
	syncDirectory func(context.Context, accounts.Account, tokenstore.Epoch) error
}

// An admission is a sign-in whose credential and account have passed their checks. With an error,
// only its report and reply have a meaning.
type admission struct {
	identity
	account accounts.Account
	// record has no hash, and none of the restrictions that the client asked for.
	record tokenstore.Token
}

// admit takes a proof to an account, and builds the record of its token or session.
func (in signIn) admit(ctx context.Context, p proof) (admission, error) {
	id, err := p.prove(ctx, in)
	if err != nil {
		return admission{identity: id}, err
	}
	account, err := in.accountFor(ctx, id)
	id.accountName = account.Name
	if err != nil {
		return admission{identity: id}, err
	}
	a, err := in.newRecord(ctx, id, account)
	if err != nil {
		return a, err
	}
	// newRecord has read the account again. Any later change takes the record's epoch away.
	if err := in.checkAccount(a.account, id.lookup.kind); err != nil {
		return a, err
	}
	if err := in.checkNotRevoked(ctx, id.lookup, a.account); err != nil {
		return a, err
	}
	if id.terms.syncDirectory != nil {
		if err := id.terms.syncDirectory(ctx, a.account, a.record.Epoch); err != nil {
			return a, err
		}
	}
	in.Checker.Uses.Note(access.AccountUsed(a.record.Account), a.record.Issued)
	return a, in.Throttle.MarkFamiliar(ctx, throttle.Known(a.record.Account), in.Address)
}

// newRecord ties a new token's record to an epoch of its account.
func (in signIn) newRecord(ctx context.Context, id identity, account accounts.Account) (admission, error) {
	record := tokenstore.Token{
		Account: accounts.Key(account), Method: id.method, Address: in.Address,
		Provider: tokenstore.Fold(id.provider), Groups: id.terms.groups, Rule: id.terms.rule,
	}
	credentialID := cmp.Or(id.terms.credentialID, lastingCredential(account))
	account, epoch, err := in.Registry.EpochFor(ctx, account, credentialID, access.EpochKindOf(record))
	if err != nil {
		return admission{identity: id}, asRefusal(err)
	}
	record.Epoch = epoch
	record.Issued = in.Now()
	switch {
	case !id.terms.expires.IsZero():
		record.Expires = id.terms.expires
	case id.method == access.Workload:
		record.Expires = record.Issued.Add(min(in.config.TokenLifetime, workloadLifetime))
	default:
		record.Expires = record.Issued.Add(in.config.TokenLifetime)
	}
	return admission{identity: id, account: account, record: record}, nil
}

// lastingCredential returns the credential that a token lives by if no secret obtained it. Such
// a token should not end with the grace of a rotated secret that it never used.
func lastingCredential(account accounts.Account) string {
	lasting := slices.IndexFunc(account.Credentials, func(c tokenstore.Credential) bool { return c.Expires.IsZero() })
	return account.Credentials[max(lasting, 0)].ID
}

// grantToken runs a sign-in that ends with a stored token.
func (in signIn) grantToken(ctx context.Context, p proof) (Grant, error) {
	a, err := in.admit(ctx, p)
	var granted Grant
	if err == nil {
		granted, err = in.storeToken(ctx, a)
	}
	in.writeAudit(a.report, granted.Token, err)
	return granted, err
}

// storeToken adds the restrictions that the client asked for, and stores the token.
func (in signIn) storeToken(ctx context.Context, a admission) (Grant, error) {
	credential, good := accounts.ValidCredential(a.account, a.record, a.record.Issued)
	if !good {
		return Grant{}, noAccess("the secret's grace ended during the sign-in")
	}
	// Clients cache by the clock, so they are told if a secret's grace ends sooner.
	a.record.Expires = accounts.End(credential, a.record)
	record, err := in.restricted(ctx, a.record)
	if err != nil {
		return Grant{}, err
	}
	if a.terms.relayed.Text != "" {
		return in.storeRelayed(ctx, a.account, record, a.terms.relayed)
	}
	return in.issueOwn(ctx, a.account, record)
}

// restricted returns a record with the audience and the roles that were asked for.
func (in signIn) restricted(ctx context.Context, record tokenstore.Token) (tokenstore.Token, error) {
	if in.Narrowed {
		whole, err := in.Checker.SessionFor(ctx, record, record.Issued)
		if err != nil {
			return record, asRefusal(err)
		}
		for _, role := range in.Roles {
			if !whole.HasAny(role) {
				return record, &ScopeError{fmt.Sprintf("the account does not have the role %.100q", role)}
			}
		}
	}
	record.Audience, record.Narrowed, record.Roles = in.Audience, in.Narrowed, in.Roles
	if err := format1.CheckToken(in.Store, record); err != nil {
		return record, &ScopeError{err.Error()}
	}
	return record, nil
}

// issueOwn makes one of our own tokens for a record, and stores it.
func (in signIn) issueOwn(ctx context.Context, account accounts.Account, record tokenstore.Token) (Grant, error) {
	var token string
	token, record.Hash = access.NewToken()
	if err := in.issue(ctx, account, record); err != nil {
		return Grant{}, err
	}
	return grantOf(token, record), nil
}

func (in signIn) issue(ctx context.Context, account accounts.Account, record tokenstore.Token) error {
	if err := access.MarkRuleInUse(ctx, in.Store, record, record.Issued); err != nil {
		return err
	}
	return in.Store.Issue(ctx, record, tokenstore.Quota{Epochs: accounts.Epochs(account), Limit: in.config.TokensPerAccount})
}

func grantOf(token string, record tokenstore.Token) Grant {
	return Grant{Token: token, Lifetime: record.Expires.Sub(record.Issued)}
}

// openSession runs a sign-in that ends with a session, for which nothing is stored. The caller
// writes the audit record, since not every request that brings a credential gets one.
func (in signIn) openSession(ctx context.Context, p proof) (*access.Session, admission, error) {
	a, err := in.admit(ctx, p)
	if err != nil {
		return nil, a, err
	}
	session, err := in.Checker.SessionFor(ctx, a.record, a.record.Issued)
	if err != nil {
		return nil, a, asRefusal(err)
	}
	session.Grant = a.terms.grant
	return session, a, nil
}
