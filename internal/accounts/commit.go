package accounts

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
)

const maxCommitTries = 30

// A commit is what one transaction writes.
type commit struct {
	// revision is that of the accounts which the plan reads.
	revision string
	changes  []change
	// losses are those that the changes do not show.
	losses []loss
	// confirm commits even if there is nothing to write, so that the store vouches
	// for an earlier commit that it applied but could not confirm.
	confirm bool
}

// A change replaces a record. old is zero for a new one, and next for one that is removed.
type change struct{ old, next Account }

func (c *commit) write(old, next Account) { c.changes = append(c.changes, change{old, next}) }

func (c *commit) remove(old Account) { c.write(old, Account{}) }

// transact commits what plan asks for. What a reload changed reaches the store first, so
// that no plan builds on a credential that was withdrawn, or overlooks a pin that has to move.
func (r *Registry) transact(ctx context.Context, plan func(*commit) error) error {
	return r.exclusively(ctx, func() error {
		if r.view.Load().unreconciled {
			if err := r.reconcile(ctx); err != nil {
				return err
			}
		}
		return r.commit(ctx, plan)
	})
}

func (r *Registry) exclusively(ctx context.Context, write func() error) error {
	select {
	case r.writing <- struct{}{}:
		defer func() { <-r.writing }()
		return write()
	case <-ctx.Done():
		return ctx.Err()
	}
}

// commit plans again if another gateway commits first.
func (r *Registry) commit(ctx context.Context, plan func(*commit) error) error {
	for try := 1; ; try++ {
		err := r.tryCommit(ctx, plan)
		if !errors.Is(err, tokenstore.ErrConflict) || try == maxCommitTries {
			return err
		}
		time.Sleep(rand.N(time.Duration(try) * 2 * time.Millisecond))
	}
}

func (r *Registry) tryCommit(ctx context.Context, plan func(*commit) error) error {
	revision, err := r.store.Revision(ctx)
	if err != nil {
		return err
	}
	c := commit{revision: revision}
	if err := plan(&c); err != nil {
		return err
	}
	if err := r.recordLosses(ctx, &c); err != nil {
		return err
	}
	if len(c.changes) == 0 && !c.confirm {
		return nil
	}
	var put []Account
	var remove []string
	for _, change := range c.changes {
		if change.next.Name == "" {
			remove = append(remove, Key(change.old))
		} else {
			put = append(put, change.next)
		}
	}
	return r.store.CommitAccounts(ctx, revision, put, remove)
}
