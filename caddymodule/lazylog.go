package caddymodule

import (
	"context"
	"net/http"
	"os"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"
	"go.uber.org/zap/buffer"
	"go.uber.org/zap/zapcore"
	"golang.org/x/term"
)

func init() {
	caddy.RegisterModule(new(lazyEncoder))
}

// A lazyEncoder is the log format gatehouse_lazy. It writes the lines of Caddy's default
// format, but encodes a logger's request only for a line that is written. reverse_proxy
// makes a logger for every request, and hardly ever writes to it.
//
// The fields that it holds back are copies, so the request may change or end meanwhile.
type lazyEncoder struct {
	// base is shared with other encoders and must not be changed, unless owned is set.
	base  zapcore.Encoder
	owned bool
	// held has room for the proxy's upstream, duration and request.
	held  [3]zapcore.Field
	count int
}

// CaddyModule returns the Caddy module information.
func (*lazyEncoder) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "caddy.logging.encoders.gatehouse_lazy", New: func() caddy.Module {
		return &lazyEncoder{base: zapcore.NewJSONEncoder(zap.NewProductionEncoderConfig())}
	}}
}

// UnmarshalCaddyfile reads `format gatehouse_lazy`.
func (*lazyEncoder) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	if d.NextArg() || d.NextBlock(0) {
		return d.Err("gatehouse_lazy has no settings; for another layout of lines, write `format json` or `format console` in its place")
	}
	return nil
}

// ConfigureDefaultFormat changes to text on a terminal, as Caddy does.
func (e *lazyEncoder) ConfigureDefaultFormat(writer caddy.WriterOpener) error {
	if !caddy.IsWriterStandardStream(writer) || !term.IsTerminal(int(os.Stderr.Fd())) {
		return nil
	}
	config := zap.NewProductionEncoderConfig()
	config.EncodeTime = func(t time.Time, to zapcore.PrimitiveArrayEncoder) {
		to.AppendString(t.UTC().Format("2006/01/02 15:04:05.000"))
	}
	if os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "xterm-mono" {
		config.EncodeLevel = zapcore.CapitalColorLevelEncoder
	}
	e.base = zapcore.NewConsoleEncoder(config)
	return nil
}

func (e *lazyEncoder) Clone() zapcore.Encoder {
	clone := *e
	if e.owned {
		clone.base = e.base.Clone()
	}
	return &clone
}

// EncodeEntry leaves the encoder as it is, since goroutines share it.
func (e *lazyEncoder) EncodeEntry(entry zapcore.Entry, fields []zapcore.Field) (*buffer.Buffer, error) {
	if e.count == 0 {
		return e.base.EncodeEntry(entry, fields)
	}
	clone := *e
	return clone.own().EncodeEntry(entry, fields)
}

// own makes base this encoder's own copy, adds the held fields to it, and returns it.
func (e *lazyEncoder) own() zapcore.Encoder {
	if !e.owned {
		base := e.base.Clone()
		for _, field := range e.held[:e.count] {
			field.AddTo(base)
		}
		*e = lazyEncoder{base: base, owned: true}
	}
	return e.base
}

// hold keeps a field for later if there is room, and otherwise encodes it now.
func (e *lazyEncoder) hold(field zapcore.Field) {
	if e.owned || e.count == len(e.held) {
		field.AddTo(e.own())
		return
	}
	e.held[e.count] = field
	e.count++
}

func (e *lazyEncoder) AddString(k, v string)                 { e.hold(zap.String(k, v)) }
func (e *lazyEncoder) AddDuration(k string, v time.Duration) { e.hold(zap.Duration(k, v)) }

func (e *lazyEncoder) AddObject(k string, v zapcore.ObjectMarshaler) error {
	request, ok := v.(caddyhttp.LoggableHTTPRequest)
	if !ok || e.owned {
		return e.own().AddObject(k, v)
	}
	e.hold(zap.Object(k, copyRequest(request)))
	return nil
}

// A heldRequest has a request's headers as a list, which is cheaper to make than a map.
type heldRequest struct {
	request     http.Request
	credentials bool
	clientIP    any // as Caddy's variables have it
	headers     []heldHeader
}

type heldHeader struct {
	name, value string
	valueless   bool
}

func copyRequest(r caddyhttp.LoggableHTTPRequest) *heldRequest {
	held := &heldRequest{
		request:     *r.Request,
		credentials: r.ShouldLogCredentials,
		clientIP:    caddyhttp.GetVar(r.Context(), caddyhttp.ClientIPVarKey),
		headers:     make([]heldHeader, 0, len(r.Header)),
	}
	for name, values := range r.Header {
		if len(values) == 0 {
			held.headers = append(held.headers, heldHeader{name: name, valueless: true})
		}
		for _, value := range values {
			held.headers = append(held.headers, heldHeader{name: name, value: value})
		}
	}
	return held
}

func (h *heldRequest) MarshalLogObject(encoder zapcore.ObjectEncoder) error {
	vars := map[string]any{caddyhttp.ClientIPVarKey: h.clientIP}
	r := h.request.WithContext(context.WithValue(h.request.Context(), caddyhttp.VarsCtxKey, vars))
	r.Header = http.Header{}
	for _, header := range h.headers {
		if header.valueless {
			r.Header[header.name] = nil
		} else {
			r.Header[header.name] = append(r.Header[header.name], header.value)
		}
	}
	return caddyhttp.LoggableHTTPRequest{Request: r, ShouldLogCredentials: h.credentials}.MarshalLogObject(encoder)
}

// Any other field is encoded at once, after those that were held.

func (e *lazyEncoder) AddArray(k string, v zapcore.ArrayMarshaler) error {
	return e.own().AddArray(k, v)
}
func (e *lazyEncoder) AddReflected(k string, v any) error   { return e.own().AddReflected(k, v) }
func (e *lazyEncoder) OpenNamespace(k string)               { e.own().OpenNamespace(k) }
func (e *lazyEncoder) AddBinary(k string, v []byte)         { e.own().AddBinary(k, v) }
func (e *lazyEncoder) AddByteString(k string, v []byte)     { e.own().AddByteString(k, v) }
func (e *lazyEncoder) AddBool(k string, v bool)             { e.own().AddBool(k, v) }
func (e *lazyEncoder) AddComplex128(k string, v complex128) { e.own().AddComplex128(k, v) }
func (e *lazyEncoder) AddComplex64(k string, v complex64)   { e.own().AddComplex64(k, v) }
func (e *lazyEncoder) AddFloat64(k string, v float64)       { e.own().AddFloat64(k, v) }
func (e *lazyEncoder) AddFloat32(k string, v float32)       { e.own().AddFloat32(k, v) }
func (e *lazyEncoder) AddInt(k string, v int)               { e.own().AddInt(k, v) }
func (e *lazyEncoder) AddInt64(k string, v int64)           { e.own().AddInt64(k, v) }
func (e *lazyEncoder) AddInt32(k string, v int32)           { e.own().AddInt32(k, v) }
func (e *lazyEncoder) AddInt16(k string, v int16)           { e.own().AddInt16(k, v) }
func (e *lazyEncoder) AddInt8(k string, v int8)             { e.own().AddInt8(k, v) }
func (e *lazyEncoder) AddTime(k string, v time.Time)        { e.own().AddTime(k, v) }
func (e *lazyEncoder) AddUint(k string, v uint)             { e.own().AddUint(k, v) }
func (e *lazyEncoder) AddUint64(k string, v uint64)         { e.own().AddUint64(k, v) }
func (e *lazyEncoder) AddUint32(k string, v uint32)         { e.own().AddUint32(k, v) }
func (e *lazyEncoder) AddUint16(k string, v uint16)         { e.own().AddUint16(k, v) }
func (e *lazyEncoder) AddUint8(k string, v uint8)           { e.own().AddUint8(k, v) }
func (e *lazyEncoder) AddUintptr(k string, v uintptr)       { e.own().AddUintptr(k, v) }

// Interface guards
var (
	_ zapcore.Encoder                  = (*lazyEncoder)(nil)
	_ caddy.ConfiguresFormatterDefault = (*lazyEncoder)(nil)
	_ caddyfile.Unmarshaler            = (*lazyEncoder)(nil)
)
