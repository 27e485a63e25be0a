package signin

import (
	"context"
	"errors"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/signin/hashing"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers"
	"github.com/gatehouse/gatehouse/verifiers/ldap"
)

// directoryFor returns the domain whose directory checks the password for a typed name, or nil.
// The account is the one that has the name, if any. It is returned too if it has a login there.
//
// An account that has no such login, and no password either, does not stand in the way of a UPN
// that reads like its name or email.
func (in signIn) directoryFor(account accounts.Account, typed string) (*Domain, accounts.Account) {
	if d, _ := in.DomainOf(account.Login); d != nil && d.Directory != nil {
		return d, account
	}
	d, _ := in.DomainOf(typed)
	_, hashes := hashesOf(account.Credentials)
	if d == nil || d.Directory == nil || len(hashes) > 0 {
		return nil, accounts.Account{}
	}
	return d, accounts.Account{}
}

// proveToDirectory has a directory check a password, and says how long that took.
func (p passwordProof) proveToDirectory(ctx context.Context, in signIn, first guess, d *Domain, named accounts.Account) (identity, time.Duration, error) {
	// A client that hangs up must not get a guess that is made but not counted.
	asking, cancel := context.WithTimeout(context.WithoutCancel(ctx), directoryTimeout)
	defer cancel()
	started := time.Now()
	id, err := p.askDirectory(asking, in, first, d, named)
	took := time.Since(started)
	if errors.Is(err, verifiers.ErrRejected) {
		// The refusal also costs the hashing that one for a local account does.
		_, hashErr := in.hash(ctx, first, tokenstore.Technician, nil, []string{p.secret})
		if errors.Is(hashErr, hashing.ErrBusy) {
			return id, took, errors.Join(hashErr, hashing.ErrWrong)
		}
	}
	return id, took, err
}

func (p passwordProof) askDirectory(ctx context.Context, in signIn, first guess, d *Domain, named accounts.Account) (identity, error) {
	id := identity{report: report{method: access.LDAP, provider: d.Name, accountName: named.Name}}
	if p.secret == "" {
		return id, rejected("the password is empty")
	}
	started := time.Now()
	entry, named, err := in.findTyped(ctx, d, p.username, named)
	if err != nil {
		return id, err
	}
	id.lookup = in.userLookup(d, entry, named)
	account, notTheirs := in.findAccount(ctx, id.lookup)
	id.accountName = account.Name
	if isOutage(notTheirs) {
		return id, notTheirs
	}
	return in.recount(ctx, first, id, in.subjectOf(account, d.login(entry.Name)), func(guess) (identity, error) {
		if notTheirs != nil {
			return id, rejected(notTheirs.Error())
		}
		groups, err := in.groupsIfEligible(ctx, d, entry, account)
		if err != nil {
			return id, err
		}
		err = d.Directory.Verify(ctx, entry, p.secret)
		if errors.Is(err, verifiers.ErrRejected) {
			in.learnDirectoryTime(time.Since(started))
		}
		if err != nil {
			return id, err
		}
		if d.enrolls(groups) {
			id.lookup.newcomer = d.newcomer(entry.Name)
		}
		// The groups go on the account, where a recheck can change them for tokens that are out.
		id.terms.syncDirectory = func(ctx context.Context, account accounts.Account, _ tokenstore.Epoch) error {
			return in.Registry.SetGroups(ctx, account, groups)
		}
		return id, nil
	})
}

// groupsIfEligible returns a user's groups, or refuses a user whose password could open no account
// here. The directory counts failures too, and the gateway must be no means to lock all its users out.
func (in signIn) groupsIfEligible(ctx context.Context, d *Domain, entry ldap.Entry, account accounts.Account) ([]string, error) {
	if entry.Disabled {
		return nil, rejected("the directory account is disabled")
	}
	if err := access.Permit(&account, in.Address); err != nil {
		return nil, rejected(err.Error())
	}
	if account.Name == "" && len(d.Enroll) == 0 {
		return nil, rejected("unknown account")
	}
	groups, err := d.memberOf(ctx, entry)
	if err != nil {
		return nil, err
	}
	if account.Name == "" && !d.enrolls(groups) {
		return nil, rejected("unknown account, and in no group that enrolls")
	}
	return groups, nil
}

// learnDirectoryTime moves directoryTime a quarter of the way to the latest refusal's.
func (s *Service) learnDirectoryTime(took time.Duration) {
	latest := int64(min(took, time.Second))
	s.directoryTime.Add((latest - s.directoryTime.Load()) / 4)
}
