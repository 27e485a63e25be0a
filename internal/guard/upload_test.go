package guard

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/reply"
	"github.com/gatehouse/gatehouse/internal/testbed"
	"github.com/gatehouse/gatehouse/internal/testbed/rig"
)

// serveDrain returns a function that sends the rest of a POST from a loopback address. That
// returns one that waits for the reply, and reports whether the connection is kept.
func serveDrain(t *testing.T, d *drain) func(from, rest string) func() bool {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		d.discardBeforeReply(w, r)
		w.WriteHeader(http.StatusUnauthorized)
	}))
	t.Cleanup(server.Close)
	return func(from, rest string) func() bool {
		conn, err := (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(from)}}).Dial("tcp", server.Listener.Addr().String())
		if err != nil {
			t.Skipf("cannot call from %s: %v", from, err)
		}
		t.Cleanup(func() { conn.Close() })
		_ = conn.SetDeadline(time.Now().Add(time.Minute)) // ends a hung test
		go func() { _, _ = io.WriteString(conn, "POST / HTTP/1.1\r\nHost: x\r\n"+rest) }()
		return func() bool {
			t.Helper()
			response, err := http.ReadResponse(bufio.NewReader(conn), nil)
			if err != nil {
				t.Fatal(err)
			}
			defer response.Body.Close()
			return !response.Close
		}
	}
}

func sized(declared, sent int) string {
	return fmt.Sprintf("Content-Length: %d\r\n\r\n%s", declared, strings.Repeat("x", sent))
}

func chunked(size int) string {
	return fmt.Sprintf("Transfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n", size, strings.Repeat("x", size))
}

func TestAStrangersBodyIsBoundedInSize(t *testing.T) {
	const size = 1 << 20
	post := serveDrain(t, &drain{maxSize: size, maxTime: time.Hour, maxBodies: 1, maxPerPeer: 1})
	for request, kept := range map[string]bool{sized(size, size): true, sized(size+1, 0): false, chunked(size): true, chunked(size + 1): false} {
		if post("127.0.0.1", request)() != kept {
			t.Errorf("%.40q: kept is not %v", request, kept)
		}
	}
}

func TestAStrangersBodyIsBoundedInTime(t *testing.T) {
	if serveDrain(t, &drain{maxSize: 10, maxTime: time.Millisecond, maxBodies: 1, maxPerPeer: 1})("127.0.0.1", sized(10, 5))() {
		t.Error("the connection is kept")
	}
}

func TestStrangersBodiesAreBoundedInNumber(t *testing.T) {
	d := &drain{maxSize: 10, maxTime: time.Hour, maxBodies: 2, maxPerPeer: 1}
	post := serveDrain(t, d)
	awaitBusy := func(count int) {
		testbed.Eventually(t, "the bodies are being read", func() bool {
			d.mu.Lock()
			defer d.mu.Unlock()
			return d.busy == count && len(d.byPeer) == count
		})
	}
	post("127.0.0.1", sized(10, 5))
	awaitBusy(1)
	if post("127.0.0.1", sized(1, 1))() || !post("127.0.0.2", sized(1, 1))() {
		t.Error("one address must have its own limit")
	}
	post("127.0.0.2", sized(10, 5))
	awaitBusy(2)
	if post("127.0.0.3", sized(1, 1))() {
		t.Error("all addresses must share a limit")
	}
}

// serveRefusals returns a connection to a server that refuses and then drains, and a
// channel that gets a value when its handler has returned.
func serveRefusals(t *testing.T, d *drain) (net.Conn, chan bool) {
	done := make(chan bool, 1)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		reply.SkipBody(w, r)
		forbidden("no").write(w)
		d.discardAfterReply(w, r)
		done <- true
	}))
	t.Cleanup(server.Close)
	conn, err := net.Dial("tcp", server.Listener.Addr().String())
	rig.Must(t, err)
	t.Cleanup(func() { conn.Close() })
	rig.Must(t, conn.SetDeadline(time.Now().Add(time.Minute))) // ends a hung test
	return conn, done
}

func awaitRefusal(t *testing.T, conn net.Conn, rest string) {
	t.Helper()
	_, err := io.WriteString(conn, "POST / HTTP/1.1\r\nHost: x\r\n"+rest)
	rig.Must(t, err)
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	rig.Must(t, err)
	defer response.Body.Close()
	_, err = io.ReadAll(response.Body)
	rig.Must(t, err)
	rig.Equal(t, response.StatusCode, http.StatusForbidden)
}

func TestARefusalComesAtOnceAndTheUploadCanFinish(t *testing.T) {
	const size = 32 << 20 // more than the kernel's buffers hold
	conn, done := serveRefusals(t, &drain{maxSize: size, maxTime: time.Hour, maxBodies: 1, maxPerPeer: 1})
	awaitRefusal(t, conn, sized(size, 0))
	_, err := conn.Write(make([]byte, size))
	rig.Must(t, err)
	<-done
}

func TestNoUploadHoldsARefusedRequestOpen(t *testing.T) {
	for name, c := range map[string]struct {
		drain   *drain
		request string
	}{
		"waits for 100": {&drain{maxTime: time.Hour}, "Expect: 100-continue\r\n" + sized(10, 0)},
		"too large":     {&drain{maxTime: time.Hour}, sized(11, 0)},
		"pauses":        {&drain{maxTime: time.Hour, maxPause: time.Millisecond}, sized(10, 5)},
		"too slow":      {&drain{maxTime: time.Millisecond, maxPause: time.Hour}, sized(10, 5)},
	} {
		c.drain.maxSize, c.drain.maxBodies, c.drain.maxPerPeer = 10, 1, 1
		conn, done := serveRefusals(t, c.drain)
		awaitRefusal(t, conn, c.request)
		testbed.Eventually(t, "the handler has returned for a client that "+name, func() bool { return len(done) > 0 })
	}
}
