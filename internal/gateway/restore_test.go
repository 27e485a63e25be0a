package gateway

import (
	"bytes"
	"testing"

	"github.com/gatehouse/gatehouse/internal/admin/backup"
)

func TestAFailedRestoreChangesNothing(t *testing.T) {
	r := newRig(t, technician("ann", "one"))
	_, err := r.Registry.Add(t.Context(), technician("bob", "one"))
	must(t, err)
	revoked, kept := r.signIn("ann", "one"), r.signIn("bob", "one")
	var file bytes.Buffer
	must(t, backup.Write(t.Context(), &file, r.Registry, r.Store, r.Now()))
	_, err = r.SignIn.SignOut(t.Context(), "", revoked)
	must(t, err)

	// The tokens are written, and then the commit fails.
	r.store.unwritable.Store(true)
	if _, err := backup.Restore(t.Context(), &file, r.Registry, r.Store, true, r.Now()); err == nil || r.works(revoked) || !r.works(kept) {
		t.Errorf("half of it happened: %v", err)
	}
}
