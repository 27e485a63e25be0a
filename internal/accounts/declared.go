package accounts

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"time"

	"github.com/gatehouse/gatehouse/internal/revocation"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// A declared account lives in a config, but its epochs live in the store, from
// its first sign-in on. They must leave the store when the account is disabled,
// removed or given a new password, or putting it back would revive its tokens.
//
// Gateways that share a store may run different configs for a while, so none
// may drop what it merely does not know. A credential is dropped when a reload
// withdraws it, or when no running gateway announces it any more.
const (
	// Lease is how long an announcement lasts. Reconcile renews it.
	Lease = time.Minute
	// orphanGrace lets the only gateway that knows a credential restart.
	orphanGrace = time.Minute
)

// reconciled is what the last Reconcile saw. Registry.writing guards it.
type reconciled struct {
	view      *view
	revision  string
	announced []string
	// declaredNames has the folded names of the declared accounts' records at that revision.
	declaredNames []string
	// orphans has since when no gateway has announced each credential.
	orphans map[string]time.Time
	// orphaned names the accounts that lost such a credential.
	orphaned []string
	// awaitedPins has, by folded name, the pins of declared accounts that are still on the
	// record of another name, because another gateway's config has not renamed it yet.
	awaitedPins map[string][]tokenstore.Pin
}

// CheckConfig returns an error if a config's accounts clash with stored ones.
func (r *Registry) CheckConfig(ctx context.Context, config *Config) error {
	records, err := r.store.ListAccounts(ctx)
	if err != nil {
		return err
	}
	var clashes []error
	for _, record := range records {
		for _, k := range config.keys(record) {
			if declared, taken := config.byKey[k.text]; taken && !record.Declared {
				clashes = append(clashes, fmt.Errorf("the Caddyfile's %s %q: %w; change the Caddyfile, or first run `caddy gatehouse account remove` under a config without this account",
					declared.Type, declared.Name, clash(k, record)))
				break
			}
		}
	}
	return errors.Join(clashes...)
}

// Configure makes config the current one. Tokens of the credentials that it
// lacks are refused from now on, and the next Reconcile makes that last. It names
// the accounts that lost a credential.
func (r *Registry) Configure(config *Config) (names []string) {
	r.viewLock.Lock()
	defer r.viewLock.Unlock()
	old := r.view.Load()
	withdrawn := without(old.credentialIDs(), config.credentialIDs())
	r.view.Store(&view{
		Config:       config,
		unreconciled: true,
		withdrawn:    slices.Concat(old.withdrawn, withdrawn, old.newlyDisabled(config)),
		losses:       slices.Concat(old.losses, old.lossesTo(config)),
	})
	for _, a := range old.declared {
		if slices.ContainsFunc(a.Credentials, func(c tokenstore.Credential) bool { return has(withdrawn, c.ID) }) {
			names = append(names, a.Name)
		}
	}
	return names
}

// lossesTo returns the names and emails that c declares and next does not. The store cannot
// show these, since it has no record of some declared accounts and the email of none.
func (c *Config) lossesTo(next *Config) (losses []loss) {
	for _, a := range c.declared {
		l := loss{owner: a}
		if _, kept := next.named(Key(a)); !kept {
			l.add(revocation.Removed, Key(a))
		}
		email := tokenstore.Fold(a.Email)
		if tokenstore.Fold(next.byKey[email].Email) != email {
			l.add(revocation.Removed, email)
		}
		if len(l.events) > 0 {
			losses = append(losses, l)
		}
	}
	return losses
}

// newlyDisabled returns the credentials that next disables and c did not know. This
// is how a start takes one away that other gateways still announce.
func (c *Config) newlyDisabled(next *Config) (ids []string) {
	for _, a := range next.declared {
		if _, known := c.named(Key(a)); a.Disabled && !known {
			for _, credential := range a.Credentials {
				ids = append(ids, credential.ID)
			}
		}
	}
	return ids
}

// without returns those of ids that are not in sorted.
func without(ids, sorted []string) []string {
	return slices.DeleteFunc(slices.Clone(ids), func(id string) bool { return has(sorted, id) })
}

func has(sorted []string, id string) bool {
	_, found := slices.BinarySearch(sorted, id)
	return found
}

// Reconcile brings the store in line with the config. It is called after
// Configure, and then several times in each Lease. It names the accounts that lost
// a credential which no config has, and which Configure did not know of.
func (r *Registry) Reconcile(ctx context.Context) (orphaned []string, err error) {
	err = r.exclusively(ctx, func() error {
		err := r.reconcile(ctx)
		orphaned, r.reconciled.orphaned = r.reconciled.orphaned, nil
		return err
	})
	return orphaned, err
}

func (r *Registry) reconcile(ctx context.Context) error {
	var next reconciled
	err := r.commit(ctx, func(c *commit) (err error) {
		next, err = r.planReconcile(ctx, c)
		return err
	})
	if err != nil {
		return err
	}
	r.viewLock.Lock()
	defer r.viewLock.Unlock()
	if r.view.Load() == next.view && next.view.unreconciled {
		next.view = &view{Config: next.view.Config}
		r.view.Store(next.view)
	}
	r.reconciled = next
	return nil
}

func (r *Registry) planReconcile(ctx context.Context, c *commit) (reconciled, error) {
	p := reconcilePlan{last: r.reconciled, now: r.now()}
	p.next = reconciled{view: r.view.Load(), revision: c.revision, orphans: map[string]time.Time{}}
	announced, err := r.store.Announce(ctx, r.node, p.next.view.credentialIDs(), p.now, Lease)
	if err != nil {
		return reconciled{}, err
	}
	p.next.announced = slices.Sorted(slices.Values(announced))
	if p.nothingChanged() {
		p.next.awaitedPins = p.last.awaitedPins
		p.next.declaredNames = p.last.declaredNames
		return p.next, nil
	}
	records, err := r.recordsToReconcile(ctx, p.next.view.Config, p.last, c.revision)
	if err != nil {
		return reconciled{}, err
	}
	c.confirm = len(p.next.view.withdrawn) > 0
	c.losses = p.next.view.losses
	p.update(c, records)
	p.next.orphaned = slices.Compact(p.next.orphaned)
	return p.next, nil
}

// A reconcilePlan works out how the records of declared accounts must change.
type reconcilePlan struct {
	last, next reconciled
	now        time.Time
}

func (p *reconcilePlan) nothingChanged() bool {
	sameConfigs := p.last.view == p.next.view && slices.Equal(p.last.announced, p.next.announced)
	return sameConfigs && p.last.revision == p.next.revision && len(p.last.orphans) == 0
}

// update adds the changes to a commit. records has at least those of all declared accounts.
func (p *reconcilePlan) update(c *commit, records map[string]Account) {
	updated := map[string]Account{}
	for name, old := range records {
		if old.Declared {
			updated[name] = p.updated(old)
			p.next.declaredNames = append(p.next.declaredNames, name)
		}
	}
	for _, a := range p.next.view.declared {
		if _, known := records[Key(a)]; !known && p.next.view.justDisabled(a) {
			updated[Key(a)] = p.updated(recordOf(a, Account{}))
		}
	}
	p.movePins(records, updated)
	for name, record := range updated {
		if !reflect.DeepEqual(record, records[name]) {
			c.write(records[name], record)
		}
	}
}

// updated returns what a declared account's record becomes, which is zero if it goes.
func (p *reconcilePlan) updated(old Account) Account {
	record := old
	record.Credentials = slices.DeleteFunc(slices.Clone(old.Credentials), func(c tokenstore.Credential) bool {
		return p.drops(old.Name, c.ID)
	})
	revoked := len(record.Credentials) < len(old.Credentials)
	if a, declared := p.next.view.named(Key(old)); declared {
		record = recordOf(a, record)
		// An application that loses one of two secrets keeps what a provider issued.
		lostAll := revoked && len(record.Credentials) == 0
		revoked = lostAll || p.next.view.justDisabled(a)
	}
	if len(record.Credentials) == 0 && p.drops(old.Name, accountID(old)) {
		return Account{}
	}
	if revoked {
		record.Revoked = p.now.UTC()
	}
	return record
}

// drops reports whether a credential of an account leaves the store now.
func (p *reconcilePlan) drops(account, id string) bool {
	// At a start, the config may be the very one that took the credential away.
	starting := p.last.view == nil
	withdrawn := slices.Contains(p.next.view.withdrawn, id)
	if withdrawn && !starting {
		return true
	}
	if !withdrawn && has(p.next.announced, id) {
		return false
	}
	since, seen := p.last.orphans[id]
	if !seen {
		since = p.now
	}
	if starting || p.now.Sub(since) >= orphanGrace {
		p.next.orphaned = append(p.next.orphaned, account)
		return true
	}
	p.next.orphans[id] = since
	return false
}

// movePins has each pin follow its email or login to the declared account that has it now, so
// that a rename frees nothing.
func (p *reconcilePlan) movePins(records, updated map[string]Account) {
	p.next.awaitedPins = map[string][]tokenstore.Pin{}
	before := maps.Clone(updated)
	for name, remaining := range before {
		old := records[name]
		for _, pin := range old.Pins {
			heir, ok := p.next.view.heirOf(pin)
			if !ok || Key(heir) == name || isSealed(old) || isSealed(records[Key(heir)]) {
				continue
			}
			if slices.Contains(remaining.Pins, pin) {
				p.next.awaitedPins[Key(heir)] = append(p.next.awaitedPins[Key(heir)], pin)
			} else {
				updated[Key(heir)] = inherit(recordOf(heir, updated[Key(heir)]), pin, old.Revoked)
			}
		}
	}
}

func (v *view) justDisabled(a Account) bool {
	return a.Disabled && slices.Contains(v.withdrawn, a.Credentials[0].ID)
}

// DeclaredState returns the epochs and pins of the declared accounts that the store knows
// of, whichever config declared them.
func (r *Registry) DeclaredState(ctx context.Context) (epochs []tokenstore.Epoch, pins int, err error) {
	records, err := r.store.ListAccounts(ctx)
	for _, record := range records {
		if record.Declared {
			epochs, pins = append(epochs, Epochs(record)...), pins+len(record.Pins)
		}
	}
	return epochs, pins, err
}

// Leave takes back this gateway's announcement.
func (r *Registry) Leave(ctx context.Context) error {
	_, err := r.store.Announce(ctx, r.node, nil, r.now(), Lease)
	return err
}
