package throttle

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/testbed/rig"
)

const office = "192.0.2.1"

type fixture struct {
	*Throttle
	t      *testing.T
	clock  rig.Clock
	limits Limits
}

func newFixture(t *testing.T) *fixture {
	f := &fixture{t: t, limits: Limits{AccountAndAddress: Rate{2, time.Minute}, Address: Rate{5, time.Minute}, Account: Rate{6, time.Hour}}}
	f.Throttle = New(rig.Store(t), f.clock.Now)
	return f
}

// try returns the limit that stops an attempt, if one does.
func (f *fixture) try(name, address string, fails bool) string {
	attempt, err := f.Begin(f.t.Context(), f.limits, Known(name), address)
	if blocked, ok := errors.AsType[*Blocked](err); ok {
		return blocked.Limit
	} else if err == nil {
		_, err = attempt.Finish(f.t.Context(), fails)
	}
	if err != nil {
		f.t.Error(err)
	}
	return ""
}

func (f *fixture) guessStrangers(address string, n int) {
	for i := range n {
		rig.Equal(f.t, f.try(fmt.Sprint("stranger", i), address, true), "")
	}
}

func TestOnlyFailuresCountAndOnlyWithinTheWindow(t *testing.T) {
	f := newFixture(t)
	for _, fails := range []bool{false, false, false, true, false, true} {
		rig.Equal(t, f.try("ann", office, fails), "")
	}
	rig.Equal(t, f.try("ann", "::ffff:"+office, false), "account_address_failures")
	rig.Equal(t, f.try("bob", office, false)+f.try("ann", "192.0.2.2", false), "")
	f.clock.Pass(time.Minute)
	rig.Equal(t, f.try("ann", office, false), "")
}

func TestParallelGuessesCannotOvershoot(t *testing.T) {
	f := newFixture(t)
	var (
		made  atomic.Int64
		group sync.WaitGroup
	)
	for i := range 30 {
		group.Go(func() {
			if f.try("ann", fmt.Sprintf("2001:db8::%x", i), true) == "" {
				made.Add(1)
			}
		})
	}
	group.Wait()
	rig.Equal(t, made.Load(), 2)
}

func TestAnAddressWideBanSparesThoseWhoSignedInThere(t *testing.T) {
	f := newFixture(t)
	rig.Must(t, f.MarkFamiliar(t.Context(), Known("ann"), office))
	f.guessStrangers(office, 5)
	rig.Equal(t, f.try("bob", office, false), "address_failures")
	rig.Equal(t, f.try("ann", office, true)+f.try("ann", office, true), "")
	rig.Equal(t, f.try("ann", office, false), "account_address_failures")
}

func TestTrustedAddressesKeepOnlyTheAccountsLimits(t *testing.T) {
	f := newFixture(t)
	f.limits.Trusted, _ = accounts.ParseNetworks([]string{"192.0.2.0/30"})
	f.guessStrangers(office, 20)
	rig.Equal(t, f.try("stranger0", office, true), "")
	rig.Equal(t, f.try("stranger0", office, false), "account_address_failures")
	f.guessStrangers("192.0.2.4", 5)
	rig.Equal(t, f.try("bob", "192.0.2.4", false), "address_failures")
}

func TestAStrangerCannotLockAnAccountOutOfItsUsualPlace(t *testing.T) {
	f := newFixture(t)
	rig.Must(t, f.MarkFamiliar(t.Context(), Known("ann"), office))
	f.Throttle = New(f.store, f.clock.Now) // as after a restart
	for i := range 6 {
		rig.Equal(t, f.try("ann", fmt.Sprint("203.0.113.", i), true), "")
	}
	rig.Equal(t, f.try("ann", "192.0.2.2", false), "account_failures")
	rig.Equal(t, f.try("ann", office, false), "")
	rig.Must(t, f.Unlock(t.Context(), Known("ann")))
	rig.Equal(t, f.try("ann", "192.0.2.2", false), "")
}

func TestUnblockLiftsEveryBanOfOneAddress(t *testing.T) {
	f := newFixture(t)
	f.limits.Account.Failures = 100
	for range 2 {
		for _, address := range []string{office, "192.0.2.2"} {
			f.try("ann", address, true)
			f.try("ann", address, true)
		}
		f.guessStrangers(office, 3)
		rig.Equal(t, []string{f.try("ann", office, false), f.try("bob", office, false)}, []string{"account_address_failures", "address_failures"})
		f.clock.Pass(time.Second)
		rig.Must(t, f.Unblock(t.Context(), office))
		rig.Equal(t, f.try("ann", office, false)+f.try("bob", office, false), "")
		rig.Equal(t, f.try("ann", "192.0.2.2", false), "account_address_failures")
	}
}
