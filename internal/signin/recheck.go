package signin

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/audit"
	"github.com/gatehouse/gatehouse/verifiers/ldap"
)

const recheckWorkers = 4

// A userStatus is what a directory says about a user.
type userStatus struct {
	// refusal is why the user has no access, if they have none.
	refusal string
	id      ldap.ID
	groups  []string
}

func (d *Domain) statusOf(ctx context.Context, find findFunc) (userStatus, error) {
	ctx, cancel := context.WithTimeout(ctx, directoryTimeout)
	defer cancel()
	entry, err := find(ctx)
	switch {
	case isOutage(err):
		return userStatus{}, err
	case errors.Is(err, ldap.ErrNoSuchUser):
		return userStatus{refusal: "the directory has no such user"}, nil
	case err != nil:
		// Nobody can say any more which entry is this user, or what their groups are.
		return userStatus{refusal: err.Error()}, nil
	case entry.Disabled:
		return userStatus{refusal: "the directory account is disabled", id: entry.ID}, nil
	}
	groups, err := d.memberOf(ctx, entry)
	return userStatus{id: entry.ID, groups: groups}, err
}

// Recheck asks a domain's directory about each of its users who has a token or
// an open request. It takes those from users who are disabled or deleted there,
// and updates the groups of the others. Accounts that have no pin yet get one. Only
// an answer revokes: it stops at the first sign of an outage.
func (s *Service) Recheck(ctx context.Context, d *Domain) error {
	all, err := s.Registry.List(ctx)
	if err != nil {
		return err
	}
	open, config := s.Checker.OpenAccounts(), s.Registry.Config()
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(recheckWorkers)
	for name, account := range all {
		domain, user, ok := config.Login(account.Login)
		if !ok || domain.Name != d.Name || ctx.Err() != nil {
			continue
		}
		// No sign-in pins a disabled account, and without a pin its holder could enroll under a new name.
		needsPin := account.Disabled && len(d.Enroll) > 0 && !d.PinOff && d.pinnedID(account) == ldap.ID{}
		if len(accounts.Epochs(account)) == 0 && !needsPin {
			continue
		}
		group.Go(func() error {
			if needsPin {
				return s.recheckAccount(ctx, d, account, user)
			}
			tokens, err := s.Store.CountTokens(ctx, accounts.Epochs(account), s.Now())
			idle := tokens == 0 && !open[name]
			if err != nil || idle {
				return err
			}
			return s.recheckAccount(ctx, d, account, user)
		})
	}
	return group.Wait()
}

func (s *Service) recheckAccount(ctx context.Context, d *Domain, account accounts.Account, user string) error {
	status, err := d.statusOf(ctx, func(ctx context.Context) (ldap.Entry, error) { return d.findHolder(ctx, account, user) })
	if err != nil {
		return fmt.Errorf("asking about %s: %w", account.Name, err)
	}
	if pin := d.pin(status.id); pin.Subject != "" {
		if err := s.Registry.Pin(ctx, account, pin); errors.Is(err, accounts.ErrPinned) {
			status.refusal = err.Error()
		} else if err != nil && !errors.Is(err, accounts.ErrNotFound) {
			return err
		}
	}
	if account.Disabled {
		return nil
	}
	if status.refusal == "" {
		return s.Registry.SetGroups(ctx, account, status.groups)
	}
	if err := s.Registry.Revoke(ctx, account.Name); err != nil && !errors.Is(err, accounts.ErrNotFound) {
		return err
	}
	s.Audit.Write(audit.Record{Event: audit.Revocation, Action: "recheck", Account: account.Name, Method: access.LDAP, Provider: d.Name, Reason: status.refusal})
	return nil
}
