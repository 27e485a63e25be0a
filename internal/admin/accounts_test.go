package admin

import (
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/signin/throttle"
	"github.com/gatehouse/gatehouse/internal/testbed/rig"
	"github.com/gatehouse/gatehouse/tokenstore"
)

func (a *api) accountNames(query string) (names []string) {
	a.t.Helper()
	for _, account := range ask[[]Account](a, "GET accounts?"+query, "") {
		names = append(names, account.Name)
	}
	return names
}

func TestEachChangeIsAudited(t *testing.T) {
	a := newAPI(t)
	ask[Account](a, "POST accounts", `{"name":"Ann","password":"first password"}`)
	token, err := a.signIn("ann", "first password", "192.0.2.1")
	rig.Must(t, err)
	rig.Equal(t, a.records(), []string{"change add Ann", "sign_in  Ann"})

	rig.Equal(t, ask[Account](a, "PATCH accounts/ANN", `{"roles":["b","a"]}`).Roles, []string{"a", "b"})
	rig.Equal(t, a.use(token), true)
	ask[Account](a, "PATCH accounts/ann", `{"disabled":true}`)
	ask[Account](a, "PATCH accounts/ann", `{"disabled":false}`)
	rig.Equal(t, a.use(token), false)
	ask[Account](a, "DELETE accounts/ann", "")
	rig.Equal(t, a.records(), []string{"change set Ann", "change disable Ann", "revocation disable Ann", "change enable Ann", "change remove Ann"})
	rig.Equal(t, a.accountNames(""), []string{"root"})
}

func TestAccountsAreListedByRole(t *testing.T) {
	a := newAPI(t)
	a.addApplication("job", "read", "café")
	a.addApplication("other", "administrator")
	ask[Account](a, "POST accounts", `{"name":"bob","login":"CORP\\bob"}`)
	bob, err := a.Registry.Get(t.Context(), "bob")
	rig.Must(t, err)
	rig.Must(t, a.Registry.SetGroups(t.Context(), bob, []string{"ops"}))

	for query, want := range map[string][]string{
		"role=admin":            {"bob", "root"},
		"role=deploy&role=read": {"bob", "job"},
		"role=+cafe%CC%81":      {"job"},
		"role=Admin":            nil,
	} {
		rig.Equal(t, a.accountNames(query), want)
	}
	rig.Equal(t, ask[Account](a, "GET accounts/bob", "").GroupRoles, []string{"admin", "deploy"})
}

func TestANewAccountIsNotListedAsUnused(t *testing.T) {
	withAndWithoutIndexes(t, func(t *testing.T, a *api) {
		a.addApplication("idle")
		a.addApplication("busy")
		a.addApplication("again")
		key := a.addKey("busy", "k", "never")
		a.clock.Pass(10 * day)
		a.use(key.Token)
		a.addApplication("new")
		ask[Account](a, "DELETE accounts/again", "")
		a.addApplication("again")
		ask[Account](a, "PATCH accounts/idle", `{"roles":["a"]}`)
		rig.Equal(t, a.accountNames("unused=24h"), []string{"idle", "root"})
	})
}

func TestShowTellsOfLockOuts(t *testing.T) {
	a := newAPI(t)
	lockOuts := func() []throttle.LockOut { return ask[Account](a, "GET accounts/root", "").LockOuts }
	fail := func(addresses ...string) {
		for _, address := range addresses {
			_, err := a.signIn("root@example.com", "a guess", address)
			rig.Fails(t, err, "wrong password")
		}
	}
	until := a.Now().Add(time.Hour)
	fail("192.0.2.1")
	rig.Equal(t, lockOuts(), nil)
	fail("192.0.2.1", "2001:db8::1", "2001:db8::2")
	rig.Equal(t, lockOuts(), []throttle.LockOut{{Address: "192.0.2.1", Until: until}, {Address: "2001:db8::/64", Until: until}})

	ask[Unblocked](a, "POST unblock", `{"address":"2001:db8::9"}`)
	fail("192.0.2.2")
	rig.Equal(t, lockOuts(), []throttle.LockOut{{Until: until}, {Address: "192.0.2.1", Until: until}})
	ask[Account](a, "POST accounts/root/unlock", "")
	rig.Equal(t, lockOuts(), nil)

	fail("2001:db8::1", "2001:db8::1")
	rig.Equal(t, lockOuts(), []throttle.LockOut{{Address: "2001:db8::/64", Until: until}})
	a.clock.Pass(time.Hour)
	rig.Equal(t, lockOuts(), nil)
}

func TestOneChangeReadsNoOtherAccounts(t *testing.T) {
	a := newAPI(t)
	rig.Must(t, a.SignIn.SurveyAccounts(t.Context()))
	before := a.store.accountScans.Load()

	ask[Account](a, "POST accounts", `{"name":"ann","email":"ann@example.com"}`)
	ann, err := a.Registry.Get(t.Context(), "ann")
	rig.Must(t, err)
	rig.Must(t, a.Registry.Pin(t.Context(), ann, tokenstore.Pin{Provider: "okta", Issuer: "https://id.example", Claim: "sub", Subject: "1"}))
	a.addKey("ann", "probe", "never")
	ask[Imported](a, "POST import", "name,roles\nann,a\nbob,b\n")
	ask[Unpinned](a, "DELETE accounts/ann/pins", "")
	ask[Account](a, "PATCH accounts/ann", `{"disabled":true}`)
	ask[Account](a, "DELETE accounts/ann", "")

	// This is the work that is put off.
	_, err = a.Registry.Reconcile(t.Context())
	rig.Must(t, err)
	rig.Must(t, a.SignIn.SurveyAccounts(t.Context()))
	rig.Equal(t, a.store.accountScans.Load(), before)
}
