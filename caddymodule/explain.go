package caddymodule

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse/gatehouse/caddymodule/internal/routing"
	"github.com/gatehouse/gatehouse/internal/explain"
	"github.com/gatehouse/gatehouse/internal/guard"
	"github.com/gatehouse/gatehouse/internal/guard/reading"
)

// A trial is the dry run of one request through one server.
type trial struct {
	app    *App
	run    *guard.DryRun
	w      http.ResponseWriter
	result explain.Result
	// answered is set once a guard has the last word on the request.
	answered bool
}

// trace is the app's explain.Tracer.
func (app *App) trace(request explain.Request, run *guard.DryRun) (explain.Result, error) {
	target, err := app.targetOf(request.URL)
	if err != nil {
		return explain.Result{}, err
	}
	return target.trace(app, request, run), nil
}

func (target target) trace(app *App, request explain.Request, run *guard.DryRun) explain.Result {
	t := &trial{app: app, run: run, w: httptest.NewRecorder()}
	t.result = explain.Result{Status: http.StatusOK, Guards: []string{}, Rules: []string{}}
	r := target.newRequest(request, t.w)
	run.AddCredential(r)
	if target.note != "" {
		t.result.Notes = append(t.result.Notes, target.note)
	}
	if asked := target.asked; asked != nil {
		setVariables(target.server, t.w, r)
		t.result.Route = asked.Route
		t.atHandler(asked.Handler, asked.Route, r)
		return t.result
	}
	trail := routing.Follow(target.server, t.w, r, t.atHandler)
	t.result.Route, t.result.Upstreams, t.result.Uncertain = trail.Route, trail.Upstreams, trail.Doubts
	if !t.answered {
		t.describeEnd(trail, app.backstops[target.server])
	}
	return t.result
}

// setVariables runs the handlers that stand before a site's first guard, since its rules may
// read what `map` and `vars` have set. A rewrite there would change only the auth request, so
// it is undone.
func setVariables(server *caddyhttp.Server, w http.ResponseWriter, r *http.Request) {
	method, requestURI, original := r.Method, r.RequestURI, *r.URL
	routing.Follow(server, w, r, func(handler caddyhttp.MiddlewareHandler, _ string, _ *http.Request) (isGuard, goesOn bool) {
		_, isGuard = handler.(*Handler)
		return isGuard, false
	})
	r.Method, r.RequestURI, *r.URL = method, requestURI, original
}

// newRequest returns the request as the server would hand it to its routes.
func (target target) newRequest(request explain.Request, w http.ResponseWriter) *http.Request {
	u := url.URL{Path: request.URL.Path, RawPath: request.URL.RawPath, RawQuery: request.URL.RawQuery}
	r := &http.Request{
		Method: request.Method, URL: &u, RequestURI: u.RequestURI(), Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
		Host: cmp.Or(request.Header.Get("Host"), target.host), Header: request.Header.Clone(), Body: http.NoBody,
		RemoteAddr: netip.AddrPortFrom(request.Address(), 49152).String(),
	}
	r.Header.Del("Host")
	if target.https {
		r.TLS = &tls.ConnectionState{Version: tls.VersionTLS13, HandshakeComplete: true, ServerName: (&url.URL{Host: r.Host}).Hostname()}
	}
	ctx := context.WithValue(context.Background(), http.LocalAddrContextKey, net.Addr(&net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: target.port}))
	return caddyhttp.PrepareRequest(r.WithContext(ctx), caddy.NewReplacer(), w, target.server)
}

// atHandler is a routing.GuardFunc. It takes the steps of Handler.ServeHTTP, and serves nothing.
func (t *trial) atHandler(handler caddyhttp.MiddlewareHandler, route string, r *http.Request) (isGuard, goesOn bool) {
	h, isGuard := handler.(*Handler)
	if !isGuard {
		return false, false
	}
	t.result.Guarded, t.result.Guards = true, append(t.result.Guards, route)
	origin := originOf(r, varsOf(r))
	if h.cors != nil && h.cors.Wrap(t.w, r) == nil {
		t.answer(http.StatusNoContent, "Gatehouse answers a CORS preflight itself.")
		return true, false
	}
	if !h.isAuthRequest(r) && h.endpoints.Answers(r.URL.Path, origin.URL.Path) {
		t.answer(http.StatusOK, "This is one of Gatehouse's own endpoints. It answers by itself, and no rule applies.")
		return true, false
	}
	if h.ForwardAuth && !reading.NamesTargetAndMethod(r) {
		r.Header.Set("X-Forwarded-Uri", cmp.Or(r.Header.Get("X-Forwarded-Uri"), r.RequestURI))
		r.Header.Set("X-Forwarded-Method", r.Method)
		r.Header.Set("X-Forwarded-Host", cmp.Or(r.Header.Get("X-Forwarded-Host"), r.Host))
	}
	outcome := h.guard.Try(t.run, t.w, r, origin)
	keepPass(r, outcome.Pass)
	t.addRules(h, outcome.Rules)
	switch {
	case outcome.Status != http.StatusOK:
		t.answer(outcome.Status, outcome.Refusal)
	case h.ForwardAuth:
		t.answer(http.StatusOK, admission(outcome)+" Gatehouse tells the proxy to let it through.")
	default:
		t.result.Reason = admission(outcome)
	}
	return true, !t.answered
}

func (t *trial) answer(status int, reason string) {
	t.result.Status, t.result.Reason, t.answered = status, reason, true
}

func admission(outcome guard.Outcome) string {
	switch {
	case outcome.Public:
		return "The request is public."
	case slices.ContainsFunc(outcome.Rules, func(rule guard.AppliedRule) bool { return len(rule.Roles) > 0 }):
		return "The caller has the roles that the rules require."
	}
	return "The caller is authenticated, and no rule requires a role."
}

func (t *trial) addRules(h *Handler, rules []guard.AppliedRule) {
	for _, rule := range rules {
		t.result.Rules = append(t.result.Rules, rule.Text)
		if rule.Unmet {
			t.result.Unmet = append(t.result.Unmet, rule.Text)
		}
		if others := t.app.sharingCounts(h, rule.Rule); len(others) > 0 {
			t.result.Notes = append(t.result.Notes, fmt.Sprintf(
				"`%s` shares its count with the same line at %s. To count apart, give each directive its own `url`, or add a `host` to the rule's matcher.",
				rule.Text, strings.Join(others, ", and at ")))
		}
	}
}

// sharingCounts returns the routes of the other directives that count against the same limit.
func (app *App) sharingCounts(h *Handler, limit *guard.Rule) (routes []string) {
	if limit.CountKey() == "" {
		return nil
	}
	for _, directive := range app.directives {
		other := directive.Handler.(*Handler)
		shares := slices.ContainsFunc(other.rules, func(rule writtenRule) bool { return rule.CountKey() == limit.CountKey() })
		if other != h && shares {
			routes = append(routes, directive.Route)
		}
	}
	return routes
}

// describeEnd says what becomes of a request that no guard has answered.
func (t *trial) describeEnd(trail routing.Trail, backstop *backstop) {
	result := &t.result
	var end string
	switch {
	case trail.Handler == "reverse_proxy":
		end = "It goes to the backend " + strings.Join(trail.Upstreams, " ") + "."
	case trail.Handler == "abort":
		result.Status, end = trail.Status, "Caddy closes the connection."
	case trail.Status >= http.StatusMultipleChoices:
		result.Status, end = trail.Status, fmt.Sprintf("Caddy's `%s` answers it with %d.", trail.Handler, trail.Status)
	case trail.Handler != "":
		end = "Caddy's `" + trail.Handler + "` answers it."
	case !result.Guarded && backstop != nil && backstop.installed:
		result.Status, result.Unrouted, end = http.StatusNotFound, true, "No route serves it."
	default:
		result.Unrouted, end = !result.Guarded, "No route serves it, so Caddy answers with an empty 200."
	}
	switch {
	case result.Guarded:
		result.Reason += " " + end
	case trail.Handler == "reverse_proxy":
		result.Reason = "No guard stands before the backend, so anybody gets through. " + end
	default:
		result.Reason = "No guard sees this request. " + end
	}
}
