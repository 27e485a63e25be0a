package caddymodule

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse/gatehouse/caddymodule/internal/routing"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/explain"
	"github.com/gatehouse/gatehouse/internal/guard"
)

func init() {
	caddy.RegisterModule(expectationJudge{})
}

// Expectation is a test of the config. A config with a false one does not load.
type Expectation struct {
	// "allow" if the request must be let through, or "deny" if it must not.
	Result string `json:"result"`

	// The request's method, and its path as a client sends it to the handler's site.
	Method string `json:"method"`
	Path   string `json:"path"`

	// If set, the request has no credentials.
	Anonymous bool `json:"anonymous,omitempty"`

	// Otherwise it is from an authenticated caller with just these roles.
	Roles []string `json:"roles,omitempty"`

	// Where it is written, such as Caddyfile:12. It is repeated in the error.
	Source string `json:"source,omitempty"`
}

const expectUsage = "expect allow|deny <method> <path> anonymous | as [<role>...]"

func (h *Handler) expectSetting(d *caddyfile.Dispenser) setting {
	return line(expectUsage, 4, math.MaxInt, func(args []string) error {
		caller, roles := args[3], args[4:]
		if caller != "anonymous" && caller != "as" {
			return errUsage
		}
		expectation := Expectation{
			Result: args[0], Method: args[1], Path: args[2], Anonymous: caller == "anonymous", Roles: roles,
			Source: fmt.Sprintf("%s:%d", d.File(), d.Line()),
		}
		h.Expect = append(h.Expect, expectation)
		_, _, err := expectation.parse()
		return err
	})
}

func (e Expectation) parse() (request explain.Request, roles []string, err error) {
	switch {
	case e.Result != "allow" && e.Result != "deny":
		return request, nil, fmt.Errorf("cannot expect %q; write `%s`", e.Result, expectUsage)
	case e.Anonymous && len(e.Roles) > 0:
		return request, nil, errors.New("an anonymous caller has no roles; write `anonymous` alone, or `as <role>...`")
	case !strings.HasPrefix(e.Path, "/") || strings.ContainsAny(e.Path, "*{"):
		return request, nil, fmt.Errorf("expect takes the path of one request, such as /api/items/7, and %q is none", e.Path)
	}
	request, err = explain.ParseRequest(e.Method, e.Path, nil, "")
	if err != nil {
		return request, nil, err
	}
	roles, err = accounts.CleanRoles(e.Roles)
	return request, roles, err
}

func (e Expectation) String() string {
	caller := append([]string{"as"}, e.Roles...)
	if e.Anonymous {
		caller = []string{"anonymous"}
	}
	return strings.Join(append([]string{"expect", e.Result, e.Method, e.Path}, caller...), " ")
}

// judge returns an error with the explanation if the expectation is false at a target.
func (e Expectation) judge(app *App, at target) error {
	request, roles, err := e.parse()
	if err != nil {
		return err
	}
	trace := explain.Tracer(func(request explain.Request, run *guard.DryRun) (explain.Result, error) {
		return at.trace(app, request, run), nil
	})
	var result explain.Result
	if e.Anonymous {
		result, err = trace.Anonymous(request)
	} else {
		result, err = trace.WithRoles(request, roles)
	}
	// A request that nothing serves proves nothing either way: its path is probably mistyped.
	holds := result.Passes() == (e.Result == "allow") && !result.Unrouted
	if err != nil || holds {
		return err
	}
	text := strings.TrimPrefix(fmt.Sprintf("%s: `%s` is false.", e.Source, e), ": ")
	for _, line := range result.Lines() {
		text += " " + line[0] + " " + strings.TrimSuffix(line[1], ".") + "."
	}
	return errors.New(text)
}

// Expectations must be judged once all of a server's handlers are provisioned, and before it
// starts, so that `caddy validate` fails too. Caddy has no hook there. But it provisions a
// server's named routes last, so a handler with expectations adds one that judges them.
const judgeRoute = "gatehouse expect"

func (h *Handler) scheduleExpectations(app *App, server *caddyhttp.Server) error {
	if len(h.Expect) == 0 {
		return nil
	}
	inErrorRoute := server.Errors != nil && beingProvisioned(server.Errors.Routes)
	if !beingProvisioned(app.ownRoutes(server)) && !inErrorRoute {
		return errors.New("expect cannot stand in a named route, which Caddy sets up last; make that route a snippet and `import` it")
	}
	if server.NamedRoutes == nil {
		server.NamedRoutes = map[string]*caddyhttp.Route{}
	}
	server.NamedRoutes[judgeRoute] = &caddyhttp.Route{HandlersRaw: []json.RawMessage{[]byte(`{"handler": "gatehouse_expect"}`)}}
	return nil
}

// expectationJudge is set up by Gatehouse itself, to test the `expect` lines of a server. It has
// no use in a config.
type expectationJudge struct{ caddyhttp.VarsMiddleware }

// CaddyModule returns the Caddy module information.
func (expectationJudge) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.gatehouse_expect", New: func() caddy.Module { return new(expectationJudge) }}
}

// Provision implements caddy.Provisioner.
func (*expectationJudge) Provision(ctx caddy.Context) error {
	server := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	loaded, err := ctx.App(appID)
	if err != nil {
		return err
	}
	app := loaded.(*App)
	delete(server.NamedRoutes, judgeRoute)
	// Caddy takes the named routes in any order. It loads nothing twice when it comes to these.
	for name, route := range server.NamedRoutes {
		if err := route.Provision(ctx, app.httpApp().Metrics); err != nil {
			return fmt.Errorf("named route %s: %w", name, err)
		}
	}
	if b := app.backstops[server]; b != nil {
		b.restoreRoutes()
	}
	var failures []error
	for _, directive := range routing.Directives(server, policyOf) {
		for _, expectation := range directive.Handler.(*Handler).Expect {
			for _, at := range targetsOf(directive, app.httpApp()) {
				if err := expectation.judge(app, at); err != nil {
					failures = append(failures, err)
					break
				}
			}
		}
	}
	return errors.Join(failures...)
}
