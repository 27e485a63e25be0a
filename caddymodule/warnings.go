package caddymodule

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/templates"

	"github.com/gatehouse/gatehouse/caddymodule/internal/routing"
	"github.com/gatehouse/gatehouse/verifiers"
)

// ticketHeaderSize fits Active Directory's largest ticket in Base64, with the
// rest of a request's headers.
const ticketHeaderSize = 96_000

// inspectServers returns warnings about the routes and settings of the HTTP app that
// weaken a guard. It also tells each guard whether a `templates` handler follows it. It
// must run after every handler is provisioned, and before any serves a request.
func (app *App) inspectServers(ctx caddy.Context) []verifiers.Finding {
	loaded, _ := ctx.AppIfConfigured("http")
	httpApp, ok := loaded.(*caddyhttp.App)
	if !ok {
		return nil
	}
	for _, b := range app.backstops {
		b.restoreRoutes()
	}
	report := routing.Walk(httpApp, policyOf)
	app.directives = report.Directives
	for _, stop := range report.Stops {
		if _, makesRequests := stop.Handler.(*templates.Templates); makesRequests {
			stop.Guard.(*Handler).guard.Subrequests = true
		}
	}
	findings := slices.Concat(report.Findings, ruleWarnings(report), loggedAssertions(ctx, report.Stops))
	for _, name := range slices.Sorted(maps.Keys(httpApp.Servers)) {
		server := httpApp.Servers[name]
		if len(report.Guards[server]) > 0 {
			findings = append(findings, inspectServer(httpApp, server, report.Guards[server])...)
		}
		if b := app.backstops[server]; b != nil {
			findings = append(findings, b.findings()...)
		}
	}
	return findings
}

func policyOf(handler caddyhttp.MiddlewareHandler) (routing.Policy, bool) {
	h, ok := handler.(*Handler)
	if !ok {
		return routing.Policy{}, false
	}
	roles := len(h.Require) > 0
	open := !roles && slices.ContainsFunc(h.Public, func(set caddy.ModuleMap) bool { return len(set) == 0 })
	return routing.Policy{Answers: h.ForwardAuth, Roles: roles, Open: open}, true
}

func inspectServer(httpApp *caddyhttp.App, server *caddyhttp.Server, guards []caddyhttp.MiddlewareHandler) (findings []verifiers.Finding) {
	subject := serverSubject(server)
	httpPort := uint(cmp.Or(httpApp.HTTPPort, caddyhttp.DefaultHTTPPort))
	for _, listen := range server.Listen {
		address, err := caddy.ParseNetworkAddress(listen)
		if err != nil || address.IsUnixNetwork() || isLoopback(address.Host) {
			continue
		}
		if len(server.TLSConnPolicies) == 0 || address.StartPort == httpPort {
			findings = append(findings, warning("server "+listen, "passwords and tokens will cross the network in plain HTTP", "serve HTTPS, or add `bind 127.0.0.1`"))
		}
	}
	if server.TrustedProxiesStrict == 0 && trustsProxies(server) {
		findings = append(findings, warning(subject, looseProxies, looseProxiesRemedy))
	}
	if server.MaxHeaderBytes < ticketHeaderSize && slices.ContainsFunc(guards, acceptsWindows) {
		findings = append(findings, warning(subject,
			fmt.Sprintf("a user in many groups has a Kerberos ticket too large for %d bytes of headers", server.MaxHeaderBytes),
			"add the global option `servers { max_header_size 128KiB }`"))
	}
	return findings
}

func serverSubject(server *caddyhttp.Server) string {
	return "server " + strings.Join(server.Listen, " ")
}

func acceptsWindows(guard caddyhttp.MiddlewareHandler) bool {
	h, ok := guard.(*Handler)
	return ok && slices.Contains(h.Accept, acceptWindows)
}

func warning(subject, detail, remedy string) verifiers.Finding {
	return verifiers.Finding{Subject: subject, Status: verifiers.Warning, Detail: detail, Remedy: remedy}
}

func isLoopback(host string) bool {
	ip, _ := netip.ParseAddr(host)
	return host == "localhost" || ip.IsLoopback()
}
