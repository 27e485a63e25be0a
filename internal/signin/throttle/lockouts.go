package throttle

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
)

// A LockOut is a limit on failed sign-ins that an account has reached.
type LockOut struct {
	// Address is the one that is locked out. Without one, the lock-out holds at every
	// address that the account has not signed in from.
	Address string    `json:"address,omitempty"`
	Until   time.Time `json:"until"`
}

// LockOuts returns a subject's current lock-outs, sorted by address. It returns none if
// the store cannot list them.
func (t *Throttle) LockOuts(ctx context.Context, subject Subject) ([]LockOut, error) {
	store, ok := t.store.(tokenstore.LockOuts)
	if !ok {
		return nil, nil
	}
	ends, err := store.LockOuts(ctx, string(subject), t.now())
	if err != nil {
		return nil, err
	}
	var lockOuts []LockOut
	for key, until := range ends {
		network, _, _ := strings.Cut(strings.TrimPrefix(key, "from:"), " ")
		if key != "" {
			// Unblock leaves the address's earlier counters behind, and they no longer apply.
			round, err := t.round(ctx, network)
			if err != nil {
				return nil, err
			}
			if key != "from:"+network+round {
				continue
			}
		}
		lockOuts = append(lockOuts, LockOut{Address: network, Until: until.UTC().Truncate(time.Second)})
	}
	slices.SortFunc(lockOuts, func(a, b LockOut) int { return cmp.Compare(a.Address, b.Address) })
	return lockOuts, nil
}
