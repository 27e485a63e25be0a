package accounts

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/gatehouse/gatehouse/internal/format1"
	"github.com/gatehouse/gatehouse/internal/revocation"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// A Backup is what a restore takes from a file, apart from the tokens.
type Backup struct {
	Created     time.Time
	Accounts    []Account
	Revocations []revocation.Record
}

// A Restoration puts a backup's accounts in place of the stored ones.
//
// It is all or nothing although its tokens are many writes: they are stored
// first, under new epochs that no account lists until the one commit.
type Restoration struct {
	registry *Registry
	// accounts has the backup's stored accounts, and the config's declared ones.
	accounts    map[string]Account
	revocations []revocation.Record
	epochs      map[epochKey]tokenstore.Epoch
}

type epochKey struct {
	credentialID string
	kind         EpochKind
}

// PlanRestore checks a backup's accounts. Of declared ones it takes only what
// the store holds.
func (r *Registry) PlanRestore(ctx context.Context, backup Backup) (*Restoration, error) {
	config := r.Config()
	plan := &Restoration{registry: r, accounts: map[string]Account{}, revocations: backup.Revocations, epochs: map[epochKey]tokenstore.Epoch{}}
	for _, a := range config.declared {
		plan.accounts[Key(a)] = a
	}
	records, err := r.records(ctx)
	if err != nil {
		return nil, err
	}
	saved, err := r.withoutUnpinned(ctx, backup)
	if err != nil {
		return nil, err
	}
	taken := newOwners(config, records)
	for _, a := range saved {
		if a.Declared {
			plan.addDeclared(config, a)
		} else if err := plan.addStored(taken, a); err != nil {
			return nil, fmt.Errorf("nothing was restored: the backup's account %q: %w", a.Name, err)
		}
	}
	return plan, nil
}

// withoutUnpinned returns a backup's accounts without the pins that `account unpin` has freed
// since it was made.
func (r *Registry) withoutUnpinned(ctx context.Context, backup Backup) ([]Account, error) {
	var events []revocation.Event
	for _, a := range backup.Accounts {
		for _, pin := range a.Pins {
			events = append(events, revocation.Event{Kind: revocation.Unpinned, Key: pin.Key()})
		}
	}
	times, err := r.Revocations.Times(ctx, events...)
	if err != nil {
		return nil, err
	}
	// A backup that has both a pin and its unpinning was made after it was pinned again.
	knownToBackup := map[revocation.Event]time.Time{}
	for _, record := range backup.Revocations {
		knownToBackup[record.Event] = record.At
	}
	freed := map[string]bool{}
	for i, event := range events {
		freed[event.Key] = times[i].After(knownToBackup[event]) && !times[i].Before(backup.Created)
	}
	saved := slices.Clone(backup.Accounts)
	for i, a := range saved {
		saved[i].Pins = slices.DeleteFunc(slices.Clone(a.Pins), func(pin tokenstore.Pin) bool { return freed[pin.Key()] })
	}
	return saved, nil
}

// addDeclared takes what a backup has of a declared account, which may have been renamed since.
func (p *Restoration) addDeclared(config *Config, saved Account) {
	if _, declared := config.named(Key(saved)); declared {
		a := p.accounts[Key(saved)]
		a.Groups, a.Revoked = saved.Groups, latest(a.Revoked, saved.Revoked)
		p.accounts[Key(a)] = a
	}
	for _, pin := range saved.Pins {
		if heir, ok := config.heirOf(pin); ok {
			p.accounts[Key(heir)] = inherit(p.accounts[Key(heir)], pin, saved.Revoked)
		}
	}
}

func (p *Restoration) addStored(taken owners, saved Account) error {
	a, err := Clean(saved)
	if err != nil {
		return err
	}
	if err := taken.claim(a); err != nil {
		return err
	}
	if err := format1.CheckAccount(p.registry.store, a); err != nil {
		return err
	}
	p.accounts[Key(a)] = a
	return nil
}

// Epoch returns the epoch to store a backup's token under, if its credential
// will open its account after the restore.
func (p *Restoration) Epoch(account, credentialID string, kind EpochKind) (tokenstore.Epoch, bool) {
	a := p.accounts[account]
	if a.Disabled || credentialIndex(a, credentialID) < 0 {
		return 0, false
	}
	key := epochKey{credentialID, kind}
	if _, ok := p.epochs[key]; !ok {
		p.epochs[key] = newEpoch(kind)
	}
	return p.epochs[key], true
}

// Commit restores the accounts, and names those that it removed. Tokens that are good
// now stay so where their credential is the same in the backup.
func (p *Restoration) Commit(ctx context.Context) (tally Tally, removed []string, err error) {
	// These come first, so that no restored account is ever without them.
	if err := p.registry.Revocations.Add(ctx, p.revocations); err != nil {
		return Tally{}, nil, err
	}
	err = p.registry.transact(ctx, func(c *commit) error {
		records, err := p.registry.records(ctx)
		if err != nil {
			return err
		}
		tally, removed = Tally{}, nil
		for name, record := range records {
			if _, kept := p.accounts[name]; !kept && !record.Declared {
				c.remove(record)
				removed = append(removed, record.Name)
				tally.SignedOut = append(tally.SignedOut, record.Name)
			}
		}
		pinned := p.keptPins(records)
		for name, a := range p.accounts {
			current := records[name]
			record := restoredRecord(a, withLivePins(a, current), p.registry.now())
			record.Pins = restoredPins(a, current, pinned)
			changed := len(record.Pins) > len(current.Pins) || record.Revoked.After(current.Revoked)
			if !a.Declared {
				changed = tally.count(current, record)
			}
			gotTokens := p.addEpochs(a, &record)
			if changed || gotTokens {
				c.write(current, record)
			}
		}
		return nil
	})
	slices.Sort(removed)
	return tally, removed, err
}

// addEpochs lists the epochs of a's restored tokens in its record, and reports whether it has any.
func (p *Restoration) addEpochs(a Account, record *Account) (added bool) {
	for _, credential := range a.Credentials {
		for _, kind := range []EpochKind{GeneralEpoch, ProviderEpoch} {
			if epoch, ok := p.epochs[epochKey{credential.ID, kind}]; ok {
				addEpoch(record, credential.ID, epoch)
				added = true
			}
		}
	}
	return added
}

// keptPins maps the keys of the pins that outlast the restore to their accounts.
func (p *Restoration) keptPins(records map[string]Account) map[string]string {
	pinned := map[string]string{}
	for name, record := range records {
		pins := record.Pins
		if a, kept := p.accounts[name]; kept {
			pins = livePins(a, pins)
		} else if !record.Declared {
			continue
		}
		for _, pin := range pins {
			pinned[pin.Key()] = name
		}
	}
	return pinned
}

// restoredPins are an account's current ones, which are newer, and those of the backup
// that agree with them. It adds these to pinned.
func restoredPins(a, current Account, pinned map[string]string) []tokenstore.Pin {
	held := Account{Pins: livePins(a, current.Pins)}
	for _, pin := range a.Pins {
		holder, taken := pinned[pin.Key()]
		onAnotherAccount := taken && holder != Key(a)
		if onAnotherAccount || slices.Contains(held.Pins, pin) || CheckPin(held, pin) != nil {
			continue
		}
		held.Pins = append(held.Pins, pin)
		pinned[pin.Key()] = Key(a)
	}
	return held.Pins
}

// restoredRecord is what the store will hold for a, before any new epoch. It revives
// nothing that is dead now.
func restoredRecord(a, current Account, now time.Time) Account {
	if current.Revoked.After(a.Revoked) {
		a.Revoked = current.Revoked
	}
	if a.Declared {
		if !current.Declared {
			current = Account{Name: a.Name, Declared: true, Groups: a.Groups}
		}
		current.Revoked = a.Revoked
		return current
	}
	a.Credentials = slices.Clone(a.Credentials)
	usable := Account{Credentials: Usable(current, now)}
	for i, credential := range a.Credentials {
		a.Credentials[i].Epochs = nil
		if at := credentialIndex(usable, credential.ID); at >= 0 && !a.Disabled {
			a.Credentials[i].Epochs = usable.Credentials[at].Epochs
			a.Groups = current.Groups // newer than the backup's
		}
	}
	if current.Name != "" {
		noteRevocation(current, &a, now)
	}
	return a
}
