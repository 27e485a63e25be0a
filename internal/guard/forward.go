package guard

import (
	"context"
	"net/http"

	"github.com/gatehouse/gatehouse/internal/access"
)

// Next is the rest of the handler chain.
type Next interface {
	ServeHTTP(http.ResponseWriter, *http.Request) error
}

// Forward hands the request on, and ends it if its caller loses access meanwhile.
func (p *Pass) Forward(r *http.Request, next Next) error {
	w := &p.writer
	p.count()
	if p.session == nil {
		return next.ServeHTTP(w.ResponseWriter, r)
	}
	w.conn = ownConn(r)
	w.cancel = cancellable(r, w.conn)
	w.open.Endless.Store(r.Method == http.MethodConnect) // a WebSocket over HTTP/2 or HTTP/3
	err := p.serveTracked(r, next)
	if p.source != nil && w.status == http.StatusUnauthorized {
		p.source.Refused(p.authorization)
	}
	if cause := w.cause.Load(); cause != nil {
		p.finishEnded(r, *cause)
		return nil
	}
	if err != nil {
		p.trackErrorRoute(r)
	}
	return err
}

// serveTracked runs the next handler while the checker can end the request.
func (p *Pass) serveTracked(r *http.Request, next Next) error {
	p.gate.Checker.Track(&p.writer.open, p.session, p.origin.Address, &p.writer, p.now.UnixNano())
	defer p.writer.open.Untrack()
	return next.ServeHTTP(&p.writer, r)
}

// finishEnded tells the client that its request was ended. Handlers take a cancelled request
// for one whose client has left, and would let an empty or partial reply pass as whole.
func (p *Pass) finishEnded(r *http.Request, cause error) {
	w := &p.writer
	if w.state.Load() == replying {
		panic(http.ErrAbortHandler) // this is how net/http breaks a reply off
	}
	clear(w.Header())
	if r.ProtoMajor == 1 {
		w.Header().Set("Connection", "close") // End has cancelled the connection's context
	}
	refused := p.refusalFor(cause)
	p.auditForbidden(r, refused)
	refused.write(w.ResponseWriter)
}

// trackErrorRoute is for a request that goes on to Caddy's error routes after this guard has
// returned. They may proxy it, with the identity, to a backend of their own.
func (p *Pass) trackErrorRoute(r *http.Request) {
	if p.relayed != "" || p.source != nil {
		delete(r.Header, "Authorization") // it is for one backend only
	}
	ctx := r.Context()
	if ctx.Done() == nil {
		return // nothing would ever untrack it
	}
	route := &errorRoute{ctx: ctx, cancel: p.writer.cancel, conn: p.writer.conn}
	p.gate.Checker.Track(&route.open, p.session, p.origin.Address, route, p.now.UnixNano())
	context.AfterFunc(ctx, route.open.Untrack)
}

// An errorRoute is an open request whose writer the guard can no longer reach. It is tracked
// until the server cancels its context.
type errorRoute struct {
	open   access.Request
	ctx    context.Context
	cancel context.CancelFunc
	conn   *conn
}

// End implements [access.Ender].
func (e *errorRoute) End(error) {
	if e.ctx.Err() != nil {
		return
	}
	// The context may be the connection's, and the next request on it would start cancelled.
	e.conn.hangUp()
	e.cancel()
}
