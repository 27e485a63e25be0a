package caddymodule

import (
	"slices"
	"strings"
	"sync/atomic"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap/zapcore"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/guard"
)

// redacted is the word that Caddy logs for Authorization.
const redacted = "REDACTED"

// secrets has the names of the headers that a log must not get. Handlers add to it one at a
// time, while other goroutines may be logging.
type secrets struct{ names atomic.Pointer[[]string] }

func (s *secrets) list() []string {
	if names := s.names.Load(); names != nil {
		return *names
	}
	return nil
}

func (s *secrets) add(headers []string) {
	names := slices.Clone(s.list())
	for _, header := range headers {
		if !slices.Contains(names, header) {
			asFastCGI := "HTTP_" + strings.ToUpper(strings.ReplaceAll(header, "-", "_"))
			names = append(names, header, asFastCGI)
		}
	}
	s.names.Store(&names)
}

func (s *secrets) isSecret(name string) bool { return slices.Contains(s.list(), name) }

// areIn reports whether a request has anything to redact.
func (s *secrets) areIn(request caddyhttp.LoggableHTTPRequest) bool {
	for name, values := range request.Header {
		if s.isSecret(name) || slices.ContainsFunc(values, access.HoldsSecret) {
			return true
		}
	}
	return access.HoldsSecret(request.RequestURI)
}

// A redactingCore is a log without the secret headers, and without any text that has the form
// of a token or a ticket. It changes no request.
type redactingCore struct {
	zapcore.Core
	secrets *secrets
}

func (c redactingCore) With(fields []zapcore.Field) zapcore.Core {
	c.Core = c.Core.With(c.redact(fields))
	return c
}

// Check leaves levels and sampling to the log, and has the entry come back to Write.
func (c redactingCore) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if c.Core.Check(entry, nil) == nil {
		return checked
	}
	return checked.AddCore(entry, c)
}

func (c redactingCore) Write(entry zapcore.Entry, fields []zapcore.Field) error {
	entry.Message = access.Redact(entry.Message, redacted)
	return c.Core.Write(entry, c.redact(fields))
}

// redact returns a copy, since other logs get the same fields.
func (c redactingCore) redact(fields []zapcore.Field) []zapcore.Field {
	fields = slices.Clone(fields)
	for i := range fields {
		field := &fields[i]
		field.String = access.Redact(field.String, redacted)
		// A harmless request stays as it is, so that lazyEncoder knows it.
		if request, ok := field.Interface.(caddyhttp.LoggableHTTPRequest); ok && !c.secrets.areIn(request) {
			continue
		}
		if object, ok := field.Interface.(zapcore.ObjectMarshaler); ok && field.Type == zapcore.ObjectMarshalerType {
			field.Interface = redactedObject{object, c.secrets}
		}
	}
	return fields
}

type redactedObject struct {
	object  zapcore.ObjectMarshaler
	secrets *secrets
}

func (o redactedObject) MarshalLogObject(encoder zapcore.ObjectEncoder) error {
	return o.object.MarshalLogObject(redactingEncoder{encoder, o.secrets})
}

// A redactingEncoder gets a URL or a FastCGI variable as a string, and a header as an array.
type redactingEncoder struct {
	zapcore.ObjectEncoder
	secrets *secrets
}

func (e redactingEncoder) AddObject(key string, object zapcore.ObjectMarshaler) error {
	return e.ObjectEncoder.AddObject(key, redactedObject{object, e.secrets})
}

func (e redactingEncoder) AddString(key, value string) {
	if e.secrets.isSecret(key) {
		value = redacted
	}
	e.ObjectEncoder.AddString(key, access.Redact(value, redacted))
}

func (e redactingEncoder) AddArray(key string, array zapcore.ArrayMarshaler) error {
	if key == guard.AssertionHeader {
		return nil // the gateway added it, so its presence says nothing about the client
	}
	if e.secrets.isSecret(key) {
		return e.ObjectEncoder.AddArray(key, caddyhttp.LoggableStringArray{redacted})
	}
	if values, ok := array.(caddyhttp.LoggableStringArray); ok && slices.ContainsFunc(values, access.HoldsSecret) {
		values = slices.Clone(values)
		for i, value := range values {
			values[i] = access.Redact(value, redacted)
		}
		array = values
	}
	return e.ObjectEncoder.AddArray(key, array)
}
