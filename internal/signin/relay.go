package signin

import (
	"context"
	"errors"
	"net/url"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/backend"
	"github.com/gatehouse/gatehouse/internal/signin/throttle"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers"
)

// Under a relay, the backend checks the credential and may say whose it is. Its word holds only
// at that relay: the token works nowhere else, and no account gets an email or a provider's usual
// pin by it, since those would open the account on every site.

// relaySecret has the backend check a password or a client's secret. Each form is one reading of
// it. The account is the one that has the typed name, if any.
func (in signIn) relaySecret(ctx context.Context, g guess, account accounts.Account, kind tokenstore.Type, typed string, forms []url.Values) (identity, error) {
	id := identity{report: report{method: access.Relay, accountName: account.Name}}
	// A client that hangs up must not get a guess that is made but not counted.
	ctx = context.WithoutCancel(ctx)
	err := in.checkRelayable(account, kind, in.Relay.Enroll)
	if err == nil && forms[0].Get("password")+forms[0].Get("client_secret") == "" {
		err = rejected("the password or secret is empty") // a directory behind the backend may take that as anonymous
	}
	if err != nil {
		// A quick refusal would show that the name has no account.
		time.Sleep(time.Duration(len(forms)) * in.Relay.RefusalTime())
		return id, err
	}
	for _, form := range forms {
		id.terms.relayed, err = in.askBackend(ctx, form, "")
		if !errors.Is(err, verifiers.ErrRejected) {
			break
		}
	}
	if err != nil {
		return id, err
	}
	id.provedName, err = in.backendName(ctx, id.terms.relayed, kind, typed)
	if err != nil {
		return id, err
	}
	id.lookup = in.backendLookup(id.provedName, kind, in.Relay.Enroll)
	return in.checkBackendsAccount(ctx, g, id)
}

// checkBackendsAccount is for a secret that the backend took, under a name that may be a second
// spelling of an account. If that account is locked out or may not sign in, the client gets what
// a wrong secret gets, and it counts as one.
func (in signIn) checkBackendsAccount(ctx context.Context, g guess, id identity) (identity, error) {
	account, err := in.findAccount(ctx, id.lookup)
	id.accountName = account.Name
	if err != nil {
		return id, err
	}
	_, err = in.recount(ctx, g, id, in.subjectOf(account, id.provedName), func(guess) (identity, error) { return id, nil })
	if _, blocked := errors.AsType[*throttle.Blocked](err); blocked {
		return id, rejected(err.Error()) // a 429 would show that the secret is right
	}
	if err != nil {
		return id, err
	}
	return id, in.checkRelayable(account, id.lookup.kind, in.Relay.Enroll)
}

// checkRelayable refuses a sign-in that could open no account, whatever the backend says.
func (in signIn) checkRelayable(account accounts.Account, kind tokenstore.Type, enroll bool) error {
	if account.Name == "" && enroll {
		return nil
	}
	return in.checkAccount(account, kind)
}

// backendLookup finds the account that the backend has named, or enrolls one with that name alone.
func (in signIn) backendLookup(name string, kind tokenstore.Type, enroll bool) lookup {
	l := lookup{kind: kind, byName: func(ctx context.Context) (accounts.Account, error) { return in.Registry.Find(ctx, name) }}
	if enroll {
		l.newcomer = accounts.Account{Name: name}
	}
	return l
}

// relayIDToken passes on an ID token that has been verified here. id is the provider's word.
func (in signIn) relayIDToken(ctx context.Context, id identity, idToken string) (identity, error) {
	id.method = access.Relay
	account, err := in.findAccount(ctx, id.lookup)
	id.accountName = account.Name
	if err != nil {
		return id, err
	}
	providerEnrolls := id.lookup.newcomer.Name != ""
	enroll := providerEnrolls || (in.Relay.Enroll && !lacksSubject(id.lookup.pin))
	if err := in.checkRelayable(account, tokenstore.Technician, enroll); err != nil {
		return id, err
	}
	id, err = in.throttled(ctx, id, in.subjectOf(account, id.provedName), func(guess) (identity, error) {
		token, err := in.askBackend(context.WithoutCancel(ctx), url.Values{"grant_type": {"client_credentials"}}, idToken)
		id.terms.relayed = token
		return id, err
	})
	switch {
	case err != nil:
		return id, err
	case in.Relay.IdentityPath != "":
		return in.withBackendsName(ctx, id, account, enroll)
	case account.Name == "" && !providerEnrolls:
		id.lookup = in.relayOnlyLookup(*id.lookup.providerToken)
	}
	return id, nil
}

// withBackendsName asks the backend for its name of a person whom a provider has proved. It may
// know them by the name of an account that has no email. proved is the account that the provider's
// word opens, if any, and that one comes first.
func (in signIn) withBackendsName(ctx context.Context, id identity, proved accounts.Account, enroll bool) (identity, error) {
	name, err := in.backendName(ctx, id.terms.relayed, tokenstore.Technician, "")
	if err != nil {
		return id, err
	}
	byBackend := in.backendLookup(name, tokenstore.Technician, enroll)
	named, err := in.findAccount(ctx, byBackend)
	if err != nil {
		return id, err
	}
	// Disabling the account that the backend names stops the person under either name.
	if proved.Name != "" && access.Permit(&named, in.Address) == nil {
		return id, nil
	}
	id.accountName = named.Name
	if id.lookup.pin != (tokenstore.Pin{}) {
		if err := accounts.CheckPin(named, id.lookup.pin); err != nil {
			return id, asRefusal(err)
		}
	}
	id.lookup = byBackend
	return id, nil
}

// relayOnlyLookup is for a person whom only the relay's `enroll` lets in, and whom the backend
// does not name. Their account has the email as its name. Nobody has said that an account with an
// email or a login of its own is theirs, so such a one does not count.
//
// The account is pinned under a claim that no other sign-in looks for. So it stays this person's,
// whatever their email becomes, and still opens at no site without a relay.
func (in signIn) relayOnlyLookup(token accounts.ProviderToken) lookup {
	if token.Pin != (tokenstore.Pin{}) {
		token.Pin.Claim += " at a relay"
	}
	email := token.Name
	l := in.backendLookup(email, tokenstore.Technician, true)
	l.pin = token.Pin
	l.providerToken = &token
	l.byName = func(ctx context.Context) (accounts.Account, error) {
		account, err := in.Registry.Get(ctx, email)
		_, hashes := hashesOf(account.Credentials)
		if account.Email != "" || account.Login != "" || len(hashes) > 0 {
			return accounts.Account{}, accounts.ErrNotFound
		}
		return account, err
	}
	return l
}

func (in signIn) askBackend(ctx context.Context, form url.Values, idToken string) (backend.Token, error) {
	for name, values := range in.ForBackend {
		if !form.Has(name) {
			form[name] = values
		}
	}
	return in.Relay.SignIn(ctx, form, idToken)
}

// backendName returns what the backend calls the holder of its token.
func (in signIn) backendName(ctx context.Context, token backend.Token, kind tokenstore.Type, typed string) (string, error) {
	if in.Relay.IdentityPath == "" {
		return typed, nil
	}
	name, err := in.Relay.Name(ctx, token.Text)
	if kind == tokenstore.Application && errors.Is(err, backend.ErrNoName) {
		return typed, nil // an application need not have a profile
	}
	return name, err
}
