package signin

import (
	"errors"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/testbed/fake"
	"github.com/gatehouse/gatehouse/internal/testbed/rig"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers/oidc"
)

// An ssoDesk is a desk with a provider, whose group staff gives a role and whose group temps enrolls.
type ssoDesk struct {
	*desk
	provider *fake.Provider
}

func newSSODesk(t *testing.T) ssoDesk {
	d := ssoDesk{newDesk(t, rig.Store(t)), fake.NewProvider(t, "https://id.test")}
	verifier, err := oidc.New(oidc.Config{
		Issuer: d.provider.Issuer, JWKS: d.provider.KeyFile, Audiences: []string{"client"}, Now: d.Now,
		Rules: []oidc.Rule{{Application: "job", Claims: map[string]string{"sub": "pipeline"}}},
	})
	rig.Must(t, err)
	rules := GroupRules{Roles: map[string][]string{"staff": {"helpdesk"}}, Enroll: []string{"temps"}}
	d.Config().Providers = []*Provider{NewProvider("Corp", verifier, rules, false)}
	d.Checker.Configure(d.Config().Mappings(), 10)
	return d
}

// idToken has no claim sub if the subject is empty.
func (d ssoDesk) idToken(subject, email string, groups ...string) string {
	d.clock.Pass(time.Second)
	claims := fake.Claims{"aud": "client", "email": email, "groups": groups}
	if subject != "" {
		claims["sub"] = subject
	}
	return d.provider.Sign(d.Now(), claims)
}

func (d ssoDesk) exchange(token string) string {
	return d.word(d.Exchange(d.t.Context(), d.from, token))
}

func (d ssoDesk) account(name string) accounts.Account {
	account, err := d.Registry.Get(d.t.Context(), name)
	rig.Must(d.t, err)
	return account
}

func TestAnExchangeGoesByPinThenEmailThenEnrolls(t *testing.T) {
	d := newSSODesk(t)
	rig.Equal(t, d.exchange(d.idToken("1", "Ann@example.com", "staff")), "ann:a,b,helpdesk")
	rig.Equal(t, d.exchange(d.idToken("1", "married@example.com")), "ann:a,b")
	rig.Equal(t, d.exchange(d.idToken("2", "ann@example.com", "temps")), "refused")
	rig.Equal(t, d.exchange(d.idToken("", "ann@example.com")), "refused")
	rig.Equal(t, d.exchange(d.idToken("3", "cy@example.com", "staff")), "refused")
	rig.Equal(t, d.exchange(d.idToken("", "cy@example.com", "temps")), "refused")
	rig.Equal(t, d.exchange(d.idToken("3", "cy@example.com", "temps")), "cy@example.com:")

	_, err := d.Exchange(t.Context(), d.from, fake.NewProvider(t, "https://other.test").Sign(d.Now(), nil))
	rig.Equal(t, errors.Is(err, ErrUnknownIssuer), true)
}

func TestAnAccountThatMayNotSignInIsNotPinned(t *testing.T) {
	d := newSSODesk(t)
	for _, patch := range []accounts.Patch{{Allow: &[]string{"192.0.2.2"}}, {Allow: &[]string{}, Disabled: new(true)}} {
		d.patch("ann", patch)
		rig.Equal(t, d.exchange(d.idToken("1", "ann@example.com")), "refused")
		rig.Equal(t, len(d.account("ann").Pins), 0)
	}
}

func TestAWorkloadGetsAnApplicationForAnHour(t *testing.T) {
	d := newSSODesk(t)
	d.Config().TokenLifetime = 8 * time.Hour
	token := d.idToken("pipeline", "ann@example.com")
	rig.Equal(t, d.exchange(token), "refused")
	d.add(accounts.Account{Name: "job", Type: tokenstore.Application}, "")
	grant, err := d.Exchange(t.Context(), d.from, token)
	rig.Equal(t, d.word(grant, err), "job:")
	rig.Equal(t, grant.Lifetime, time.Hour)
}

func TestAnOldIDTokenPinsNoAccountAgain(t *testing.T) {
	for name, free := range map[string]func(ssoDesk){
		"unpin": func(d ssoDesk) { rig.Must(t, d.Registry.Unpin(t.Context(), "ann")) },
		"unpin the provider": func(d ssoDesk) {
			_, err := d.Registry.UnpinProvider(t.Context(), "corp")
			rig.Must(t, err)
		},
		"another email and back": func(d ssoDesk) {
			d.patch("ann", accounts.Patch{Email: new("other@example.com")})
			d.patch("ann", accounts.Patch{Email: new("ann@example.com")})
		},
		"remove and add again": func(d ssoDesk) {
			_, err := d.Registry.Remove(t.Context(), "ann")
			rig.Must(t, err)
			d.add(accounts.Account{Name: "ann", Email: "ann@example.com", Roles: []string{"a", "b"}}, "")
		},
	} {
		t.Run(name, func(t *testing.T) {
			d := newSSODesk(t)
			leavers := d.idToken("1", "ann@example.com")
			rig.Equal(t, d.exchange(leavers), "ann:a,b")
			free(d)
			rig.Equal(t, d.exchange(leavers), "refused")
			rig.Equal(t, d.exchange(d.idToken("2", "ann@example.com")), "ann:a,b")
		})
	}
}

func TestAnotherEmailKillsOnlyWhatThePinObtained(t *testing.T) {
	d := newSSODesk(t)
	exchanged, err := d.Exchange(t.Context(), d.from, d.idToken("1", "ann@example.com"))
	rig.Must(t, err)
	byPassword, err := d.Password(t.Context(), d.from, "ann", "right")
	rig.Must(t, err)
	d.patch("ann", accounts.Patch{Email: new("newcomer@example.com")})
	rig.Equal(t, d.who(exchanged.Token), "dead")
	rig.Equal(t, d.who(byPassword.Token), "ann:a,b")
}

func TestABackendsWordHoldsOnlyAtItsRelay(t *testing.T) {
	for _, c := range []struct {
		name, backendsName string
		want               string
	}{
		{"it names an account", "ann", "ann:a,b"},
		{"it names a new one", "robert", "robert:"},
		{"it names nobody", "", "bob@example.com:"},
	} {
		t.Run(c.name, func(t *testing.T) {
			d, remote := newSSODesk(t), fake.StartBackend(t)
			remote.NameOfIDTokens.Store(&c.backendsName)
			d.from.Relay = remote.Relay(t, true, c.backendsName != "")
			for range 2 {
				rig.Equal(t, d.exchange(d.idToken("2", "bob@example.com")), c.want)
			}
			d.from.Relay = nil
			rig.Equal(t, d.exchange(d.idToken("2", "bob@example.com")), "refused")
			rig.Equal(t, d.exchange(d.idToken("1", "ann@example.com")), "ann:a,b")
		})
	}
}

func TestABackendsWordOpensNoAccountThatIsPinnedToAnother(t *testing.T) {
	d, remote := newSSODesk(t), fake.StartBackend(t)
	rig.Equal(t, d.exchange(d.idToken("1", "ann@example.com")), "ann:a,b")
	remote.NameOfIDTokens.Store(new("ann"))
	d.from.Relay = remote.Relay(t, true, true)
	rig.Equal(t, d.exchange(d.idToken("2", "bob@example.com")), "refused")
}
