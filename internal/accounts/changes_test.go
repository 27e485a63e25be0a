package accounts

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/testbed/rig"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// Names, emails and logins come from one small pool, so that they clash in every spelling.
func TestAnImportFindsEveryClashWithoutReadingAllAccounts(t *testing.T) {
	clock, ctx, random := new(rig.Clock), t.Context(), rand.New(rand.NewPCG(1, 2))
	registry := NewRegistry(rig.Store(t), "node", clock.Now)
	config := NewConfig([]Domain{{Name: "CORP", Realm: "corp.example"}})
	registry.Configure(config)

	pick := func(forms ...string) *string {
		user := string(rune('a' + random.IntN(12)))
		switch form := forms[random.IntN(len(forms))]; form {
		case "left alone":
			return nil
		case "cleared":
			return new("")
		case `CORP\`, `corp.example\`:
			return new(form + user)
		default:
			return new(user + form)
		}
	}
	accepted, refused := 0, 0
	for range 400 {
		rows := make([]Row, 1+random.IntN(2))
		for i := range rows {
			rows[i] = Row{Number: i + 1, Name: *pick("", "", "@corp.example", `CORP\`)}
			rows[i].Email = pick("left alone", "cleared", "@Corp.Example", "@other.example")
			rows[i].Login = pick("left alone", "cleared", `CORP\`, `corp.example\`, "@CORP")
		}
		all, err := registry.records(ctx)
		rig.Must(t, err)
		wantTally, _, wantFaults := planImport(config, all, rows, clock.Now())

		tally, err := registry.Import(ctx, rows, nil, false)
		if len(wantFaults) > 0 {
			rig.Equal(t, err, error(wantFaults))
			refused++
			continue
		}
		rig.Must(t, err)
		rig.Equal(t, tally, wantTally)
		accepted++
	}
	if min(accepted, refused) < 20 {
		t.Errorf("%d files were accepted and %d refused, which shows too little", accepted, refused)
	}
}

func TestReconcileLearnsOfAnotherGatewaysDeclaredAccount(t *testing.T) {
	store, clock, ctx := rig.Store(t), new(rig.Clock), t.Context()
	here, there := NewRegistry(store, "here", clock.Now), NewRegistry(store, "there", clock.Now)
	reconcile := func() []string {
		orphaned, err := here.Reconcile(ctx)
		rig.Must(t, err)
		return orphaned
	}
	reconcile()

	config := NewConfig(nil)
	rig.Must(t, config.Declare(Account{Name: "theirs", Type: tokenstore.Technician}))
	there.Configure(config)
	theirs, err := there.Get(ctx, "theirs")
	rig.Must(t, err)
	_, _, err = there.Open(ctx, theirs, theirs.Credentials[0].ID)
	rig.Must(t, err)

	// On bolt no gateway hears another's announcement, so the credential is an orphan at once.
	for range 3 {
		rig.Equal(t, reconcile(), nil)
		clock.Pass(20 * time.Second)
	}
	rig.Equal(t, reconcile(), []string{"theirs"})
}
