package caddymodule

import (
	"fmt"
	"runtime"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"
)

// Caddy merges neighbouring routes that have no matcher. If that leaves a named route
// with a single route, Caddy keeps only its first handler, and would silently drop the guard.

// keepApart returns the directive's route in a form that Caddy merges with no other.
func keepApart(helper httpcaddyfile.Helper, route caddyhttp.Route) (values []httpcaddyfile.ConfigValue) {
	const seenKey = "gatehouse"
	if helper.BlockState[seenKey] != nil {
		// An empty route separates two of ours, whose matchers would be equal.
		values = append(values, httpcaddyfile.ConfigValue{Class: "route", Value: caddyhttp.Route{}})
	}
	helper.BlockState[seenKey] = true
	// Caddy merges routes whose matchers are deeply equal. An empty list differs from their nil.
	route.MatcherSetsRaw = caddyhttp.RawMatcherSets{}
	return append(values, httpcaddyfile.ConfigValue{Class: "route", Value: route})
}

// inNamedRoute reports whether the directive may be in a named route. Elsewhere merging
// is harmless, and saves each request a route. To be safe, it returns false only if both
// the call stack and Caddy's options say so.
//
// It also warns of a guard inside a route or handle block of a named route. Caddy can drop
// that whole block, which the directive cannot prevent and which leaves no trace in the
// JSON. Only the call stack shows where the directive stands.
func inNamedRoute(helper httpcaddyfile.Helper) bool {
	var callers [128]uintptr
	depth := runtime.Callers(0, callers[:])
	frames := runtime.CallersFrames(callers[:depth])
	enclosingBlocks := 0
	for frame, more := frames.Next(); more; frame, more = frames.Next() {
		switch {
		case strings.HasSuffix(frame.Function, "httpcaddyfile.parseSegmentAsConfig"):
			enclosingBlocks++
		case strings.HasSuffix(frame.Function, ".extractNamedRoutes"):
			if enclosingBlocks > 1 {
				caddy.Log().Named(appID).Warn("this guard is inside a `route` or `handle` of a named route, and Caddy may drop that whole block; "+
					"write `gatehouse` directly in the named route, or make it a snippet and `import` it",
					zap.String("at", fmt.Sprint(helper.File(), ":", helper.Line())))
			}
			return true
		}
	}
	return helper.Option("named_routes") == nil // Caddy sets this once it has read them all
}
