package caddymodule

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/gatehouse/gatehouse/internal/admin"
	"github.com/gatehouse/gatehouse/internal/gateway"
)

func init() {
	caddy.RegisterModule(adminAPI{})
}

// adminAPI serves /gatehouse/ on Caddy's admin endpoint.
type adminAPI struct{}

// CaddyModule returns the Caddy module information.
func (adminAPI) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "admin.api.gatehouse", New: func() caddy.Module { return adminAPI{} }}
}

// Routes implements caddy.AdminRouter.
func (adminAPI) Routes() []caddy.AdminRoute {
	handler := admin.NewHandler(runningGateway)
	return []caddy.AdminRoute{{Pattern: "/gatehouse/", Handler: caddy.AdminHandlerFunc(func(w http.ResponseWriter, r *http.Request) error {
		handler.ServeHTTP(w, r)
		return nil
	})}}
}

// runningGateway looks up the running config's gateway at each call. The admin endpoint
// listens before any app starts, and stays in service if its own config fails to load.
func runningGateway(ctx context.Context) (*gateway.Gateway, error) {
	ctx, cancel := context.WithTimeout(ctx, startWait)
	defer cancel()
	for caddy.ActiveContext().Context == nil && ctx.Err() == nil {
		time.Sleep(10 * time.Millisecond)
	}
	app, err := caddy.ActiveContext().AppIfConfigured(appID)
	if err != nil {
		return nil, errors.New("the running config does not use Gatehouse; add the gatehouse directive to a site and reload")
	}
	return app.(*App).gateway(ctx)
}

// Interface guard
var _ caddy.AdminRouter = adminAPI{}
