package caddymodule

import (
	"math"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/signin"
)

func init() {
	httpcaddyfile.RegisterGlobalOption(appID, parseApp)
}

// standInHash takes the place of a hash that only the running server can read.
const standInHash = "$2a$04$....................................................."

// An appParser reads the global block. It checks each block as Provision will, so that
// an error can name its line. Placeholders and files are left to Provision, since they
// may exist only where the server runs.
type appParser struct {
	App
	providers []*signin.Provider
	// declarations check the accounts. They run after the whole block is read, because
	// the domains decide which logins are the same.
	declarations []func(*accounts.Config) error
}

// parseApp reads the global option. docs/configuration.md has its syntax.
func parseApp(d *caddyfile.Dispenser, existing any) (any, error) {
	d.Next() // the option's name
	if existing != nil {
		return nil, d.Err("there are two global gatehouse blocks; make them one")
	}
	if d.NextArg() {
		return nil, d.Err("the global gatehouse option takes a block and no arguments")
	}
	p := new(appParser)
	err := parseBlock(d, "the global gatehouse block",
		setting{usage: "store bolt <file> | redis <url>...", parse: p.parseStore},
		line("token_lifetime <duration>", 1, 1, func(args []string) (err error) {
			p.TokenLifetime, err = parseDuration(args[0])
			if err != nil {
				return err
			}
			return checkTokenLifetime(time.Duration(p.TokenLifetime))
		}),
		value("password_login on|off", &p.PasswordLogin, func(word string) (*bool, error) {
			if word != "on" && word != "off" {
				return nil, errUsage
			}
			return new(word == "on"), nil
		}),
		setting{usage: "limits { … }", parse: p.parseLimits},
		named("technician <name> { … }", p.parseTechnician),
		named("application <client id> { … }", p.parseApplication),
		named("sso <name> { … }", p.parseSSO),
		named("domain <NAME> { … }", p.parseDomain),
	)
	if err != nil {
		return nil, err
	}
	config := p.newAccounts()
	for _, declare := range p.declarations {
		if err := declare(config); err != nil {
			return nil, err
		}
	}
	return httpcaddyfile.App{Name: appID, Value: caddyconfig.JSON(&p.App, nil)}, nil
}

func (p *appParser) parseStore(d *caddyfile.Dispenser) error {
	if !d.NextArg() {
		return errUsage
	}
	name := d.Val()
	if _, err := caddy.GetModule("gatehouse.stores." + name); err != nil {
		return errUsage
	}
	store, err := caddyfile.UnmarshalModule(d, "gatehouse.stores."+name)
	if err != nil {
		return placed{err}
	}
	p.StoreRaw = caddyconfig.JSONModuleObject(store, "module", name, nil)
	return nil
}

func checkRole(role string) error {
	_, err := accounts.CleanRoles([]string{role})
	return err
}

// known returns a setting's value, or a stand-in if it has a placeholder.
func known(value, standIn string) string {
	if hasPlaceholder(value) {
		return standIn
	}
	return value
}

// groupRoles is the `role` setting of a domain or an SSO provider.
func groupRoles(target *map[string][]string) setting {
	return line("role <group> <role>...", 2, math.MaxInt, func(args []string) error {
		if *target == nil {
			*target = map[string][]string{}
		}
		group, roles := args[0], args[1:]
		(*target)[group] = append((*target)[group], roles...)
		_, err := accounts.CleanRoles(roles)
		return err
	})
}
