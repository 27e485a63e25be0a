package accounts

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/testbed/rig"
	"github.com/gatehouse/gatehouse/tokenstore"
)

func renamed(a Account, name string) Account {
	a.Name = name
	return a
}

func TestAPinAndARevocationFollowARename(t *testing.T) {
	for _, restart := range []bool{false, true} {
		store := rig.Store(t)
		f := newFixture(t, store)
		f.declare(person("ann"), person("bob"))
		rig.Must(t, f.pin("ann", subject("1")))
		rig.Must(t, f.RevokeAll(t.Context()))
		if restart {
			f = newFixture(t, store)
		}
		f.declare(renamed(person("ann"), "anna"), renamed(person("bob"), "rob"))

		rig.Equal(t, f.holder(subject("1")), "anna")
		rig.Fails(t, f.pin("anna", subject("2")), "pinned")
		for name, email := range map[string]string{"anna": "ann@example.com", "rob": "bob@example.com"} {
			token := ProviderToken{Access: true, Name: email, Issued: f.clock.Now()}
			rig.Equal(t, f.CheckProviderToken(t.Context(), token, f.get(name)), ErrRevoked)
			token.Issued = token.Issued.Add(time.Second)
			rig.Must(t, f.CheckProviderToken(t.Context(), token, f.get(name)))
		}
	}
}

// sharedStore stands for a store on which another gateway announces its config too.
type sharedStore struct {
	tokenstore.Extended
	others []string
}

func (s *sharedStore) Announce(_ context.Context, _ string, own []string, _ time.Time, _ time.Duration) ([]string, error) {
	return slices.Concat(own, s.others), nil
}

func TestAPinHoldsWhileAnotherGatewayStillHasTheOldName(t *testing.T) {
	store := &sharedStore{Extended: rig.Store(t)}
	earlier := newFixture(t, store)
	earlier.declare(person("ann"))
	rig.Must(t, earlier.pin("ann", subject("1")))
	store.others = earlier.Config().credentialIDs()

	later := newFixture(t, store)
	later.declare(renamed(person("ann"), "anna"))
	rig.Fails(t, later.pin("anna", subject("2")), "pinned")
	rig.Must(t, later.pin("anna", subject("1")))
	rig.Equal(t, earlier.holder(subject("1")), "ann")

	store.others = nil
	for range 2 {
		_, err := later.Reconcile(t.Context())
		rig.Must(t, err)
		later.clock.Pass(orphanGrace)
	}
	rig.Equal(t, later.holder(subject("1")), "anna")
}

func TestARevocationComesAfterEveryTokenThatWasUsed(t *testing.T) {
	eachKind(t, func(t *testing.T, f fixture, set func(Account)) {
		set(person("ann"))
		token := ProviderToken{Access: true, Name: "ann@example.com", Issued: f.clock.Now().Add(20 * time.Second)}
		rig.Must(t, f.NoteIssued(t.Context(), f.get("ann"), token.Issued))
		rig.Must(t, f.Revoke(t.Context(), "ann"))
		f.clock.Pass(time.Second)
		rig.Must(t, f.Revoke(t.Context(), "ann"))
		rig.Equal(t, f.CheckProviderToken(t.Context(), token, f.get("ann")), ErrRevoked)
		token.Issued = token.Issued.Add(time.Second)
		rig.Must(t, f.CheckProviderToken(t.Context(), token, f.get("ann")))
	})
}

func TestARestoreBringsBackNoPinThatWasFreedSince(t *testing.T) {
	f := newFixture(t, rig.Store(t))
	f.add(person("ann"))
	rig.Must(t, f.pin("ann", subject("1")))
	saved := f.get("ann")
	_, err := f.Remove(t.Context(), "ann")
	rig.Must(t, err)
	f.restore(saved)
	rig.Equal(t, f.holder(subject("1")), "ann")

	rig.Must(t, f.Unpin(t.Context(), "ann"))
	f.restore(saved)
	rig.Equal(t, f.holder(subject("1")), "")
}
