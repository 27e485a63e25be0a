package guard

import (
	"bufio"
	"context"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
)

// The states of a writer. It starts as waiting, and changes at most once.
const (
	// waiting means that nothing has been sent yet.
	waiting int32 = iota
	// replying means that the reply has begun, so that ending it must break the connection.
	replying
	// cutOff means that the request was ended before its reply, so that a refusal can still be sent.
	cutOff
)

// A writer is a reply that another goroutine can end. Cancelling the context is
// not enough: a file server ignores it, and so does a write to a stalled client.
type writer struct {
	http.ResponseWriter
	open   access.Request
	conn   *conn
	cancel context.CancelFunc
	state  atomic.Int32
	// cause is why the request was ended, or nil.
	cause atomic.Pointer[error]
	// status is the reply's. Only the handler's own goroutine uses it.
	status int
}

// End implements [access.Ender].
func (w *writer) End(cause error) {
	w.cause.CompareAndSwap(nil, &cause)
	w.state.CompareAndSwap(waiting, cutOff)
	w.cancel()
	// Only the server's own writer takes deadlines from another goroutine. They
	// reach a hijacked connection too.
	control := http.NewResponseController(innermost(w.ResponseWriter))
	past := time.Unix(1, 0)
	_ = control.SetReadDeadline(past) // the cancelled context remains if this cannot be done
	if w.state.Load() == replying {
		_ = control.SetWriteDeadline(past)
		w.conn.hangUp() // FastCGI waits for its backend, whatever the context says
	}
}

// innermost returns the server's own writer, past every handler's wrapper.
func innermost(w http.ResponseWriter) http.ResponseWriter {
	if wrapper, ok := w.(interface{ Unwrap() http.ResponseWriter }); ok {
		return innermost(wrapper.Unwrap())
	}
	return w
}

func (w *writer) isEnded() bool { return w.cause.Load() != nil }

// begin notes that the reply has begun, and reports whether it may go on.
func (w *writer) begin() bool {
	begun := w.state.Load() == replying || w.state.CompareAndSwap(waiting, replying)
	return begun && !w.isEnded()
}

func (w *writer) WriteHeader(status int) {
	if isInterim(status) {
		if !w.isEnded() {
			w.ResponseWriter.WriteHeader(status)
		}
		return
	}
	w.status = status
	if w.begin() {
		w.ResponseWriter.WriteHeader(status)
	}
}

func (w *writer) Write(data []byte) (int, error) {
	if !w.begin() {
		return 0, context.Canceled
	}
	return w.ResponseWriter.Write(data)
}

func (w *writer) FlushError() error {
	firstFlush := !w.open.Streaming.Swap(true)
	if firstFlush && isEventStream(w.Header()) {
		w.open.Endless.Store(true)
	}
	if !w.begin() {
		return context.Canceled
	}
	return http.NewResponseController(w.ResponseWriter).Flush()
}

func isEventStream(header http.Header) bool {
	return strings.HasPrefix(strings.ToLower(header.Get("Content-Type")), "text/event-stream")
}

func (w *writer) Flush() { _ = w.FlushError() }

func (w *writer) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	w.open.Endless.Store(true)
	w.open.Streaming.Store(true)
	if !w.begin() {
		return nil, nil, context.Canceled
	}
	return http.NewResponseController(w.ResponseWriter).Hijack()
}

func (w *writer) Unwrap() http.ResponseWriter { return w.ResponseWriter }
