package caddymodule

import (
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy/fastcgi"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/rewrite"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/templates"
	"go.uber.org/zap/zapcore"

	"github.com/gatehouse/gatehouse/caddymodule/internal/routing"
	"github.com/gatehouse/gatehouse/internal/guard"
	"github.com/gatehouse/gatehouse/verifiers"
)

// loggedAssertions names what would log the assertion's header in spite of
// redactingCore, once for each audience and cause.
func loggedAssertions(ctx caddy.Context, stops []routing.Stop) (findings []verifiers.Finding) {
	reported := map[[2]string]bool{}
	for _, stop := range stops {
		h, ok := stop.Guard.(*Handler)
		if !ok || h.Assertion == "" || h.AssertionBearer {
			continue
		}
		for _, cause := range logCauses(ctx, stop) {
			if key := [2]string{h.Assertion, cause}; !reported[key] {
				reported[key] = true
				findings = append(findings, warning("assertion "+h.Assertion, "can be written to the log at "+stop.Route+", since "+cause,
					"write `assertion "+h.Assertion+" bearer`, and have the backend read Authorization, which Caddy redacts"))
			}
		}
	}
	return findings
}

func logCauses(ctx caddy.Context, stop routing.Stop) (causes []string) {
	add := func(applies bool, cause string) {
		if applies {
			causes = append(causes, cause)
		}
	}
	const copied = "it is copied into another header"
	switch h := stop.Handler.(type) {
	case *reverseproxy.Handler:
		add(stop.Early, "this proxy logs a reply that breaks off, and a guard in a named route or inside `intercept` is set up too late to filter that")
		add(stop.Loops, "the upstream is a server of this Caddy, which logs the headers that it gets")
		add(h.Headers != nil && copiesAssertion(h.Headers.Request), copied)
		if transport, ok := h.Transport.(*fastcgi.Transport); ok {
			add(stop.Early && transport.CaptureStderr, "`capture_stderr` logs FastCGI's environment")
			add(stop.Early && logsDebug(ctx, transport), "FastCGI logs its environment at debug level")
		}
	case *rewrite.Rewrite:
		add(stop.Early && logsDebug(ctx, h), "a rewrite logs its request at debug level")
	case *templates.Templates:
		add(true, "a template's httpInclude is logged with the headers of its page")
	case *headers.Handler:
		add(copiesAssertion(h.Request), copied)
	}
	return causes
}

func logsDebug(ctx caddy.Context, module caddy.Module) bool {
	return ctx.Logger(module).Check(zapcore.DebugLevel, "") != nil
}

func copiesAssertion(ops *headers.HeaderOps) bool {
	if ops == nil {
		return false
	}
	safe := []string{"Authorization", "Proxy-Authorization", "Cookie", guard.AssertionHeader}
	for _, header := range []http.Header{ops.Set, ops.Add} {
		for name, values := range header {
			if !slices.Contains(safe, http.CanonicalHeaderKey(name)) && slices.ContainsFunc(values, readsAssertion) {
				return true
			}
		}
	}
	return false
}

func readsAssertion(value string) bool {
	return strings.Contains(strings.ToLower(value), strings.ToLower("{http.request.header."+guard.AssertionHeader+"}"))
}
