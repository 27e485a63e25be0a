package caddymodule

import (
	"bytes"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/gatehouse/gatehouse/internal/guard"
)

// Caddy writes a request's headers and URL to its logs, and redacts only Authorization and
// cookies. This file puts a redactingCore around each log of a config that has secrets
// elsewhere: in key headers, tickets or the header form of `assertion`.
//
// It is the one file that reaches into Caddy, which has no API for this. It uses two private
// fields: the context's config, and each log's core.

// Provision implements caddy.Provisioner. A server logs a copy of each request that it made
// before any handler ran, through loggers that it got before any handler was provisioned. Only
// the admin API's modules are provisioned early enough to stand between.
func (adminAPI) Provision(ctx caddy.Context) error {
	config := configOf(ctx)
	if config == nil {
		return nil
	}
	// The routes are not parsed yet. A false match costs only a little time for each log line.
	routes := bytes.ToLower(config.AppsRaw["http"])
	if bytes.Contains(routes, []byte(`"key_headers"`)) || bytes.Contains(routes, []byte(`"`+acceptTicket+`"`)) {
		redactHeaders(ctx) // the handlers name their headers later
	}
	return nil
}

// redactAssertions is in time for the handlers that follow ours. No earlier one sees an assertion.
func redactAssertions(ctx caddy.Context) {
	if !redactHeaders(ctx, guard.AssertionHeader) {
		ctx.Logger().Warn("cannot keep assertions out of this Caddy's logs; write `assertion <audience> bearer`")
	}
}

// redactKeys keeps key headers out of the logs, or returns an error that says how the config must.
func redactKeys(ctx caddy.Context, app *App, names []string) error {
	if !redactHeaders(ctx, names...) {
		app.warn(warning("key_header", "cannot tell whether this Caddy's logs get the keys", "add "+logFilter(names)+" to every log"))
		return nil
	}
	if admin := configOf(ctx).Admin; admin != nil && admin.Disabled {
		return checkLogFilters(ctx, names)
	}
	return nil
}

// redactHeaders puts a redactingCore around each log that has none, and adds headers to its
// secrets. A logger that was made before that core goes round it. It reports whether the
// logs are within reach.
func redactHeaders(ctx caddy.Context, names ...string) bool {
	logs := logsOf(ctx)
	for _, log := range logs {
		core := coreOf(log)
		if core == nil {
			return false
		}
		redacting, ok := (*core).(redactingCore)
		if !ok {
			redacting = redactingCore{Core: *core, secrets: new(secrets)}
			*core = redacting
		}
		redacting.secrets.add(names)
	}
	return len(logs) > 0
}

// checkLogFilters returns an error unless each log that can get a request filters the headers out.
func checkLogFilters(ctx caddy.Context, names []string) error {
	logs := logsOf(ctx)
	for _, logName := range slices.Sorted(maps.Keys(logs)) {
		core := coreOf(logs[logName])
		if core == nil || !getsRequests(logs[logName]) {
			continue
		}
		if !slices.ContainsFunc(names, func(name string) bool { return writesHeader(*core, name) }) {
			continue
		}
		where := "the `log` block of each site, and to each one in the global options"
		if logName == caddy.DefaultLoggerName {
			where = "`log default { … }` in the global options"
		}
		return fmt.Errorf("the log %q would get the keys, which Gatehouse cannot redact under `admin off`; turn the admin API on, or add %s to %s",
			logName, logFilter(names), where)
	}
	return nil
}

func logFilter(names []string) string {
	var filters []string
	for _, name := range names {
		filters = append(filters, "request>headers>"+name+" delete")
	}
	return "`format filter { " + strings.Join(filters, "; ") + " }`, with each filter and the last brace on a line of its own,"
}

// getsRequests errs towards yes.
func getsRequests(log *caddy.CustomLog) bool {
	if len(log.Include) > 0 {
		return slices.ContainsFunc(log.Include, func(logger string) bool { return strings.HasPrefix(logger, "http") })
	}
	return !slices.Contains(log.Exclude, "http") && !slices.Contains(log.Exclude, "*")
}

// writesHeader has a log encode a made-up request, and reports whether it read the header's
// value. Nothing is written.
func writesHeader(core zapcore.Core, name string) (read bool) {
	if redacting, ok := core.(redactingCore); ok {
		core = redacting.Core
	}
	value := zapcore.ArrayMarshalerFunc(func(zapcore.ArrayEncoder) error {
		read = true
		return nil
	})
	core.With([]zapcore.Field{zap.Dict("request", zap.Dict("headers", zap.Array(name, value)))})
	return read
}

func configOf(ctx caddy.Context) *caddy.Config {
	if config := unexported[*caddy.Config](&ctx, "cfg"); config != nil {
		return *config
	}
	return nil
}

func logsOf(ctx caddy.Context) map[string]*caddy.CustomLog {
	if config := configOf(ctx); config != nil && config.Logging != nil {
		return config.Logging.Logs
	}
	return nil
}

func coreOf(log *caddy.CustomLog) *zapcore.Core {
	if core := unexported[zapcore.Core](&log.BaseLog, "core"); core != nil && *core != nil {
		return core
	}
	return nil
}

// unexported returns the address of a struct's field, or nil if it has none of
// that name and type.
func unexported[Field, Struct any](s *Struct, name string) *Field {
	field := reflect.ValueOf(s).Elem().FieldByName(name)
	if !field.IsValid() || field.Type() != reflect.TypeFor[Field]() {
		return nil
	}
	return (*Field)(field.Addr().UnsafePointer())
}

// Interface guard
var _ caddy.Provisioner = adminAPI{}
