package accounts

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"

	"github.com/gatehouse/gatehouse/tokenstore"
)

// An EpochKind says which tokens share an epoch. Those that an SSO provider obtained have
// their own, so that freeing the account's pin can kill them and spare its other tokens.
type EpochKind int

// The kinds of epoch.
const (
	GeneralEpoch EpochKind = iota
	ProviderEpoch
)

// providerEpochBits are all set in a ProviderEpoch. The stores have no other place for the
// kind, and to a release that knows no kinds it is an epoch like any other.
const providerEpochBits tokenstore.Epoch = 0xFFFF << 48

func kindOf(epoch tokenstore.Epoch) EpochKind {
	if epoch&providerEpochBits == providerEpochBits {
		return ProviderEpoch
	}
	return GeneralEpoch
}

// newEpoch need not be secret, only never repeat for one account.
func newEpoch(kind EpochKind) tokenstore.Epoch {
	random := tokenstore.Epoch(rand.Int64()) // the highest bit is clear
	if kind == ProviderEpoch {
		return random | providerEpochBits
	}
	return random
}

// Open returns the general epoch for a new token; see [Registry.EpochFor].
func (r *Registry) Open(ctx context.Context, a Account, credentialID string) (Account, tokenstore.Epoch, error) {
	return r.EpochFor(ctx, a, credentialID, GeneralEpoch)
}

// EpochFor returns the epoch for a new token of one of a's credentials, and the account as it
// is now. It returns ErrNotFound if the credential was taken away since a was read.
func (r *Registry) EpochFor(ctx context.Context, a Account, credentialID string, kind EpochKind) (Account, tokenstore.Epoch, error) {
	// Checking a password takes long enough for a revocation to come between.
	current, err := r.Get(ctx, a.Name)
	if err != nil {
		return a, 0, err
	}
	if epoch, ok := firstEpoch(current, credentialID, kind); ok {
		return current, epoch, nil
	}
	err = r.amend(ctx, a.Name, func(current Account, record *Account) bool {
		_, exists := firstEpoch(current, credentialID, kind)
		if exists || current.Disabled || credentialIndex(current, credentialID) < 0 {
			return false
		}
		addEpoch(record, credentialID, newEpoch(kind))
		return true
	})
	if err != nil {
		return a, 0, err
	}
	current, err = r.Get(ctx, a.Name)
	if err != nil {
		return a, 0, err
	}
	if epoch, ok := firstEpoch(current, credentialID, kind); ok {
		return current, epoch, nil
	}
	return current, 0, ErrNotFound
}

func firstEpoch(a Account, credentialID string, kind EpochKind) (tokenstore.Epoch, bool) {
	at := credentialIndex(a, credentialID)
	if a.Disabled || at < 0 {
		return 0, false
	}
	for _, epoch := range a.Credentials[at].Epochs {
		if kindOf(epoch) == kind {
			return epoch, true
		}
	}
	return 0, false
}

func addEpoch(record *Account, credentialID string, epoch tokenstore.Epoch) {
	record.Credentials = slices.Clone(record.Credentials)
	at := credentialIndex(*record, credentialID)
	if at < 0 {
		at = len(record.Credentials)
		record.Credentials = append(record.Credentials, tokenstore.Credential{ID: credentialID})
	}
	epochs := slices.Clone(record.Credentials[at].Epochs)
	if len(epochs) == 0 && kindOf(epoch) == ProviderEpoch {
		// A release that knows no kinds puts every token under the first epoch, API keys too.
		epochs = append(epochs, newEpoch(GeneralEpoch))
	}
	epochs = append(epochs, epoch)
	record.Credentials[at].Epochs = epochs
}

// dropEpochs kills an account's tokens of the given kinds.
func dropEpochs(record *Account, kinds ...EpochKind) {
	record.Credentials = slices.Clone(record.Credentials)
	for i, credential := range record.Credentials {
		var kept []tokenstore.Epoch
		for _, epoch := range credential.Epochs {
			if !slices.Contains(kinds, kindOf(epoch)) {
				kept = append(kept, epoch)
			}
		}
		record.Credentials[i].Epochs = kept
	}
}

// amend changes what the store holds for a stored or a declared account, if change returns true.
func (r *Registry) amend(ctx context.Context, name string, change func(current Account, record *Account) bool) error {
	return r.transact(ctx, func(c *commit) error {
		current, old, err := r.getWithRecord(ctx, name)
		if err != nil {
			return err
		}
		record := recordOf(current, old)
		if change(current, &record) {
			c.write(old, record)
		}
		return nil
	})
}

// recordOf returns the record that a change to an account starts from, given the stored one.
func recordOf(a, stored Account) Account {
	if stored.Name == "" {
		return Account{Name: a.Name, Declared: true}
	}
	if !stored.Declared || isSealed(stored) {
		return stored
	}
	return withLivePins(a, stored)
}

// isSealed reports whether a later format has written a declared account's record, which may
// then only lose credentials. No other record of a declared account has a type.
func isSealed(record Account) bool { return record.Type != "" }

// SetGroups records the directory groups of a technician who has signed in.
func (r *Registry) SetGroups(ctx context.Context, a Account, groups []string) error {
	groups = slices.Sorted(slices.Values(groups))
	if slices.Equal(a.Groups, groups) {
		return nil
	}
	err := r.amend(ctx, a.Name, func(current Account, record *Account) bool {
		record.Groups = groups
		return current.Login == a.Login
	})
	if errors.Is(err, ErrNotFound) {
		return nil
	}
	return err
}

// Revoke kills every token of an account.
func (r *Registry) Revoke(ctx context.Context, name string) error {
	return r.amend(ctx, name, func(_ Account, record *Account) bool {
		*record = r.revoked(*record)
		return true
	})
}

// RevokeAll kills every token.
func (r *Registry) RevokeAll(ctx context.Context) error {
	return r.transact(ctx, func(c *commit) error {
		records, err := r.records(ctx)
		if err != nil {
			return err
		}
		for _, old := range records {
			c.write(old, r.revoked(old))
		}
		for _, a := range r.Config().declared {
			if _, known := records[Key(a)]; !known {
				c.write(Account{}, r.revoked(recordOf(a, Account{})))
			}
		}
		return nil
	})
}

// revoked returns a record with all of its tokens killed.
func (r *Registry) revoked(record Account) Account {
	record.Revoked = r.now().UTC()
	dropEpochs(&record, GeneralEpoch, ProviderEpoch)
	return record
}
