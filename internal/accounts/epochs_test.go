package accounts

import (
	"slices"
	"testing"

	"github.com/gatehouse/gatehouse/internal/testbed/rig"
)

// An earlier release on the same store puts every token under a credential's first epoch.
func TestAnotherEmailSparesTheAPIKeysOfAnEarlierRelease(t *testing.T) {
	f := newFixture(t, rig.Store(t))
	ann, err := f.Add(t.Context(), person("ann"))
	rig.Must(t, err)
	rig.Must(t, f.pin("ann", subject("1")))
	ann, exchanged, err := f.EpochFor(t.Context(), ann, ann.Credentials[0].ID, ProviderEpoch)
	rig.Must(t, err)
	first := Epochs(ann)[0]

	ann, err = f.Edit(t.Context(), "ann", Patch{Email: new("newcomer@example.com")}.Apply)
	rig.Must(t, err)
	rig.Equal(t, slices.Contains(Epochs(ann), first), true)
	rig.Equal(t, slices.Contains(Epochs(ann), exchanged), false)
}
