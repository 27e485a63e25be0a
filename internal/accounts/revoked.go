package accounts

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/gatehouse/gatehouse/internal/revocation"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// This file decides whether a provider's token is older than a revocation, and writes the
// records that it decides by.

// CheckProviderToken returns these for a token that is too old.
var (
	ErrRevoked = errors.New("it was issued before the account was disabled or its tokens were revoked")
	ErrRemoved = errors.New("it was issued before its account was removed or unpinned")
)

// A ProviderToken has what decides whether a provider's token has been revoked.
type ProviderToken struct {
	// Issued is by the provider's clock, in whole seconds. A token from the very second
	// of a revocation is therefore refused.
	Issued time.Time
	// Access is set for an access token. An ID token stands for a sign-in, as a password
	// does, so revoking an account's tokens does not stop it.
	Access bool
	// Name is the email or the application that it is for.
	Name string
	// Pin has no subject if the provider pins nobody.
	Pin tokenstore.Pin
	// Workload is the key of the application rule that it meets, if any.
	Workload string
}

// Workloads has, by an application's folded name, a key for each of its application rules. A
// revocation is recorded under these too, so that renaming the application does not undo it.
type Workloads map[string][]string

// SetWorkloads applies those of a config.
func (r *Registry) SetWorkloads(workloads Workloads) { r.workloads.Store(&workloads) }

// CheckProviderToken returns an error if a token may no longer open an account. The account
// is zero if none matches.
func (r *Registry) CheckProviderToken(ctx context.Context, token ProviderToken, a Account) error {
	if token.Access && !token.Issued.After(a.Revoked) {
		return ErrRevoked
	}
	events := endingEvents(token, a)
	times, err := r.Revocations.Times(ctx, events...)
	if err != nil {
		return err
	}
	for i, at := range times {
		switch {
		case at.IsZero() || token.Issued.After(at):
		case events[i].Kind == revocation.Revoked:
			return ErrRevoked
		default:
			return ErrRemoved
		}
	}
	return nil
}

// endingEvents returns the events that end a token which was issued before them.
func endingEvents(token ProviderToken, a Account) (events []revocation.Event) {
	add := func(kind revocation.Kind, key string) {
		if key != "" {
			events = append(events, revocation.Event{Kind: kind, Key: key})
		}
	}
	if token.Access {
		add(revocation.Revoked, tokenstore.Fold(token.Name))
		add(revocation.Revoked, token.Workload)
		add(revocation.Removed, tokenstore.Fold(token.Name))
		add(revocation.Removed, Key(a))
	}
	// An old token must not pin an account again: a client that is signed out tries it first.
	wouldPin := !HasPin(a, token.Pin)
	if token.Pin.Subject != "" && (token.Access || wouldPin) {
		add(revocation.Removed, token.Pin.Key())
		add(revocation.Unpinned, token.Pin.Key())
	}
	return events
}

// NoteIssued is told the time of issue of each provider's token that opens an account. If the
// provider's clock is ahead, a revocation would seem to come before that token. So the time is
// stored until it has passed, and revocations of the account are dated no earlier.
func (r *Registry) NoteIssued(ctx context.Context, a Account, issued time.Time) error {
	now := r.now()
	if !issued.After(now) {
		return nil
	}
	for _, mark := range clockMarks(a) {
		if _, err := r.store.Mark(ctx, mark, now, issued); err != nil {
			return err
		}
	}
	return nil
}

// clockMarks go by both name and email, since a reload may change either.
func clockMarks(a Account) []string {
	const prefix = "issued ahead:"
	marks := []string{prefix + Key(a)}
	if a.Email != "" {
		marks = append(marks, prefix+tokenstore.Fold(a.Email))
	}
	return marks
}

// A loss is the access that one commit takes from one account.
type loss struct {
	// owner has the name and email that the account had.
	owner  Account
	events []revocation.Event
	// revoked points to the account's new time of revocation, if the commit sets one.
	revoked *time.Time
}

func (l *loss) add(kind revocation.Kind, key string) {
	if key != "" {
		l.events = append(l.events, revocation.Event{Kind: kind, Key: key})
	}
}

// recordLosses dates and stores what a commit takes away. It runs before the commit, so a
// failure between the two refuses too much, and never too little.
func (r *Registry) recordLosses(ctx context.Context, c *commit) error {
	losses := slices.Concat(c.losses, r.Config().lossesOf(c.changes, *r.workloads.Load()))
	if len(losses) == 0 {
		return nil
	}
	var marks []string
	for _, loss := range losses {
		marks = append(marks, clockMarks(loss.owner)...)
	}
	issuedAhead, err := r.store.MarkEnds(ctx, marks)
	if err != nil {
		return err
	}
	var records []revocation.Record
	for _, loss := range losses {
		own := len(clockMarks(loss.owner))
		latestIssue := latest(issuedAhead[:own]...)
		issuedAhead = issuedAhead[own:]

		if loss.revoked != nil {
			*loss.revoked = latest(*loss.revoked, loss.owner.Revoked, latestIssue)
		}
		for _, event := range loss.events {
			at := latest(r.now(), latestIssue)
			if event.Kind == revocation.Revoked {
				at = *loss.revoked
			}
			records = append(records, revocation.Record{Event: event, At: at})
		}
	}
	return r.Revocations.Add(ctx, records)
}

func latest(times ...time.Time) time.Time { return slices.MaxFunc(times, time.Time.Compare).UTC() }

// lossesOf compares the old and new records of a commit, so that no plan can forget to say
// what it takes away.
func (c *Config) lossesOf(changes []change, workloads Workloads) (losses []loss) {
	keptPins := map[string]bool{}
	for _, change := range changes {
		for _, pin := range change.next.Pins {
			keptPins[pin.Key()] = true // on this account, or on the one that it was renamed to
		}
	}
	for i := range changes {
		old, next := changes[i].old, &changes[i].next
		l := loss{owner: old}
		if next.Name != "" {
			l.owner.Name = next.Name
		}
		declared, isDeclared := c.named(Key(l.owner))
		if isDeclared && l.owner.Email == "" {
			l.owner.Email = declared.Email
		}

		if next.Name == "" {
			l.add(revocation.Removed, Key(old))
		}
		if tokenstore.Fold(old.Email) != tokenstore.Fold(next.Email) {
			l.add(revocation.Removed, tokenstore.Fold(old.Email))
		}
		for _, pin := range old.Pins {
			if !keptPins[pin.Key()] {
				l.add(revocation.Removed, pin.Key())
			}
		}
		if next.Name != "" && !next.Revoked.IsZero() && !next.Revoked.Equal(old.Revoked) {
			l.revoked = &next.Revoked
			if isDeclared {
				l.add(revocation.Revoked, tokenstore.Fold(declared.Email))
			}
			for _, workload := range workloads[Key(*next)] {
				l.add(revocation.Revoked, workload)
			}
		}
		if len(l.events) > 0 || l.revoked != nil {
			losses = append(losses, l)
		}
	}
	return losses
}
