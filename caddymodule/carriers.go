package caddymodule

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"golang.org/x/net/http/httpguts"

	"github.com/gatehouse/gatehouse/internal/guard"
)

// This file has the settings for where a request may carry a token, and for the pages that
// may send one: `accept basic`, `accept ticket`, `key_header` and `cors`.

const (
	acceptBasic  = "basic"
	acceptTicket = "ticket"
)

// reservedHeaders mean something else to HTTP, to browsers or to the guard.
var reservedHeaders = []string{
	"Authorization", "Proxy-Authorization", "Cookie", "Host", "Origin", "Referer", "User-Agent", "Accept",
	"Connection", "Upgrade", "Expect", "Te", "Trailer", "Transfer-Encoding", "Impersonating-User-Id",
}

var reservedPrefixes = []string{"X-Gatehouse-", "X-Forwarded-", "X-Original-", "Content-", "Accept-", "Sec-"}

func checkKeyHeader(name string) error {
	if !httpguts.ValidHeaderFieldName(name) || strings.Contains(name, "*") {
		return fmt.Errorf("%q is not a header's name; write it as X-API-Key, without a colon or a value", name)
	}
	canonical := http.CanonicalHeaderKey(name)
	hasReservedPrefix := slices.ContainsFunc(reservedPrefixes, func(prefix string) bool { return strings.HasPrefix(canonical, prefix) })
	if hasReservedPrefix || slices.Contains(reservedHeaders, canonical) {
		return fmt.Errorf("the header %s has a meaning of its own; name one that holds only the key, such as X-API-Key", name)
	}
	return nil
}

func checkOrigin(origin string) error {
	_, err := guard.NewCORS([]string{origin}, false, false)
	return err
}

// checkCarriers finds the settings of this file that cannot go with the others.
func (h *Handler) checkCarriers() error {
	accept := h.accepted()
	basic, ticket := slices.Contains(h.Accept, acceptBasic), slices.Contains(h.Accept, acceptTicket)
	anyOrigin := slices.Contains(h.CORS, "*")
	listsTrustedOrigins := (accept.Windows || basic) && !anyOrigin
	switch {
	case basic && !accept.Tokens:
		return errors.New("basic is another way to carry Gatehouse's own tokens; write `accept token basic`")
	case ticket && !accept.Tokens:
		return errors.New("a ticket stands for one of Gatehouse's own tokens; write `accept token ticket`")
	case len(h.KeyHeaders) > 0 && !accept.Tokens:
		return errors.New("key_header is another way to carry Gatehouse's own tokens, so it needs `accept token`")
	case ticket && h.Relay != nil && len(h.BackendTokens) == 0:
		return errors.New("a ticket cannot stand for a relayed token, which the backend needs and Gatehouse does not keep; leave ticket out, or add a backend_token for callers with API keys")
	case h.ForwardAuth && len(h.CORS) > 0 && !listsTrustedOrigins:
		return errors.New("under forward_auth, cors only names the origins that may use Windows or Basic credentials, since Gatehouse does not write the replies; set CORS up in the other proxy")
	case anyOrigin:
		_, err := guard.NewCORS([]string{"*"}, accept.Windows, basic)
		return err
	}
	return nil
}

// provisionCarriers takes key headers and origins whose placeholders are replaced.
func (h *Handler) provisionCarriers(ctx caddy.Context, keyHeaders, origins []string) error {
	carriers := &h.guard.Carriers
	carriers.Basic = slices.Contains(h.Accept, acceptBasic)
	carriers.Ticket = slices.Contains(h.Accept, acceptTicket)
	if carriers.Ticket {
		h.endpoints.IssueTicket = h.guard.IssueTicket
	}
	if len(keyHeaders) > 0 {
		if err := h.provisionKeyHeaders(ctx, keyHeaders); err != nil {
			return fmt.Errorf("key_header: %w", err)
		}
	}
	if len(origins) == 0 {
		return nil
	}
	cors, err := guard.NewCORS(origins, h.guard.Accept.Windows, carriers.Basic)
	if err != nil {
		return err
	}
	h.guard.CORS = cors
	if !h.ForwardAuth {
		h.cors = cors
	}
	return nil
}

func (h *Handler) provisionKeyHeaders(ctx caddy.Context, written []string) error {
	server, _ := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	var names []string
	for _, name := range written {
		if err := checkKeyHeader(name); err != nil {
			return err
		}
		if server != nil && dropsHeader(server, name) {
			return fmt.Errorf("%s would never arrive, since Caddy drops headers with _ or . in their name; use a name with hyphens, "+
				"or list this one in the server's expected_underscore_headers or expected_dot_headers", name)
		}
		if canonical := http.CanonicalHeaderKey(name); !slices.Contains(names, canonical) {
			names = append(names, canonical)
		}
	}
	h.guard.Carriers.KeyHeaders = names

	loaded, err := ctx.App(appID)
	if err != nil {
		return err
	}
	app := loaded.(*App)
	if h.ForwardAuth {
		app.warn(warning("key_header "+strings.Join(names, " "),
			"under forward_auth the key stays in the other proxy's request, and Gatehouse cannot tell whether that proxy logs it or sends it to the backend",
			"have that proxy remove the header after its auth request, and leave it out of its logs"))
	}
	return redactKeys(ctx, app, names)
}

func dropsHeader(server *caddyhttp.Server, name string) bool {
	dropsUnderscores := strings.Contains(name, "_") && len(server.ExpectedUnderscoreHeaders) == 0
	dropsDots := strings.Contains(name, ".") && len(server.ExpectedDotHeaders) == 0
	return dropsUnderscores || dropsDots
}
