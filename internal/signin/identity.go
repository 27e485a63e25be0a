package signin

import (
	"context"
	"errors"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/audit"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// A proof is a credential that a client has presented.
type proof interface {
	// prove checks the credential and returns whom it proves. It may read accounts and count
	// a failed guess, but it changes no account. With an error, only the identity's report
	// and reply have a meaning.
	prove(ctx context.Context, in signIn) (identity, error)
}

// An identity is what a proof found out.
type identity struct {
	report
	lookup lookup
	terms  terms
	// reply is the last step of a Windows handshake, for the client.
	reply []byte
}

// A report is what the audit log says about a sign-in, however it ends.
type report struct {
	method string
	// provider is the name of the sso or domain block, if one took part.
	provider string
	// accountName is empty unless an account has been matched.
	accountName string
	// provedName is what the verifier calls the caller, for whom there may be no account.
	provedName string
	remarks    []string
	// ifUnmatched is a further remark, for a sign-in that matches no account.
	ifUnmatched string
}

// A lookup says which account an identity is.
type lookup struct {
	kind tokenstore.Type
	// pin is the caller's lasting ID at a provider or a domain. It is zero where accounts go by
	// name alone. One with a claim and no subject opens no account that this claim has pinned.
	pin tokenstore.Pin
	// byName finds the account if none has the pin.
	byName func(context.Context) (accounts.Account, error)
	// newcomer is enrolled if no account is found, unless it has no name.
	newcomer accounts.Account
	// providerToken is set if the credential is one, and so may be older than a revocation.
	providerToken *accounts.ProviderToken
}

// lookupOf is for a proof that has checked one of an account's own secrets.
func lookupOf(account accounts.Account) lookup {
	return lookup{kind: account.Type, byName: func(context.Context) (accounts.Account, error) { return account, nil }}
}

// accountFor returns the account of an identity, if that account may sign in. It enrolls and
// pins, which nothing else in a sign-in does. With an error, the account is for the audit log.
func (in signIn) accountFor(ctx context.Context, id identity) (accounts.Account, error) {
	account, err := in.findAccount(ctx, id.lookup)
	if err != nil {
		return account, err
	}
	if account.Name == "" && id.lookup.newcomer.Name != "" {
		account, err = in.enroll(ctx, id)
		if err != nil {
			return account, err
		}
	}
	if err := in.checkAccount(account, id.lookup.kind); err != nil {
		return account, err
	}
	if token := id.lookup.providerToken; token != nil {
		if err := in.Registry.NoteIssued(ctx, account, token.Issued); err != nil {
			return account, err
		}
	}
	if id.lookup.pin == (tokenstore.Pin{}) {
		return account, nil
	}
	return account, asRefusal(in.Registry.Pin(ctx, account, id.lookup.pin))
}

// findAccount is the part of accountFor that only reads. Proofs use it to learn whose secret is
// being guessed. The account is zero if none matches, which is no error.
func (in signIn) findAccount(ctx context.Context, l lookup) (accounts.Account, error) {
	account, err := in.Registry.ByPin(ctx, l.pin)
	if errors.Is(err, accounts.ErrNotFound) {
		account, err = orNone(l.byName(ctx))
	}
	if err != nil {
		return account, asRefusal(err)
	}
	if l.pin != (tokenstore.Pin{}) {
		if err := accounts.CheckPin(account, l.pin); err != nil {
			return account, asRefusal(err)
		}
	}
	return account, in.checkNotRevoked(ctx, l, account)
}

// orNone turns ErrNotFound into the zero account.
func orNone(account accounts.Account, err error) (accounts.Account, error) {
	if errors.Is(err, accounts.ErrNotFound) {
		return accounts.Account{}, nil
	}
	return account, err
}

func (in signIn) checkNotRevoked(ctx context.Context, l lookup, account accounts.Account) error {
	if l.providerToken == nil {
		return nil
	}
	return asRefusal(in.Registry.CheckProviderToken(ctx, *l.providerToken, account))
}

// checkAccount says why an account, or the lack of one, rules a sign-in out.
func (in signIn) checkAccount(account accounts.Account, kind tokenstore.Type) error {
	if account.Name == "" {
		return noAccess("no account matches")
	}
	if account.Type != kind {
		return noAccess("the account is of the type " + string(account.Type) + ", which cannot sign in this way")
	}
	if err := access.Permit(&account, in.Address); err != nil {
		return noAccess(err.Error())
	}
	return nil
}

func (in signIn) enroll(ctx context.Context, id identity) (accounts.Account, error) {
	newcomer := id.lookup.newcomer
	newcomer.Type = id.lookup.kind
	newcomer.Credentials = []tokenstore.Credential{{}}
	if id.lookup.pin.Subject != "" {
		newcomer.Pins = []tokenstore.Pin{id.lookup.pin}
	}
	added, err := in.Registry.Add(ctx, newcomer)
	if fault, ok := errors.AsType[*accounts.Fault](err); ok {
		// A parallel sign-in of the same person may have been first.
		account, err := in.findAccount(ctx, id.lookup)
		if err != nil || account.Name != "" {
			return account, err
		}
		return accounts.Account{}, noAccess("cannot enroll: " + fault.Text)
	}
	if err != nil {
		return accounts.Account{}, err
	}
	in.Audit.Write(audit.Record{
		Event: audit.Change, Action: "enroll", Account: added.Name, Method: id.method, Address: in.Address, Provider: id.provider,
	})
	return added, nil
}
