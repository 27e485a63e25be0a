package accounts

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/gatehouse/gatehouse/internal/format1"
	"github.com/gatehouse/gatehouse/internal/revocation"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// Names get reused, so an account is pinned to whoever first signs in to it at each
// provider and domain.

// ErrPinned is wrapped by the error for somebody who is not an account's holder.
var ErrPinned = errors.New("the account belongs to another person")

// pinnedName returns the account's email or login, whichever a pin goes with.
func pinnedName(a Account, pin tokenstore.Pin) string {
	if pin.Issuer != "" {
		return tokenstore.Fold(a.Email)
	}
	return tokenstore.Fold(a.Login)
}

// livePins leaves out those that another email or login has freed.
func livePins(a Account, pins []tokenstore.Pin) (live []tokenstore.Pin) {
	for _, pin := range pins {
		if pin.For == pinnedName(a, pin) {
			live = append(live, pin)
		}
	}
	return live
}

// withLivePins returns a record without the pins that its owner's email or login has freed.
// The tokens that a provider's pin obtained die with it. A domain's pin needs no such care,
// because another login kills all of an account's tokens.
func withLivePins(owner, record Account) Account {
	freed := func(pin tokenstore.Pin) bool { return pin.Issuer != "" && pin.For != pinnedName(owner, pin) }
	if slices.ContainsFunc(record.Pins, freed) {
		dropEpochs(&record, ProviderEpoch)
	}
	record.Pins = livePins(owner, record.Pins)
	return record
}

// HasPin reports whether an account is pinned to a pin's subject.
func HasPin(a Account, pin tokenstore.Pin) bool {
	key := pin.Key()
	return slices.ContainsFunc(a.Pins, func(held tokenstore.Pin) bool { return held.Key() == key })
}

// rivals reports whether two pins cannot both be one person's.
func rivals(a, b tokenstore.Pin) bool {
	if !sameSource(a, b) {
		return false
	}
	if a.Issuer != b.Issuer {
		return true
	}
	if a.Claim != b.Claim || a.Subject == b.Subject {
		return false
	}
	// A provider may give each client another subject for the same person.
	sameClient := a.Audience == b.Audience || a.Audience == "" || b.Audience == ""
	return sameClient || a.Subject == "" || b.Subject == ""
}

// sameSource reports whether two pins are of one domain or one provider. Renaming an sso block
// frees nothing, and neither does giving it another issuer.
func sameSource(a, b tokenstore.Pin) bool {
	if a.Issuer == "" || b.Issuer == "" {
		return a.Issuer == b.Issuer && a.Provider == b.Provider
	}
	return a.Issuer == b.Issuer || a.Provider == b.Provider
}

// CheckPin returns an error that gives the remedy if an account is somebody else's.
func CheckPin(a Account, pin tokenstore.Pin) error {
	for _, held := range a.Pins {
		if !rivals(held, pin) {
			continue
		}
		if held.Issuer != pin.Issuer {
			return fmt.Errorf("%w: it is pinned at the issuer %s; after a move to a new provider, run `caddy gatehouse account unpin --provider %s`", ErrPinned, held.Issuer, held.Provider)
		}
		return fmt.Errorf("%w: it is pinned to the %s %.100q, and this is %.100q; to hand it over, run `caddy gatehouse account unpin` with its name", ErrPinned, held.Claim, held.Subject, pin.Subject)
	}
	return nil
}

// ByPin returns the account that is pinned to a subject, or ErrNotFound.
func (r *Registry) ByPin(ctx context.Context, pin tokenstore.Pin) (Account, error) {
	if pin.Subject == "" {
		return Account{}, ErrNotFound
	}
	record, err := r.pinHolder(ctx, pin)
	if err != nil {
		return Account{}, err
	}
	a, ok := r.view.Load().join(Key(record), record)
	if !ok || !HasPin(a, pin) {
		return Account{}, ErrNotFound
	}
	return a, nil
}

// pinHolder returns the store's record with a pin, which is zero if it has none.
func (r *Registry) pinHolder(ctx context.Context, pin tokenstore.Pin) (Account, error) {
	record, err := r.store.Account(ctx, pin.Key())
	if errors.Is(err, tokenstore.ErrNotFound) {
		return Account{}, nil
	}
	return record, err
}

func (r *Registry) checkUnpinned(ctx context.Context, pin tokenstore.Pin, self string) error {
	holder, err := r.pinHolder(ctx, pin)
	if err == nil && holder.Name != "" && Key(holder) != self {
		return &Fault{Kind: errors.Join(ErrConflict, ErrPinned), Field: "name", Text: fmt.Sprintf("this person is pinned to the account %q", holder.Name)}
	}
	return err
}

// Pin ties an account to a subject, unless it is already. Of two subjects that race
// for an account, one gets ErrPinned. On a store of format 1 it does nothing.
func (r *Registry) Pin(ctx context.Context, a Account, pin tokenstore.Pin) error {
	pin.For = pinnedName(a, pin)
	if err := CheckPin(a, pin); err != nil {
		return err
	}
	if pin.Subject == "" || slices.Contains(a.Pins, pin) || format1.Is(r.store) {
		return nil
	}
	return r.transact(ctx, func(c *commit) error {
		current, old, err := r.getWithRecord(ctx, a.Name)
		if err != nil {
			return err
		}
		if pin.For != pinnedName(current, pin) {
			return ErrNotFound
		}
		if err := CheckPin(current, pin); err != nil {
			return err
		}
		awaited := Account{Pins: r.reconciled.awaitedPins[Key(current)]}
		if err := CheckPin(awaited, pin); err != nil || HasPin(awaited, pin) {
			return err
		}
		if err := r.checkUnpinned(ctx, pin, Key(current)); err != nil {
			return err
		}
		replaced := func(held tokenstore.Pin) bool { return held.Key() == pin.Key() && held.Audience == pin.Audience }
		record := recordOf(current, old)
		record.Pins = append(slices.DeleteFunc(slices.Clone(current.Pins), replaced), pin)
		c.write(old, record)
		return nil
	})
}

// Unpin frees an account for the next person who signs in to it, and kills the tokens
// of its earlier holder.
func (r *Registry) Unpin(ctx context.Context, name string) error {
	return r.transact(ctx, func(c *commit) error {
		current, old, err := r.getWithRecord(ctx, name)
		if err != nil {
			return err
		}
		c.write(old, r.unpinned(c, recordOf(current, old), func(tokenstore.Pin) bool { return true }))
		return nil
	})
}

// UnpinProvider does that to the pins of one provider or domain, and names their accounts.
func (r *Registry) UnpinProvider(ctx context.Context, provider string) (names []string, err error) {
	ofProvider := func(pin tokenstore.Pin) bool { return pin.Provider == tokenstore.Fold(provider) }
	err = r.transact(ctx, func(c *commit) error {
		records, err := r.store.ListAccounts(ctx)
		if err != nil {
			return err
		}
		names = nil
		for _, old := range records {
			if slices.ContainsFunc(old.Pins, ofProvider) {
				c.write(old, r.unpinned(c, old, ofProvider))
				names = append(names, old.Name)
			}
		}
		return nil
	})
	slices.Sort(names)
	return names, err
}

// unpinned returns a record without its tokens and the chosen pins. It notes in the commit
// that an administrator freed those pins, so that no restore brings them back.
func (r *Registry) unpinned(c *commit, record Account, chosen func(tokenstore.Pin) bool) Account {
	freed := loss{owner: record}
	var kept []tokenstore.Pin
	for _, pin := range record.Pins {
		if chosen(pin) {
			freed.add(revocation.Unpinned, pin.Key())
		} else {
			kept = append(kept, pin)
		}
	}
	c.losses = append(c.losses, freed)
	record.Pins = kept
	return r.revoked(record)
}

// heirOf returns the declared account that has the email or login which a pin goes with.
func (c *Config) heirOf(pin tokenstore.Pin) (Account, bool) {
	a, ok := c.byKey[pin.For]
	return a, ok && pinnedName(a, pin) == pin.For
}

// inherit gives a declared account's record a pin that it had under its earlier name, with the
// time of revocation that it had there. A rival pin that it has got since then stays.
func inherit(record Account, pin tokenstore.Pin, revoked time.Time) Account {
	if !slices.Contains(record.Pins, pin) && CheckPin(record, pin) == nil {
		record.Pins = append(slices.Clone(record.Pins), pin)
	}
	if revoked.After(record.Revoked) {
		record.Revoked = revoked
	}
	return record
}
