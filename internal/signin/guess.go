package signin

import (
	"context"
	"errors"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/audit"
	"github.com/gatehouse/gatehouse/internal/signin/hashing"
	"github.com/gatehouse/gatehouse/internal/signin/throttle"
	"github.com/gatehouse/gatehouse/verifiers"
)

// This file runs guesses at a secret under the throttle.
//
// Only a directory knows whom a login means, and it is not asked for a client that is
// blocked. So a guess is counted twice: under the login as it was typed, in a way that
// does not depend on the directory and so shows nothing of it, and under the account
// that it turns out to be for.

// errNoGuess marks a rejection in which no secret was tried.
var errNoGuess = errors.New("no secret was tried")

// A countedFailure is one that the throttle has counted.
type countedFailure struct{ error }

func (f countedFailure) Unwrap() error { return f.error }

// A guess is an attempt that the throttle has admitted.
type guess struct {
	subject throttle.Subject
	source  hashing.Source
}

// A guessFunc tries a secret.
type guessFunc func(guess) (identity, error)

// throttled runs a guess under the limits of a subject and of the client's address. soFar is
// returned if the throttle blocks it.
func (in signIn) throttled(ctx context.Context, soFar identity, subject throttle.Subject, try guessFunc) (identity, error) {
	attempt, err := in.Throttle.Begin(ctx, in.config.Throttle, subject, in.Address)
	if err != nil {
		return soFar, err
	}
	return in.runGuess(ctx, attempt, subject, try)
}

// recount runs the rest of a guess under the limits of the subject that it turns out to be for.
func (in signIn) recount(ctx context.Context, first guess, soFar identity, subject throttle.Subject, try guessFunc) (identity, error) {
	if subject == first.subject {
		return try(first)
	}
	attempt, err := in.Throttle.BeginSecond(ctx, in.config.Throttle, subject, in.Address)
	if err != nil {
		return soFar, err
	}
	return in.runGuess(ctx, attempt, subject, try)
}

func (in signIn) runGuess(ctx context.Context, attempt *throttle.Attempt, subject throttle.Subject, try guessFunc) (identity, error) {
	id, err := try(guess{subject, hashing.Source{Network: attempt.Network, Familiar: attempt.Familiar}})
	refused := errors.Is(err, verifiers.ErrRejected) && !errors.Is(err, errNoGuess)
	failed := refused || errors.Is(err, hashing.ErrWrong)
	reached, finishErr := attempt.Finish(ctx, failed)
	for _, limit := range reached {
		in.Audit.Write(audit.Record{Event: audit.LockOut, Account: id.accountName, Method: id.method, Address: in.Address, Reason: limit})
	}
	if finishErr != nil {
		return id, finishErr // a guess that could not be counted gets no answer, right or wrong
	}
	if failed {
		return id, countedFailure{err}
	}
	return id, err
}

// subjectOf returns whose secret is being guessed. Every spelling of a name gives the same one,
// whether or not an account has it. The account is zero if none has.
func (in signIn) subjectOf(account accounts.Account, typed string) throttle.Subject {
	if account.Name != "" {
		return throttle.Known(accounts.Key(account))
	}
	return throttle.Unknown(in.config.NameKey, in.Registry.Config().Spellings(typed)[0])
}

// throttledAsTyped runs a guess under the throttle of the name that a client gave. The account
// is the one that has this name, if any.
func (in signIn) throttledAsTyped(ctx context.Context, soFar identity, account accounts.Account, typed string, try guessFunc) (identity, error) {
	d, user := in.DomainOf(typed)
	if d == nil || d.Directory == nil {
		return in.throttled(ctx, soFar, in.subjectOf(account, typed), try)
	}
	subject, known, err := in.loginSubject(ctx, d, user)
	if err != nil {
		return soFar, err
	}
	id, err := in.throttled(ctx, soFar, subject, try)
	if err != nil || known {
		return id, err
	}
	// Or strangers could shut the user out under this spelling, even at their own desk.
	return id, in.Throttle.MarkFamiliar(ctx, subject, in.Address)
}

// loginSubject is the same for DOMAIN\user and for user@ any of the domain's suffixes, also
// with the wide letters and extra spaces that directories overlook. known is set if an
// account has that login.
func (s *Service) loginSubject(ctx context.Context, d *Domain, user string) (subject throttle.Subject, known bool, err error) {
	login := d.login(strings.Join(strings.Fields(norm.NFKC.String(user)), " "))
	account, err := s.Registry.ByLogin(ctx, login)
	if errors.Is(err, accounts.ErrNotFound) {
		return throttle.Unknown(s.Config().NameKey, s.Registry.Config().Spellings(login)[0]), false, nil
	}
	return throttle.Known(accounts.Key(account)), true, err
}

// Unlock forgets an account's failures, also those under its holder's UPN and new name,
// if the directory can be asked for these.
func (s *Service) Unlock(ctx context.Context, account accounts.Account) error {
	names := []string{account.Name, account.Email, account.Login}
	if d, user := s.DomainOf(account.Login); d != nil && d.Directory != nil {
		asking, cancel := context.WithTimeout(ctx, directoryTimeout)
		defer cancel()
		if entry, err := d.findHolder(asking, account, user); err == nil {
			names = append(names, entry.UPN, d.login(entry.Name))
		}
	}
	for _, name := range names {
		d, user := s.DomainOf(name)
		if d == nil || d.Directory == nil {
			continue
		}
		subject, known, err := s.loginSubject(ctx, d, user)
		if err == nil && !known {
			err = s.Throttle.Unlock(ctx, subject)
		}
		if err != nil {
			return err
		}
	}
	return s.Throttle.Unlock(ctx, throttle.Known(accounts.Key(account)))
}
