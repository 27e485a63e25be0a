package guard

import (
	"context"
	"io"
	"net"
	"net/http"
	"sync/atomic"
)

// A conn is a client's connection.
type conn struct {
	closer io.Closer
	// id is never used again. A later connection may have the same address.
	id     uint64
	cancel context.CancelFunc
}

type connKey struct{}

var lastConnID atomic.Uint64

// ConnContext puts a connection into the context of its requests. It is for the HTTP
// server's hook of that name.
func ConnContext(ctx context.Context, netConn net.Conn) context.Context {
	if ctx.Value(connKey{}) != nil {
		return ctx
	}
	c := &conn{closer: netConn, id: lastConnID.Add(1)}
	// Nothing cancels this context when the connection closes. A parent that can be
	// cancelled would keep a reference to it, and so leak it.
	if ctx.Done() == nil {
		ctx, c.cancel = context.WithCancel(ctx)
	}
	return context.WithValue(ctx, connKey{}, c)
}

// hangUp closes the connection, if there is one. It does not wait, since closing TLS can block.
func (c *conn) hangUp() {
	if c != nil {
		go c.closer.Close()
	}
}

// ownConn returns the request's connection if no other request shares it, or nil.
func ownConn(r *http.Request) *conn {
	if r.ProtoMajor != 1 {
		return nil
	}
	c, _ := r.Context().Value(connKey{}).(*conn)
	return c
}

// cancellable returns a function that cancels the request's context. If the request has its
// connection to itself, that is the connection's function: a new context would cost more than
// all the rest of the guard.
func cancellable(r *http.Request, c *conn) context.CancelFunc {
	if c != nil && c.cancel != nil {
		return c.cancel
	}
	// The request is changed in place because Caddy's placeholders hold on to it.
	// Error routes get this context too, so the guard does not cancel it on returning.
	// The server cancels its parent.
	ctx, cancel := context.WithCancel(r.Context())
	*r = *r.WithContext(ctx)
	return cancel
}
