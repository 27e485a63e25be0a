package signin

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers/ldap"
)

// This file says which user of a domain a name means, and whose an account is.

// isUPN reports whether a login is written as user@suffix.
func isUPN(login string) bool { return !strings.Contains(login, `\`) }

// pin returns the zero Pin if there is nothing to pin.
func (d *Domain) pin(id ldap.ID) tokenstore.Pin {
	if d.PinOff || id.Kind == "" {
		return tokenstore.Pin{}
	}
	return tokenstore.Pin{Provider: tokenstore.Fold(d.Name), Claim: id.Kind, Subject: id.Value}
}

// pinnedID returns whom an account is pinned to here, which is zero for nobody.
func (d *Domain) pinnedID(account accounts.Account) ldap.ID {
	for _, pin := range account.Pins {
		if !d.PinOff && pin.Issuer == "" && pin.Provider == tokenstore.Fold(d.Name) {
			return ldap.ID{Kind: pin.Claim, Value: pin.Subject}
		}
	}
	return ldap.ID{}
}

// findLogin reads an account's login. There user@realm is DOMAIN\user if that exists, so
// that nobody gets an account by being given a UPN.
func (d *Domain) findLogin(ctx context.Context, login, user string) (ldap.Entry, error) {
	if !d.HasSuffix(login) {
		if entry, err := d.Directory.Find(ctx, user); !errors.Is(err, ldap.ErrNoSuchUser) || !isUPN(login) {
			return entry, err
		}
	}
	return d.Directory.FindByUPN(ctx, login)
}

// findPerson finds whoever has an ID, or the name if the ID is zero. It tries the name
// they were known by first, since not every directory has an index of IDs.
func (d *Domain) findPerson(ctx context.Context, user string, id ldap.ID) (ldap.Entry, error) {
	entry, err := d.Directory.Find(ctx, user)
	sameUser := err == nil && entry.ID == id
	if id == (ldap.ID{}) || sameUser || isOutage(err) {
		return entry, err
	}
	return d.Directory.FindByID(ctx, id)
}

// findHolder finds the person whose account it is. user is from its login.
func (d *Domain) findHolder(ctx context.Context, account accounts.Account, user string) (ldap.Entry, error) {
	if id := d.pinnedID(account); id != (ldap.ID{}) {
		return d.findPerson(ctx, user, id)
	}
	return d.findLogin(ctx, account.Login, user)
}

// userLookup says which account a user of a domain has. named is the one whose login led to
// them, if any: a user_filter may know them by another name than their own.
func (in signIn) userLookup(d *Domain, user ldap.Entry, named accounts.Account) lookup {
	byName := func(ctx context.Context) (accounts.Account, error) {
		account, err := in.byLogin(ctx, d, user, named)
		if err != nil {
			return account, err
		}
		// A ticket without a PAC, or an entry that hides its ID, could be anybody's.
		if held := d.pinnedID(account); held.Kind != "" && held.Kind != user.ID.Kind {
			return account, accounts.CheckPin(account, d.pin(ldap.ID{Kind: held.Kind}))
		}
		return account, nil
	}
	return lookup{kind: tokenstore.Technician, pin: d.pin(user.ID), byName: byName}
}

func (in signIn) byLogin(ctx context.Context, d *Domain, user ldap.Entry, named accounts.Account) (accounts.Account, error) {
	if named.Name != "" {
		return named, nil
	}
	account, err := in.Registry.ByLogin(ctx, d.login(user.Name))
	if errors.Is(err, accounts.ErrNotFound) {
		return in.byUPN(ctx, d, user)
	}
	return account, err
}

// byUPN returns the account that has a user's UPN as its login.
func (in signIn) byUPN(ctx context.Context, d *Domain, user ldap.Entry) (accounts.Account, error) {
	domain, prefix, ok := in.Registry.Config().Login(user.UPN)
	if !ok || domain.Name != d.Name || !isUPN(user.UPN) {
		return accounts.Account{}, accounts.ErrNotFound
	}
	account, err := in.Registry.ByLogin(ctx, user.UPN)
	if err != nil {
		return account, err
	}
	if tokenstore.Fold(account.Login) != tokenstore.Fold(user.UPN) {
		return accounts.Account{}, accounts.ErrNotFound
	}
	ctx, cancel := context.WithTimeout(ctx, directoryTimeout)
	defer cancel()
	meant, err := d.findLogin(ctx, account.Login, prefix)
	if isOutage(err) {
		return accounts.Account{}, err
	}
	if meant.DN != user.DN {
		return accounts.Account{}, accounts.ErrNotFound
	}
	return account, nil
}

// findTyped reads a login as Windows reads what a user types: as a UPN first. named is the
// account that has the text as its name, email or login, if any. It is returned if the
// user was found through it.
func (in signIn) findTyped(ctx context.Context, d *Domain, typed string, named accounts.Account) (ldap.Entry, accounts.Account, error) {
	config := in.Registry.Config()
	domain, user, _ := config.Login(typed)
	if domain.Name == d.Name && isUPN(typed) {
		if entry, err := d.Directory.FindByUPN(ctx, strings.TrimSpace(typed)); !errors.Is(err, ldap.ErrNoSuchUser) {
			return entry, accounts.Account{}, err
		}
	}
	isItsLogin := slices.Contains(config.Spellings(typed), tokenstore.Fold(named.Login))
	if domain.Name == d.Name && !d.HasSuffix(typed) && (named.Name == "" || isItsLogin) {
		if entry, err := d.Directory.Find(ctx, user); !errors.Is(err, ldap.ErrNoSuchUser) {
			return entry, named, err
		}
	}
	if named.Name == "" {
		return ldap.Entry{}, named, ldap.ErrNoSuchUser
	}
	_, user, _ = config.Login(named.Login)
	entry, err := d.findHolder(ctx, named, user)
	return entry, named, err
}
