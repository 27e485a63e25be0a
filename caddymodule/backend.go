package caddymodule

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/url"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/backend"
	"github.com/gatehouse/gatehouse/internal/grant"
	"github.com/gatehouse/gatehouse/internal/guard"
	"github.com/gatehouse/gatehouse/verifiers"
)

// Relay is a backend that checks credentials itself.
type Relay struct {
	// The URL of its API, under which /token and /externalToken are.
	URL string `json:"url"`

	// A PEM file of the authorities that sign its certificate. Default: the system's.
	CA string `json:"ca,omitempty"`

	// Gives an account without roles to whomever the backend accepts.
	Enroll bool `json:"enroll,omitempty"`

	// IdentityPath is a path under the URL that describes the user of a backend token.
	// IdentityField is the dotted field of its JSON reply that has the account's name.
	IdentityPath  string `json:"identity_path,omitempty"`
	IdentityField string `json:"identity_field,omitempty"`
}

// BackendToken is how the gateway signs in to the backend for some callers.
type BackendToken struct {
	// The backend's token endpoint.
	URL string `json:"url"`

	// The roles of which a caller needs one, or "*" for every caller.
	For []string `json:"for"`

	// The credentials of a client.
	ClientID     string `json:"client_id,omitempty"`
	ClientSecret string `json:"client_secret,omitempty"`

	// The credentials of a user, for the password grant.
	User     string `json:"user,omitempty"`
	Password string `json:"password,omitempty"`

	// Sends the client's credentials as Basic, and not in the body.
	Basic bool `json:"basic,omitempty"`

	// Further parameters, such as scope, audience or resource.
	Params map[string][]string `json:"params,omitempty"`

	// A PEM file of the authorities that sign its certificate. Default: the system's.
	CA string `json:"ca,omitempty"`
}

func (r Relay) build(e *expander) (*backend.Relay, error) {
	relay, err := backend.NewRelay(backend.RelayConfig{
		URL:           e.text("url", r.URL),
		Roots:         e.roots(r.CA),
		Enroll:        r.Enroll,
		IdentityPath:  e.text("identity", r.IdentityPath),
		IdentityField: r.IdentityField,
	})
	if e.err != nil {
		err = e.err
	}
	if err != nil {
		return nil, fmt.Errorf("relay: %w", err)
	}
	return relay, nil
}

func (t BackendToken) config(e *expander) (config backend.CredentialConfig, roles []string, err error) {
	config = backend.CredentialConfig{
		URL:          e.text("url", t.URL),
		Roots:        e.roots(t.CA),
		Basic:        t.Basic,
		Params:       url.Values{},
		ClientID:     e.text("client", t.ClientID),
		ClientSecret: e.text("client", t.ClientSecret),
		User:         e.text("user", t.User),
		Password:     e.text("user", t.Password),
	}
	for name, values := range t.Params {
		config.Params[name] = e.list("param", values)
	}
	if e.err != nil {
		return config, nil, fmt.Errorf("backend_token: %w", e.err)
	}
	roles, err = t.roles()
	if err != nil {
		return config, nil, fmt.Errorf("backend_token: %w", err)
	}
	if err := config.Validate(); err != nil {
		return config, nil, fmt.Errorf("backend_token: %w", err)
	}
	return config, roles, nil
}

// roles returns the roles of which a caller needs one, or nil if every caller is served.
func (t BackendToken) roles() ([]string, error) {
	if slices.Equal(t.For, []string{"*"}) {
		return nil, nil
	}
	if len(t.For) == 0 || slices.Contains(t.For, "*") {
		return nil, errors.New("it does not say which callers may use the backend's token; write either `for <role>...`, or `for *` for every caller")
	}
	return accounts.CleanRoles(t.For)
}

func (h *Handler) provisionBackend(ctx caddy.Context, app *App) error {
	h.guard.ConfigHasRelay = func() bool { return app.relays } // later directives are not provisioned yet
	if h.Relay != nil {
		if err := h.provisionRelay(app); err != nil {
			return err
		}
	}
	for _, token := range h.BackendTokens {
		if err := h.provisionBackendToken(ctx, app, token); err != nil {
			return err
		}
	}
	return nil
}

func (h *Handler) provisionRelay(app *App) error {
	relay, err := h.Relay.build(new(expander))
	if err != nil {
		return err
	}
	app.relays = true
	h.endpoints.Relay = relay
	h.guard.Backend = relay.URL
	// Our own endpoints are listed too: a rewrite may turn an odd spelling of one into the backend's.
	h.guard.BackendSignInPaths = append(relay.TokenPaths(),
		h.endpoints.BasePath+string(grant.Token),
		h.endpoints.BasePath+string(grant.ExternalToken),
	)
	app.addBackendCheck("relay", relay.URL, relay.Check)
	if relay.Enroll && relay.IdentityPath == "" {
		app.warn(verifiers.Finding{
			Subject: "relay " + relay.URL,
			Detail:  "it enrolls names as they are typed, so a second spelling that the backend takes bypasses a disabled account",
			Remedy:  "add `identity <path> <field>`, or disable people at the backend too",
		})
	}
	return nil
}

func (h *Handler) provisionBackendToken(ctx caddy.Context, app *App, token BackendToken) error {
	config, roles, err := token.config(new(expander))
	if err != nil {
		return err
	}
	// Directives with the very same settings share a token, and the pause after a failure.
	key := fmt.Sprintf("%q %q %q %q %q %t %q %q",
		config.URL, config.ClientID, config.ClientSecret, config.User, config.Password, config.Basic, config.Params, token.CA)
	credential := app.credentials[key]
	if credential == nil {
		credential = backend.NewCredential(config, ctx.Logger(), time.Now)
		app.credentials[key] = credential
		app.addBackendCheck("backend_token", config.URL, credential.Check)
	}
	h.guard.BackendTokens = append(h.guard.BackendTokens, guard.BackendToken{Roles: roles, Source: credential})
	return nil
}

// addBackendCheck registers a check for the `check` command, and warns if credentials
// would reach the address unencrypted.
func (app *App) addBackendCheck(setting, address string, check func(context.Context) verifiers.Finding) {
	app.config.Checks = append(app.config.Checks, func(ctx context.Context) []verifiers.Finding {
		return []verifiers.Finding{check(ctx)}
	})
	if backend.Exposed(address) {
		app.warn(verifiers.Finding{
			Subject: setting + " " + address,
			Detail:  "passwords and tokens will cross the network in plain HTTP",
			Remedy:  "use https",
		})
	}
}

const standInURL = "https://backend.invalid"

// pair is a setting with exactly two arguments.
func pair(usage string, first, second *string) setting {
	return line(usage, 2, 2, func(args []string) error {
		*first, *second = args[0], args[1]
		return nil
	})
}

func (h *Handler) parseRelay(d *caddyfile.Dispenser, address string) error {
	h.Relay = &Relay{URL: address}
	err := parseBlock(d, "relay",
		text("ca <pem file>", &h.Relay.CA),
		flag("enroll", &h.Relay.Enroll),
		pair("identity <path> <field>", &h.Relay.IdentityPath, &h.Relay.IdentityField),
	)
	if err != nil {
		return err
	}
	// Check now what needs no placeholder's value, so that a mistake gets its line.
	standIn := Relay{
		URL:           known(address, standInURL),
		IdentityPath:  known(h.Relay.IdentityPath, "/"),
		IdentityField: h.Relay.IdentityField,
	}
	_, err = standIn.build(new(expander))
	return err
}

func (h *Handler) parseBackendToken(d *caddyfile.Dispenser, address string) error {
	t := BackendToken{URL: address}
	param := line("param <name> <value>", 2, 2, func(args []string) error {
		if t.Params == nil {
			t.Params = map[string][]string{}
		}
		t.Params[args[0]] = append(t.Params[args[0]], args[1])
		return nil
	})
	param.repeatable = true
	err := parseBlock(d, "backend_token",
		line("for <role>... | *", 1, math.MaxInt, func(roles []string) error {
			t.For = append(t.For, roles...)
			return nil
		}),
		pair("client <id> <secret>", &t.ClientID, &t.ClientSecret),
		pair("user <name> <password>", &t.User, &t.Password),
		flag("basic", &t.Basic),
		param,
		text("ca <pem file>", &t.CA),
	)
	h.BackendTokens = append(h.BackendTokens, t)
	if err != nil {
		return err
	}
	// Check now what needs no placeholder's value, so that a mistake gets its line.
	standIn := BackendToken{
		URL:          known(t.URL, standInURL),
		For:          t.For,
		Basic:        t.Basic,
		Params:       map[string][]string{},
		ClientID:     known(t.ClientID, "x"),
		ClientSecret: known(t.ClientSecret, "x"),
		User:         known(t.User, "x"),
		Password:     known(t.Password, "x"),
	}
	for name := range t.Params {
		standIn.Params[name] = nil
	}
	_, _, err = standIn.config(new(expander))
	return err
}
