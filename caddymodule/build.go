package caddymodule

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/signin"
)

const defaultTokenLifetime = 8 * time.Hour

func checkTokenLifetime(lifetime time.Duration) error {
	if lifetime < time.Second || lifetime > 10*365*24*time.Hour {
		return errors.New("token_lifetime must be from 1s to ten years; write it with a unit, such as 8h")
	}
	return nil
}

// build turns the app's settings into those of a gateway.
func (app *App) build() error {
	app.Limits = cmp.Or(app.Limits, new(Limits))
	config := &signin.Config{
		TokenLifetime:    cmp.Or(time.Duration(app.TokenLifetime), defaultTokenLifetime),
		PasswordLoginOff: app.PasswordLogin != nil && !*app.PasswordLogin,
		Throttle:         app.Limits.throttle(),
		Hashing:          app.Limits.hashing(),
		TokensPerAccount: app.Limits.tokensPerAccount(),
	}
	app.config.SignIn = config
	app.config.CachedTokens = app.Limits.cachedTokens()
	var err error
	config.Throttle.Trusted, err = new(expander).networks(app.Limits.trustedAddresses())
	if err != nil {
		return fmt.Errorf("trusted_addresses: %w", err)
	}
	if err := errors.Join(checkTokenLifetime(config.TokenLifetime), app.Limits.check()); err != nil {
		return err
	}
	for _, s := range app.SSO {
		provider, err := s.build(new(expander), config.Providers)
		if err != nil {
			return fmt.Errorf("sso %s: %w", s.Name, err)
		}
		config.Providers = append(config.Providers, provider)
		pinsByClaim := s.Pin != "" && s.Pin != pinOff
		if len(s.Applications) > 0 || pinsByClaim {
			app.config.NeedsFormat2 = "pin and application in sso " + s.Name
		}
	}
	for i, d := range app.Domains {
		err := d.check(app.Domains[:i])
		if err == nil {
			err = app.buildDomain(d)
		}
		if err != nil {
			return fmt.Errorf("domain %s: %w", d.Name, err)
		}
	}
	app.config.Accounts = app.newAccounts()
	for _, t := range app.Technicians {
		if err := t.declare(app.config.Accounts, new(expander)); err != nil {
			return err
		}
		_, _, inDomain := app.config.Accounts.Login(t.Login)
		if t.Login != "" && !inDomain {
			app.config.Logger.Warn("no domain block matches this technician's login, so it cannot be used to sign in there",
				zap.String("technician", t.Name))
		}
	}
	for _, a := range app.Applications {
		if err := a.declare(app.config.Accounts, new(expander)); err != nil {
			return err
		}
	}
	return nil
}

// newAccounts returns a config that knows the domains, and no account yet.
func (app *App) newAccounts() *accounts.Config {
	var domains []accounts.Domain
	for _, d := range app.Domains {
		domains = append(domains, d.names())
	}
	return accounts.NewConfig(domains)
}
