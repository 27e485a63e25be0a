package e2e

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

// patience ends a test that waits for something that never comes.
const patience = time.Minute

func (g *gateway) awaitCertificate() {
	testbed.Eventually(g.t, "the gateway has its certificate", func() bool {
		_, err := g.try("GET", "/", "")
		return err == nil
	})
}

type socket struct {
	t    *testing.T
	conn *websocket.Conn
}

func (g *gateway) openSocket(token string) socket {
	g.t.Helper()
	s, err := g.trySocket(token)
	must(g.t, err)
	return s
}

func (g *gateway) trySocket(token string) (socket, error) {
	conn, _, err := websocket.Dial(g.t.Context(), g.url+"/socket", &websocket.DialOptions{ //nolint:bodyclose // the library does
		HTTPClient: g.client, HTTPHeader: http.Header{"Authorization": {"bearer " + token}},
	})
	if err != nil {
		return socket{}, err
	}
	g.t.Cleanup(func() { _ = conn.CloseNow() })
	return socket{g.t, conn}, nil
}

func (s socket) echoes() {
	s.t.Helper()
	must(s.t, s.conn.Write(s.t.Context(), websocket.MessageText, []byte("hello")))
	_, message, err := s.conn.Read(s.t.Context())
	must(s.t, err)
	equal(s.t, string(message), "hello")
}

func (s socket) ends() {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(s.t.Context(), patience)
	defer cancel()
	if _, _, err := s.conn.Read(ctx); err == nil || ctx.Err() != nil {
		s.t.Fatalf("the WebSocket is still open: %v", err)
	}
}

type stream struct {
	t    *testing.T
	body io.Reader
}

func (g *gateway) openStream(path, token string) stream {
	g.t.Helper()
	s, err := g.tryStream(path, token)
	must(g.t, err)
	return s
}

func (g *gateway) tryStream(path, token string) (stream, error) {
	response, err := g.client.Do(g.request("GET", path, "", "Authorization", "bearer "+token))
	if err != nil {
		return stream{}, err
	}
	g.t.Cleanup(func() { response.Body.Close() })
	if response.StatusCode != http.StatusOK {
		return stream{}, fmt.Errorf("GET %s got %d, want 200", path, response.StatusCode)
	}
	return stream{g.t, response.Body}, nil
}

// beforeExpiry is for a test that opens requests and then waits for their token to
// expire. open obtains a token with the given lifetime and opens the requests. If the
// machine is so slow that the token may have expired first, beforeExpiry calls it
// again with twice the lifetime. An error that comes sooner fails the test.
func beforeExpiry(t *testing.T, open func(lifetime time.Duration) error) {
	t.Helper()
	for lifetime := 2 * time.Second; lifetime < patience; lifetime *= 2 {
		// An expiry may be rounded down to a whole second.
		earliestExpiry := time.Now().Add(lifetime - time.Second)
		err := open(lifetime)
		if err == nil {
			return
		}
		if time.Now().Before(earliestExpiry) {
			t.Fatal(err)
		}
		t.Logf("with a lifetime of %v: %v", lifetime, err)
	}
	t.Fatal("the requests could not be opened with any token lifetime")
}

// openEvents returns once the first event has come, while the backend holds on.
func (g *gateway) openEvents(token string) stream {
	g.t.Helper()
	s := g.openStream("/events", token)
	line, err := bufio.NewReader(s.body).ReadString('\n')
	must(g.t, err)
	equal(g.t, line, "data: first\n")
	return s
}

// breaks fails unless the stream ends, in a way that cannot pass for its whole.
func (s stream) breaks() {
	s.t.Helper()
	ended := make(chan error, 1)
	go func() {
		_, err := io.Copy(io.Discard, io.LimitReader(s.body, 1<<30))
		ended <- err
	}()
	select {
	case err := <-ended:
		if err == nil {
			s.t.Fatal("the stream went on, or ended as if it were whole")
		}
	case <-time.After(patience):
		s.t.Fatal("the stream is still open")
	}
}

func (g *gateway) awaitOpen(requests int64) {
	g.t.Helper()
	testbed.Eventually(g.t, "the backend has the right number of open requests", func() bool { return g.backend.open.Load() == requests })
}

func TestLosingAccessEndsStreams(t *testing.T) {
	t.Parallel()
	for protocol, https := range map[string]bool{"HTTP/1.1": false, "HTTP/2.0": true} {
		t.Run(protocol, func(t *testing.T) {
			g := start(t, config{app: bob, https: https})
			g.awaitCertificate()
			bystander := g.openSocket(g.bobToken())
			g.cliWith("first password", "account", "add", "ann", "--password-stdin", "--role", "a", "--role", "b")
			for _, step := range []struct {
				status   int
				takeAway func(token string)
			}{
				{401, func(token string) { g.signOut(token).is(200) }},
				{401, func(token string) { g.cli("token", "revoke", token) }},
				{401, func(string) { g.cli("token", "revoke", "--account", "ann") }},
				{403, func(string) { g.cli("account", "set", "ann", "--role", "a", "--role", "c") }},
				{401, func(string) { g.cliWith("first password", "account", "passwd", "ann", "--password-stdin") }},
				{401, func(string) { g.cli("account", "disable", "ann"); g.cli("account", "enable", "ann") }},
				{401, func(string) { g.cli("account", "remove", "ann") }},
			} {
				token := g.signIn("ann", "first password").token()
				// Nobody reads the download, so the gateway is stuck in a write.
				socket := g.openSocket(token)
				events := g.openEvents(token)
				download := g.openStream("/download", token)
				unanswered := make(chan reply)
				go func() {
					r, _ := g.try("GET", "/hang", "", "Authorization", "bearer "+token)
					unanswered <- r
				}()
				g.awaitOpen(5)
				step.takeAway(token)
				g.awaitOpen(1)
				socket.ends()
				events.breaks()
				download.breaks()
				(<-unanswered).is(step.status)
				bystander.echoes()
			}
		})
	}
}

func TestStreamsFromBeforeAReloadEndToo(t *testing.T) {
	t.Parallel()
	// Without the delay, Caddy itself closes WebSockets at a reload.
	c := config{app: alice + bob, site: "gatehouse\n" + block("reverse_proxy BACKEND", "stream_close_delay 1h")}
	g := start(t, c)
	token := g.aliceToken()
	revoked, removed := g.openSocket(token), g.openSocket(g.bobToken())
	g.reload(c)
	revoked.echoes()
	g.signOut(token).is(200)
	revoked.ends()
	removed.echoes()
	g.reloadApp(alice)
	removed.ends()
}

func TestExpiryEndsSocketsAndRevocationEndsAFileToo(t *testing.T) {
	t.Parallel()
	var (
		g     *gateway
		token string
		ws    socket
		file  stream
	)
	beforeExpiry(t, func(lifetime time.Duration) (err error) {
		g = newGateway(t, config{
			app:  alice + "token_lifetime " + lifetime.String(),
			site: "gatehouse\nfile_server /large\nreverse_proxy /socket BACKEND",
		})
		writeFile(t, g.path("large"), "")
		must(t, os.Truncate(g.path("large"), 1<<32))
		g.run()
		token = g.aliceToken()
		ws, err = g.trySocket(token)
		if err != nil {
			return err
		}
		file, err = g.tryStream("/large", token)
		return err
	})
	ws.ends()
	g.dead(token)
	g.signOut(token).is(200)
	testbed.Eventually(t, "both are ended", func() bool { return g.metric("caddy_gatehouse_streams_ended_total") == 2 })
	file.breaks()
}

// Once the revoking call has returned, no request that starts passes.
func TestRevocationIsImmediateUnderRace(t *testing.T) {
	g := start(t, config{app: app})
	for range 30 {
		token := g.appToken()
		g.works(token)
		underLoad(4, func() { _, _ = g.try("GET", "/x", "", "Authorization", "bearer "+token) }, func() {
			g.signOut(token).is(200)
			g.dead(token, token)
		})
		g.dead(token)
	}
}
