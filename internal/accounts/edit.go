package accounts

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"

	"github.com/gatehouse/gatehouse/tokenstore"
)

// Add stores a new account, with any pins that it has.
func (r *Registry) Add(ctx context.Context, a Account) (Account, error) {
	a.Pins = slices.Clone(a.Pins)
	for i, pin := range a.Pins {
		a.Pins[i].For = pinnedName(a, pin)
	}
	a, err := Clean(a)
	if err != nil {
		return a, err
	}
	return a, r.transact(ctx, func(c *commit) error {
		c.write(Account{}, a)
		for _, pin := range a.Pins {
			if err := r.checkUnpinned(ctx, pin, ""); err != nil {
				return err
			}
		}
		return r.checkFree(ctx, a, "")
	})
}

// Edit changes a stored account.
func (r *Registry) Edit(ctx context.Context, name string, change func(*Account) error) (a Account, err error) {
	err = r.transact(ctx, func(c *commit) error {
		old, err := r.stored(ctx, name)
		if err != nil {
			return err
		}
		a = old
		if err := change(&a); err != nil {
			return err
		}
		a, err = Clean(a)
		if err != nil {
			return err
		}
		noteRevocation(old, &a, r.now())
		// Written even if unchanged: the call that made it so may have failed
		// before the store had confirmed it.
		c.write(old, a)
		if a.Email == old.Email && a.Login == old.Login {
			return nil
		}
		return r.checkFree(ctx, a, Key(old))
	})
	return a, err
}

// Remove deletes a stored account.
func (r *Registry) Remove(ctx context.Context, name string) (a Account, err error) {
	err = r.transact(ctx, func(c *commit) error {
		a, err = r.stored(ctx, name)
		c.remove(a)
		return err
	})
	return a, err
}

// stored returns an account that commands may change. That includes one which a declared
// account of the same name hides, since there would be no other way to remove it.
func (r *Registry) stored(ctx context.Context, name string) (Account, error) {
	record, err := r.record(ctx, tokenstore.Fold(name))
	if err != nil || (record.Name != "" && !record.Declared) {
		return record, err
	}
	a, err := r.Get(ctx, name)
	if err != nil {
		return a, err
	}
	return a, readOnly(a)
}

func readOnly(a Account) *Fault {
	return &Fault{Kind: ErrConflict, Field: "name", Text: fmt.Sprintf("the %s %q is defined in the Caddyfile; change it there and reload", a.Type, a.Name)}
}

// checkFree returns an error if any account but self answers to one of a's keys.
func (r *Registry) checkFree(ctx context.Context, a Account, self string) error {
	for _, k := range r.Config().keys(a) {
		owner, err := r.Find(ctx, k.text)
		if errors.Is(err, ErrNotFound) {
			// It may be one that only another gateway's config declares.
			owner, err = r.record(ctx, k.text)
		}
		if err != nil {
			return err
		}
		if owner.Name != "" && Key(owner) != self {
			return clash(k, owner)
		}
	}
	return nil
}

// owners maps every key to its account, for checking many accounts at once.
type owners struct {
	config *Config
	byKey  map[string]Account
}

// newOwners starts with the declared accounts, other gateways' too.
func newOwners(config *Config, records map[string]Account) owners {
	o := owners{config, map[string]Account{}}
	for name, record := range records {
		if record.Declared {
			o.byKey[name] = record
		}
	}
	for key, a := range config.byKey {
		o.byKey[key] = a
	}
	return o
}

// claim gives an account its keys, unless one is taken.
func (o owners) claim(a Account) error {
	keys := o.config.keys(a)
	for _, k := range keys {
		if owner, taken := o.byKey[k.text]; taken {
			return clash(k, owner)
		}
	}
	for _, k := range keys {
		o.byKey[k.text] = a
	}
	return nil
}

// A Tally counts what a change to many accounts did.
type Tally struct {
	Added     int `json:"added"`
	Changed   int `json:"changed"`
	Unchanged int `json:"unchanged"`
	// Written has the accounts that were added or changed, and SignedOut names
	// those that lost tokens.
	Written   []Account `json:"-"`
	SignedOut []string  `json:"-"`
	// Replaced has the changed accounts as they were.
	Replaced []Account `json:"-"`
}

// count reports whether a differs from old, which is zero for a new account.
func (t *Tally) count(old, a Account) bool {
	switch {
	case old.Name == "":
		t.Added++
	case reflect.DeepEqual(old, a):
		t.Unchanged++
		return false
	default:
		t.Changed++
		t.Replaced = append(t.Replaced, old)
	}
	t.Written = append(t.Written, a)
	if len(Epochs(a)) < len(Epochs(old)) {
		t.SignedOut = append(t.SignedOut, a.Name)
	}
	return true
}
