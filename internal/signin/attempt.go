package signin

import (
	"context"
	"errors"
	"strings"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/audit"
	"github.com/gatehouse/gatehouse/internal/backend"
	"github.com/gatehouse/gatehouse/internal/metrics"
	"github.com/gatehouse/gatehouse/internal/signin/hashing"
	"github.com/gatehouse/gatehouse/internal/signin/throttle"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers"
)

// An attempt gathers what one sign-in finds out.
type attempt struct {
	*Service
	Request
	config *Config
	method string
	source hashing.Source

	// account is zero until one matches. credentialID is the one that was proved.
	account      accounts.Account
	credentialID string
	provider     string
	groups       []string
	// pin and find are what identify was given.
	pin  tokenstore.Pin
	find func() (accounts.Account, error)
	// barred is set if the account does not allow the address. It then counts as
	// disabled, so that a stranger learns nothing.
	barred bool
	// rule is the fingerprint of the rule that a workload met, or of the resource that a
	// provider's token is for. That token keeps its own expiry: see openAccepted.
	rule string
	// idToken is one to pass on at a relay, and relayed what the backend answered.
	idToken string
	relayed backend.Token
	// proved is whom a verifier vouched for, where no account may match.
	proved string
	// remark goes in the audit record however the attempt ends.
	remark string
	// counted is set once the throttle has counted this as a failure.
	counted bool
	tokenID string
}

func (s *Service) begin(method string, request Request) *attempt {
	return &attempt{Service: s, Request: request, config: s.Config(), method: method}
}

// throttled runs a guess at a secret under the throttle.
func (a *attempt) throttled(ctx context.Context, subject throttle.Subject, guess func() error) error {
	place, err := a.Throttle.Begin(ctx, a.config.Throttle, subject, a.Address)
	if err != nil {
		return err
	}
	a.source = hashing.Source{Network: place.Network, Familiar: place.Familiar}
	err = guess()
	a.counted = errors.Is(err, hashing.ErrWrong) || errors.Is(err, verifiers.ErrRejected) && !errors.Is(err, errNoGuess)
	reached, finishErr := place.Finish(ctx, a.counted)
	for _, limit := range reached {
		a.Audit.Write(audit.Record{Event: audit.LockOut, Account: a.account.Name, Method: a.method, Address: a.Address, Reason: limit})
	}
	// A guess that could not be counted gets no answer, right or wrong.
	if finishErr != nil {
		return finishErr
	}
	return err
}

// errNoGuess marks a rejection in which no secret was tried.
var errNoGuess = errors.New("no secret was tried")

// subject returns whose secret is being guessed. Every spelling of a name gives
// the same one, whether or not an account has it.
func (a *attempt) subject(typed string) throttle.Subject {
	if a.account.Name != "" {
		return throttle.Known(accounts.Key(a.account))
	}
	return throttle.Unknown(a.config.NameKey, a.Registry.Config().Spellings(typed)[0])
}

// match takes the result of looking for the account. Finding none is no error.
func (a *attempt) match(account accounts.Account, err error) error {
	if errors.Is(err, accounts.ErrNotFound) {
		return nil
	} else if err == nil {
		a.account, a.barred = account, errors.Is(access.Permit(&account, a.Address), access.ErrAddress)
		a.account.Disabled = account.Disabled || a.barred
	}
	return err
}

// checkAccount says why the matched account, or the lack of one, rules a sign-in out.
func (a *attempt) checkAccount(kind tokenstore.Type, enroll bool) error {
	switch {
	case a.account.Name == "" && enroll:
		return nil
	case a.account.Name == "":
		return noAccess("no account matches")
	case a.account.Type != kind:
		return noAccess("the account is of the type " + string(a.account.Type) + ", which cannot sign in this way")
	case a.account.Disabled:
		return noAccess("the account is disabled")
	}
	return nil
}

// admitTechnician finishes the sign-in of somebody whom a provider or a domain has
// vouched for, after identify. If no account matches, it adds newcomer if enroll is set.
func (a *attempt) admitTechnician(ctx context.Context, newcomer accounts.Account, enroll bool) error {
	if newcomer.Type = tokenstore.Technician; a.Relay != nil && a.idToken != "" {
		return a.relayIDToken(ctx, newcomer, enroll)
	}
	return a.admit(ctx, newcomer, enroll)
}

// admit does that for an account of newcomer's type.
func (a *attempt) admit(ctx context.Context, newcomer accounts.Account, enroll bool) error {
	if a.account.Name == "" && enroll {
		if err := a.enroll(ctx, newcomer); err != nil {
			return err
		}
	}
	if err := a.checkAccount(newcomer.Type, false); err != nil {
		return err
	}
	a.credentialID = a.account.Credentials[0].ID
	return a.keepPin(ctx)
}

func (a *attempt) enroll(ctx context.Context, newcomer accounts.Account) error {
	if newcomer.Credentials = []tokenstore.Credential{{}}; a.pin.Subject != "" {
		newcomer.Pins = []tokenstore.Pin{a.pin}
	}
	added, err := a.Registry.Add(ctx, newcomer)
	if fault, ok := errors.AsType[*accounts.Fault](err); ok {
		// A parallel sign-in of the same person may have been first.
		if err := a.match(a.find()); err != nil || a.account.Name != "" {
			return err
		}
		return noAccess("cannot enroll: " + fault.Text)
	} else if err == nil {
		a.account = added
		a.Audit.Write(audit.Record{Event: audit.Change, Action: "enroll", Account: added.Name, Method: a.method, Address: a.Address, Provider: a.provider})
	}
	return err
}

func changedMeanwhile(err error) error {
	if errors.Is(err, accounts.ErrNotFound) || errors.Is(err, access.ErrInvalid) {
		return noAccess("the account changed during the sign-in")
	}
	return err
}

// newRecord returns the record of a token for the credential that was proved.
func (a *attempt) newRecord(ctx context.Context) (tokenstore.Token, error) {
	account, epoch, err := a.Registry.Open(ctx, a.account, a.credentialID)
	if err != nil {
		return tokenstore.Token{}, changedMeanwhile(err)
	}
	a.account = account
	now := a.Now()
	record := tokenstore.Token{
		Account: accounts.Key(account), Epoch: epoch, Method: a.method, Address: a.Address,
		Provider: tokenstore.Fold(a.provider), Groups: a.groups, Rule: a.rule, Issued: now, Expires: now.Add(a.config.TokenLifetime),
	}
	if a.rule != "" {
		record.Expires = now.Add(min(a.config.TokenLifetime, workloadLifetime))
	}
	return record, nil
}

// open does that for a sign-in, which every way in ends with.
func (a *attempt) open(ctx context.Context) (tokenstore.Token, error) {
	record, err := a.newRecord(ctx)
	if err != nil {
		return record, err
	}
	if a.barred = access.Permit(&a.account, a.Address) != nil; a.barred {
		return record, noAccess(access.ErrAddress.Error())
	}
	a.Checker.Uses.Note(access.AccountUsed(record.Account), record.Issued)
	return record, a.Throttle.Welcome(ctx, throttle.Known(record.Account), a.Address)
}

// grant ends an attempt, with a token unless proof is an error.
func (a *attempt) grant(ctx context.Context, proof error) (grant Grant, err error) {
	defer func() { a.record(err) }()
	if proof != nil {
		return Grant{}, proof
	}
	record, err := a.open(ctx)
	if err != nil {
		return Grant{}, err
	}
	// Clients cache by the clock, so they are told if a secret's grace ends sooner.
	credential, good := accounts.Honours(a.account, record, record.Issued)
	if !good {
		return Grant{}, noAccess("the secret's grace ended during the sign-in")
	}
	record.Expires = accounts.End(credential, record)
	if err := a.restrict(ctx, &record); err != nil {
		return Grant{}, err
	} else if a.relayed.Text != "" {
		return a.storeRelayed(ctx, record)
	}
	var token string
	token, record.Hash = access.NewToken()
	return grantOf(token, record), a.issue(ctx, record)
}

func grantOf(token string, record tokenstore.Token) Grant {
	return Grant{Token: token, Lifetime: record.Expires.Sub(record.Issued)}
}

func (a *attempt) issue(ctx context.Context, record tokenstore.Token) error {
	err := a.Store.Issue(ctx, record, tokenstore.Quota{Epochs: accounts.Epochs(a.account), Limit: a.config.TokensPerAccount})
	if err == nil {
		a.tokenID = record.ID().String()
	}
	return err
}

func (a *attempt) record(err error) {
	r := audit.Record{Event: audit.SignIn, Account: a.account.Name, Method: a.method, Address: a.Address, Provider: a.provider, TokenID: a.tokenID, Detail: a.remark}
	_, blocked := errors.AsType[*throttle.Blocked](err)
	_, badScope := errors.AsType[*ScopeError](err)
	result := "unavailable"
	switch {
	case err == nil:
		result = "success"
	case blocked || errors.Is(err, tokenstore.ErrQuota):
		result = "throttled"
	case errors.Is(err, verifiers.ErrRejected) || badScope:
		result = "refused"
	}
	metrics.SignIns.WithLabelValues(a.method, result).Inc()
	if err != nil {
		r.Event, r.Reason, r.Detail = audit.SignInFailed, err.Error(), strings.TrimSuffix(a.proved+": "+a.remark, ": ")
	}
	if a.barred && result == "refused" {
		r.Reason = access.ErrAddress.Error()
	}
	if err == nil || a.counted {
		a.Audit.Write(r)
	} else {
		a.Audit.WriteCheap(r)
	}
}
