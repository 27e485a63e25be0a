package caddymodule

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/gatehouse/gatehouse/internal/guard"
)

// This file tells the backend, Caddy's placeholders and its access log who the caller is.

const identityHeadersOff = "off"

// withheldHeaders reads identity_headers.
func (h *Handler) withheldHeaders() (withheld guard.WithheldHeaders, err error) {
	if len(h.IdentityHeaders) == 0 {
		return withheld, nil
	}
	if slices.Contains(h.IdentityHeaders, identityHeadersOff) && len(h.IdentityHeaders) > 1 {
		return withheld, errors.New("identity_headers is either off, or a list of headers")
	}
	for _, word := range h.IdentityHeaders {
		if word != identityHeadersOff && !slices.Contains(guard.OptionalHeaders[:], word) {
			return withheld, fmt.Errorf("there is no identity header %q; write off, or some of %s", word, strings.Join(guard.OptionalHeaders[:], ", "))
		}
	}
	for i, word := range guard.OptionalHeaders {
		withheld[i] = !slices.Contains(h.IdentityHeaders, word)
	}
	return withheld, nil
}

// passVar is the request's variable for its pass, which inner guards and error routes read.
const passVar = "gatehouse.pass"

func varsOf(r *http.Request) map[string]any {
	return r.Context().Value(caddyhttp.VarsCtxKey).(map[string]any)
}

// keepPass has the placeholders describe the caller of the innermost guard that knows one.
func keepPass(r *http.Request, pass *guard.Pass) {
	vars := varsOf(r)
	earlier, _ := vars[passVar].(*guard.Pass)
	if pass.Supersedes(earlier) {
		vars[passVar] = pass
	}
	if earlier != nil {
		return // the placeholders are set up already
	}
	replacerOf(r).Map(func(key string) (any, bool) {
		name, isCallers := strings.CutPrefix(key, "http.auth.user.")
		pass, hasPass := vars[passVar].(*guard.Pass)
		if !isCallers || !hasPass {
			return nil, false
		}
		return pass.Placeholder(name)
	})
}

// accessLogFields are the names of the fields that the access log gets, by their placeholders.
var accessLogFields = [...]struct{ field, placeholder string }{
	{"auth_method", "method"}, {"token_id", "token_id"}, {"key_name", "key_name"},
}

// logCredential lets a request in the access log be traced to its token or API key.
func logCredential(r *http.Request, pass *guard.Pass) {
	extra, ok := r.Context().Value(caddyhttp.ExtraLogFieldsCtxKey).(*caddyhttp.ExtraLogFields)
	if !ok {
		return
	}
	for _, one := range accessLogFields {
		if value, _ := pass.Placeholder(one.placeholder); value != "" {
			extra.Set(zap.String(one.field, value))
		}
	}
}
