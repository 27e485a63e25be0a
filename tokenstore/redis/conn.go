package redis

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync/atomic"
	"time"

	"github.com/redis/rueidis"
)

var errHungUp = errors.New("the connection was closed")

// dialOptions are how to connect and authenticate to a server.
type dialOptions struct {
	user, password string
	database       int
	tls            bool
	roots          *x509.CertPool
	// hosts are those of the URLs.
	hosts []string
}

// A conn is one pipelined connection that is never dialled again. Tracking and
// WAIT both belong to a connection, so a silent reconnect would void them.
type conn struct {
	client rueidis.Client
	// ctx is done when the connection has ended, and cancelling it closes the socket.
	ctx    context.Context
	cancel context.CancelCauseFunc
}

// dial makes a connection that lasts no longer than parent. If invalidated is not
// nil, Redis tracks every key that is read on it, and reports changes there.
func (a dialOptions) dial(parent context.Context, address string, invalidated func([]rueidis.RedisMessage)) (*conn, error) {
	c := &conn{}
	c.ctx, c.cancel = context.WithCancelCause(parent)
	var dialled atomic.Bool
	option := rueidis.ClientOption{
		InitAddress:           []string{address},
		Username:              a.user,
		Password:              a.password,
		SelectDB:              a.database,
		ForceSingleClient:     true,
		PipelineMultiplex:     -1,
		BlockingPipeline:      -1,
		AlwaysPipelining:      true,
		DisableRetry:          true,
		DisableCache:          invalidated == nil,
		OnInvalidations:       invalidated,
		ClientTrackingOptions: []string{},
		ClientSetInfo:         rueidis.DisableClientSetInfo,
		ReadBufferEachConn:    32 << 10,
		WriteBufferEachConn:   32 << 10,
		Dialer:                net.Dialer{Timeout: probeTimeout},
		ConnWriteTimeout:      callTimeout,
		DialCtxFn: func(_ context.Context, _ string, dialer *net.Dialer, _ *tls.Config) (net.Conn, error) {
			if dialled.Swap(true) {
				return nil, errHungUp
			}
			return c.open(dialer, address, a)
		},
	}
	client, err := rueidis.NewClient(option)
	if err != nil {
		c.cancel(err)
		return nil, withAdvice(err)
	}
	c.client = client
	context.AfterFunc(c.ctx, client.Close)
	return c, nil
}

func (c *conn) open(dialer *net.Dialer, address string, a dialOptions) (net.Conn, error) {
	tcp, err := dialer.DialContext(c.ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(c.ctx, func() { _ = tcp.Close() })
	watched := socket{tcp, c.cancel}
	if !a.tls {
		return watched, nil
	}
	host, _, _ := net.SplitHostPort(address) // it has just been dialled
	return tls.Client(watched, a.tlsConfig(host)), nil
}

// A socket is a net.Conn that reports when rueidis closes it.
type socket struct {
	net.Conn
	closed context.CancelCauseFunc
}

func (s socket) Close() error {
	s.closed(errHungUp)
	return s.Conn.Close()
}

// send pipelines commands. Each has a result, which may be an error.
func (c *conn) send(ctx context.Context, commands ...[]string) []rueidis.RedisResult {
	built := make([]rueidis.Completed, len(commands))
	for i, words := range commands {
		built[i] = c.client.B().Arbitrary(words...).Build()
	}
	return c.client.DoMulti(ctx, built...)
}

var errSilent = fmt.Errorf("no answer within %v", probeTimeout)

// probe sends commands that must all succeed, and ends the connection if the
// server stays silent. A deadline would not do: rueidis ignores it while its
// queue is full.
func (c *conn) probe(commands ...[]string) ([]rueidis.RedisResult, error) {
	silence := time.AfterFunc(probeTimeout, func() { c.cancel(errSilent) })
	defer silence.Stop()
	results := c.send(c.ctx, commands...)
	for _, result := range results {
		if err := resultError(result); err != nil {
			if c.ctx.Err() != nil {
				err = context.Cause(c.ctx)
			}
			return nil, err
		}
	}
	return results, nil
}

// resultError returns a result's error. A missing value is not an error.
func resultError(result rueidis.RedisResult) error {
	if err := result.Error(); err != nil && !rueidis.IsRedisNil(err) {
		return withAdvice(err)
	}
	return nil
}

// infoFields reads the reply to INFO or CLUSTER INFO.
func infoFields(result rueidis.RedisResult) map[string]string {
	text, _ := result.ToString() // without text there are no fields
	fields := map[string]string{}
	text = strings.TrimPrefix(text, "txt:") // rueidis keeps the prefix of a RESP3 verbatim string
	for line := range strings.Lines(text) {
		if name, value, ok := strings.Cut(strings.TrimSpace(line), ":"); ok {
			fields[name] = value
		}
	}
	return fields
}
