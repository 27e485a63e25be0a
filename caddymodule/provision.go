package caddymodule

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/assertion"
	"github.com/gatehouse/gatehouse/internal/grant"
	"github.com/gatehouse/gatehouse/internal/guard"
	"github.com/gatehouse/gatehouse/internal/guard/reading"
	"github.com/gatehouse/gatehouse/internal/signin"
)

// This file turns a handler's settings into its guard and its endpoints.

const (
	acceptToken   = "token"
	acceptWindows = "windows"
	acceptSSO     = "sso"
)

func checkBasePath(path string) error {
	if !strings.HasPrefix(path, "/") || strings.ContainsAny(path, "*?#{%") || reading.Refused(path, false) {
		return fmt.Errorf("the base_path %q is not a plain path; write it as /api", path)
	}
	return nil
}

func checkAccept(way string) error {
	if !slices.Contains([]string{acceptToken, acceptBasic, acceptTicket, acceptWindows, acceptSSO}, way) {
		return fmt.Errorf("cannot accept %q; write one or more of token, basic, ticket, windows and sso", way)
	}
	return nil
}

func (l RateLimit) check() error {
	window := time.Duration(l.Window)
	countInRange := l.Count >= 1 && l.Count <= 1e9
	windowInRange := window >= time.Second && window <= 366*24*time.Hour
	if !countInRange || !windowInRange {
		return errors.New("a rate_limit's count is from 1 to 1000000000, and its window from 1s to a year")
	}
	return nil
}

func (h *Handler) accepted() guard.Accept {
	return guard.Accept{
		Tokens:  len(h.Accept) == 0 || slices.Contains(h.Accept, acceptToken),
		Windows: slices.Contains(h.Accept, acceptWindows),
		SSO:     slices.Contains(h.Accept, acceptSSO),
	}
}

// check finds the settings that cannot go together.
func (h *Handler) check() error {
	signsInToBackend := h.Relay != nil || len(h.BackendTokens) > 0
	switch {
	case h.AssertionBearer && h.Assertion == "":
		return errors.New("assertion_bearer needs an assertion's audience")
	case h.AssertionBearer && signsInToBackend:
		return errors.New("`assertion … bearer` and the token of relay or backend_token would both go in Authorization; leave bearer out")
	case h.ForwardAuth && signsInToBackend:
		return errors.New("under forward_auth, whoever asks would get a backend_token, and no request could be kept from using the backend's own tokens; use relay and backend_token where Gatehouse is the proxy")
	case h.Relay != nil && !h.accepted().Tokens:
		return errors.New("relay hands out tokens, so it needs `accept token`")
	case h.Audience != "" && !h.accepted().Tokens:
		return errors.New("audience is about the tokens that Gatehouse issues, so it needs `accept token`; a provider's have `resource`")
	}
	if _, err := h.withheldHeaders(); err != nil {
		return err
	}
	if err := h.checkResources(); err != nil {
		return err
	}
	if err := h.checkCarriers(); err != nil {
		return err
	}
	return checked(h.Accept, []func(string) error{checkAccept})
}

// Provision implements caddy.Provisioner.
func (h *Handler) Provision(ctx caddy.Context) error {
	loaded, err := ctx.App(appID)
	if err != nil {
		return err
	}
	app := loaded.(*App)
	var e expander
	h.guard = &guard.Guard{Gate: app.gate, ForwardAuth: h.ForwardAuth, SignerAsBearer: h.AssertionBearer}
	h.guard.Accept = h.accepted()
	h.guard.Audience = accounts.Tidy(e.text("audience", h.Audience))
	h.endpoints = &grant.Endpoints{
		SignIn:      app.signIn,
		BasePath:    cmp.Or(e.text("base_path", h.BasePath), "/api"),
		Keys:        app.config.Keys,
		Limits:      app.Limits.requests(),
		NoTokens:    !h.guard.Accept.Tokens,
		ForwardAuth: h.ForwardAuth,
	}
	keyHeaders := e.list("key_header", h.KeyHeaders)
	origins := e.list("cors", h.CORS)
	audience := e.text("assertion", h.Assertion)
	url := e.text("url", h.URL)
	if e.err != nil {
		return e.err
	}
	if err := h.check(); err != nil {
		return err
	}
	if err := checkBasePath(h.endpoints.BasePath); err != nil {
		return err
	}
	if err := h.checkAgainst(app); err != nil {
		return err
	}
	if err := h.provisionResources(app, url); err != nil {
		return err
	}
	if err := h.provisionRules(ctx); err != nil {
		return err
	}
	if err := h.provisionBackend(ctx, app); err != nil {
		return err
	}
	if err := h.provisionMetadata(app, url); err != nil {
		return err
	}
	h.endpoints.Site = h.guard.Site
	h.guard.Withheld, err = h.withheldHeaders()
	if err != nil {
		return err
	}
	if err := h.provisionCarriers(ctx, keyHeaders, origins); err != nil {
		return err
	}
	if audience != "" && h.AssertionBearer {
		h.guard.Signer = assertion.NewSigner(app.config.Keys, cmp.Or(url, assertion.Issuer), audience)
	} else if audience != "" {
		h.guard.Signer = assertion.NewSigner(app.config.Keys, assertion.Issuer, audience)
		redactAssertions(ctx)
	}
	if server, ok := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server); ok {
		return h.joinServer(ctx, app, server)
	}
	return nil
}

// joinServer sets up what a handler needs of the server that it is in.
func (h *Handler) joinServer(ctx caddy.Context, app *App, server *caddyhttp.Server) error {
	server.RegisterConnContext(guard.ConnContext)
	h.hasAccessLog = server.Logs != nil
	if server.TrustedProxiesStrict == 0 {
		h.warnOfProxies = func() { app.warnOfProxies(server) }
	}
	if h.ForwardAuth {
		if err := app.installBackstop(ctx, server); err != nil {
			return err
		}
	}
	return h.scheduleExpectations(app, server)
}

// checkAgainst checks that the app has what the handler's settings need, and notes what
// they need of the store.
func (h *Handler) checkAgainst(app *App) error {
	accept := h.guard.Accept
	hasKeytab := slices.ContainsFunc(app.Domains, func(d Domain) bool { return d.Keytab != "" })
	hasNTLM := slices.ContainsFunc(app.Domains, func(d Domain) bool { return d.NTLM != "" })
	switch {
	case accept.Windows && !hasKeytab && !hasNTLM:
		return errors.New("`accept windows` needs a domain with a keytab or ntlm in the global gatehouse block")
	case accept.Windows && h.ForwardAuth && !hasKeytab:
		return errors.New("NTLM cannot work under forward_auth, so `accept windows` needs a domain with a keytab")
	case accept.SSO && len(app.listedResources()) == 0:
		return errors.New("`accept sso` needs an sso block with `resource <audience>` in the global gatehouse block")
	}
	for setting, used := range map[string]bool{
		"audience":   h.Audience != "",
		"relay":      h.Relay != nil,
		"accept sso": h.guard.Accept.SSO,
	} {
		if used {
			app.config.NeedsFormat2 = setting
		}
	}
	if len(h.RateLimits) > 0 {
		app.config.NeedsRates = "rate_limit"
	}
	return nil
}

func (h *Handler) provisionMetadata(app *App, url string) (err error) {
	if url == "" {
		return nil
	}
	offer := grant.Offer{
		URL:        url,
		BasePath:   h.endpoints.BasePath,
		Tokens:     h.guard.Accept.Tokens,
		Passwords:  !app.config.SignIn.PasswordLoginOff,
		Assertions: h.AssertionBearer,
		Scopes:     h.guard.Scopes,
	}
	if h.guard.Accept.SSO {
		offer.Providers = issuersFor(h.guard.Resources, app.config.SignIn.Providers)
	}
	h.endpoints.Metadata, err = grant.NewMetadata(offer)
	if err == nil {
		h.guard.Metadata = h.endpoints.Metadata.ResourceURL
	}
	return err
}

func (app *App) gate(ctx context.Context) (*guard.Gate, error) {
	gateway, err := app.gateway(ctx)
	if err != nil {
		return nil, err
	}
	return gateway.Gate, nil
}

func (app *App) signIn(ctx context.Context) (*signin.Service, error) {
	gateway, err := app.gateway(ctx)
	if err != nil {
		return nil, err
	}
	return gateway.SignIn, nil
}
