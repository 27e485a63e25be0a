package caddymodule

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse/gatehouse/internal/guard"
	"github.com/gatehouse/gatehouse/internal/signin"
	"github.com/gatehouse/gatehouse/verifiers/password"
)

// provision returns a handler whose app has one application and has not started.
func provision(t testing.TB, handler string) (h *Handler, app *App, secret string) {
	secret, hash := password.Generate()
	var config caddy.Config
	dir := t.TempDir()
	must(t, json.Unmarshal(fmt.Appendf(nil, `{
		"logging": {"logs": {"default": {"level": "error"}}}, "storage": {"module": "file_system", "root": %q},
		"apps": {"gatehouse": {"store": {"module": "bolt", "file": %q}, "applications": [{"client_id": "job", "secret_hashes": [%q], "roles": ["read"]}]}}
	}`, dir, filepath.Join(dir, "store.db"), hash), &config))
	ctx, err := caddy.ProvisionContext(&config)
	must(t, err)
	loaded, err := ctx.LoadModuleByID("http.handlers.gatehouse", json.RawMessage(handler))
	must(t, err)
	running, err := ctx.App(appID)
	must(t, err)
	app = running.(*App)
	t.Cleanup(func() { must(t, app.Cleanup()) })
	return loaded.(*Handler), app, secret
}

func startApp(t testing.TB, app *App) {
	must(t, app.Start())
	must(t, startedHandler{app}.Handle(t.Context(), caddy.Event{}))
}

// newRequest returns a request as Caddy's server hands it on.
func newRequest(ctx context.Context, token string) *http.Request {
	r := httptest.NewRequestWithContext(ctx, http.MethodGet, "/api/v2/incidents/42", nil)
	r.Header.Set("Accept", "*/*")
	r.Header.Set("Authorization", "bearer "+token)
	return caddyhttp.PrepareRequest(r, caddy.NewReplacer(), nil, new(caddyhttp.Server))
}

func TestARequestBeforeTheAppStartsWaitsOrGets503(t *testing.T) {
	h, app, _ := provision(t, `{}`)
	serve := func(ctx context.Context) int {
		w := httptest.NewRecorder()
		if err := h.ServeHTTP(w, newRequest(ctx, "gh1_"+strings.Repeat("a", 43)), nil); err != nil {
			t.Error(err)
		}
		return w.Code
	}
	over, cancel := context.WithCancel(t.Context())
	cancel()
	if status := serve(over); status != http.StatusServiceUnavailable {
		t.Errorf("without the app: %d", status)
	}
	waited := make(chan int)
	go func() { waited <- serve(t.Context()) }()
	startApp(t, app)
	if status := <-waited; status != http.StatusUnauthorized {
		t.Errorf("once it has started: %d", status)
	}
}

// BenchmarkGuard measures all that the handler adds to an HTTP/1.1 request. One request
// is put back as it was each time, which is counted too.
func BenchmarkGuard(b *testing.B) {
	for _, c := range []struct {
		name, handler string
		tokens        int
	}{
		{"one token", `{}`, 1},
		{"10,000 tokens", `{}`, 10_000},
		{"10,000 tokens, a rule and assertions", `{"require": [{"match": {"path": ["/api/*"]}, "roles": ["read"]}], "assertion": "backend", "assertion_bearer": true}`, 10_000},
	} {
		h, app, secret := provision(b, c.handler)
		startApp(b, app)
		headers, done := make([]string, c.tokens), make(chan error)
		for i := range headers {
			go func() {
				g := app.shared.Load()
				grant, err := g.SignIn.ClientCredentials(b.Context(), signin.Request{Address: fmt.Sprint(i)}, signin.Client{IDs: []string{"job"}, Secrets: []string{secret}})
				headers[i] = "bearer " + grant.Token
				if err == nil {
					_, err = g.Checker.Check(b.Context(), grant.Token, g.Now())
				}
				done <- err
			}()
		}
		for range headers {
			must(b, <-done)
		}
		// A real request's header has just been read, so it is not far off in memory.
		headers = strings.Split(strings.Join(headers, ","), ",")
		b.Run(c.name, func(b *testing.B) {
			b.ReportAllocs()
			passed := 0
			w := httptest.NewRecorder()
			r := newRequest(guard.ConnContext(context.Background(), nil), "")
			next := caddyhttp.HandlerFunc(func(http.ResponseWriter, *http.Request) error { passed++; return nil })
			replacer := r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
			unused, accept := *replacer, r.Header["Accept"]
			vars := r.Context().Value(caddyhttp.VarsCtxKey).(map[string]any)
			for i := range b.N {
				delete(vars, passVar)
				clear(r.Header)
				r.Header["Accept"], r.Header["Authorization"], *replacer = accept, headers[i%len(headers):][:1], unused
				_ = h.ServeHTTP(w, r, next) // it returns what next does
			}
			if passed != b.N {
				b.Fatalf("%d of %d passed", passed, b.N)
			}
		})
	}
}
