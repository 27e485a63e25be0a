package signin

import (
	"errors"
	"net/url"
	"testing"
	"testing/synctest"
	"time"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/testbed/fake"
	"github.com/gatehouse/gatehouse/internal/testbed/rig"
	"github.com/gatehouse/gatehouse/verifiers"
)

// These tests run on synctest's clock, on which only waiting takes time. BenchmarkFailedSignIn in
// package gateway measures the hashing.

func (d *desk) timeOfRefusal(name string) time.Duration {
	started := time.Now()
	says(d.t, d.password(name, "wrong"), "refused")
	return time.Since(started)
}

func TestARefusalDoesNotShowWhetherADirectoryWasAsked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const latency = 200 * time.Millisecond
		o := newOffice(t, true)
		o.people.Latency = latency
		o.add(accounts.Account{Name: "gone", Login: `CORP\cy`, Disabled: true}, "")
		for range 30 {
			rig.Equal(t, o.timeOfRefusal("bobby"), latency)
			o.clock.Pass(time.Minute)
		}
		for _, name := range []string{"ann", "nobody", `CORP\nobody`, "gone"} {
			if took := o.timeOfRefusal(name); (latency - took).Abs() > time.Millisecond {
				t.Errorf("%s took %v", name, took)
			}
		}
		started := time.Now()
		says(t, o.password("ann", "right"), "ann:a,b")
		rig.Equal(t, time.Since(started), 0)
	})
}

func TestARefusalDoesNotShowWhetherABackendWasAsked(t *testing.T) {
	relay := fake.StartBackend(t).Relay(t, false, false)
	_, err := relay.SignIn(t.Context(), url.Values{"password": {"wrong"}}, "")
	rig.Equal(t, errors.Is(err, verifiers.ErrRejected) && relay.RefusalTime() > 0, true)
	synctest.Test(t, func(t *testing.T) {
		d := newDesk(t, rig.Store(t))
		d.from.Relay = relay
		d.add(accounts.Account{Name: "gone", Disabled: true}, "")
		d.patch("ann", accounts.Patch{Allow: &[]string{"192.0.2.2"}})
		for _, name := range []string{"nobody", "gone", "ann"} {
			rig.Equal(t, d.timeOfRefusal(name), relay.RefusalTime())
		}
	})
}
