package signin

import (
	"errors"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/signin/hashing"
	"github.com/gatehouse/gatehouse/internal/signin/throttle"
	"github.com/gatehouse/gatehouse/internal/testbed"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers/ldap"
)

func TestAUPNIsLockedAndUnlockedWithItsAccount(t *testing.T) {
	const upn, desk, cafe = "ann.doe@mail.test", "192.0.2.1", "192.0.2.2"
	server, a := testbed.StartSlapd(t), newAcceptor(t)
	server.AddUser(t, "adoe", "userPrincipalName: "+upn)
	directory, err := ldap.New(ldap.Config{URLs: []string{server.URL}, Roots: server.Roots, BaseDN: server.BaseDN, BindUser: server.BindUser, BindPassword: server.BindPassword})
	a.must(err)
	t.Cleanup(directory.Close)
	domain := &Domain{Domain: accounts.Domain{Name: "CORP", UPNSuffixes: []string{"mail.test"}}, Directory: directory}
	rate := func(failures int) throttle.Rate { return throttle.Rate{Failures: failures, Window: time.Hour} }
	a.Configure(&Config{
		TokenLifetime: time.Minute, TokensPerAccount: 10, Domains: []*Domain{domain}, Hashing: hashing.Limits{Concurrency: 1, Queue: 8, Wait: time.Minute},
		Throttle: throttle.Limits{AccountAndAddress: rate(9), Address: rate(9), Account: rate(2)},
	})
	a.Registry.Configure(accounts.NewConfig([]accounts.Domain{domain.Domain}))
	account, err := a.Registry.Add(t.Context(), accounts.Account{Name: "doe", Type: tokenstore.Technician, Login: `CORP\adoe`})
	a.must(err)
	signIn := func(address, password string) error {
		_, err := a.Password(t.Context(), Request{Address: address}, upn, password)
		return err
	}

	a.must(signIn(desk, "adoe-pw"))
	_, _ = signIn(cafe, "wrong"), signIn(cafe, "wrong")
	if _, blocked := errors.AsType[*throttle.Blocked](signIn(cafe, "adoe-pw")); !blocked {
		t.Fatal("the account is not locked")
	}
	a.must(signIn(desk, "adoe-pw"))
	a.must(a.Unlock(t.Context(), account))
	a.must(signIn(cafe, "adoe-pw"))
}
