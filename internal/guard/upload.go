package guard

import (
	"io"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
)

// Many HTTP/1 clients send a request's whole body before they read the reply. If the server
// closes the connection meanwhile, they see a broken pipe and never the refusal. So the body
// of a refused request is read and discarded, within bounds, since any stranger can send one.

// A drain discards bodies.
type drain struct {
	// These bound one body. maxPause, if set, is the longest wait for its next bytes.
	maxSize           int64
	maxTime, maxPause time.Duration
	// These bound how many bodies are read at once, in all and from one network.
	maxBodies, maxPerPeer int

	mu     sync.Mutex
	busy   int
	byPeer map[string]int
}

var (
	// handshakes reads a body before a Windows challenge. That keeps the connection open, which NTLM needs.
	handshakes = &drain{maxSize: 64 << 20, maxTime: 30 * time.Second, maxBodies: 256, maxPerPeer: 64}
	// lingering reads a body after any other refusal, before the connection is closed.
	lingering = &drain{maxSize: 256 << 20, maxTime: 30 * time.Second, maxPause: 5 * time.Second, maxBodies: 256, maxPerPeer: 64}
)

const uploadTooLarge = "Before an NTLM challenge, a body must be at most 64 MiB and arrive within 30 seconds, and few are read at once. Try again, or use a token."

// waitsForContinue reports whether the client holds its body back until it hears from us.
func waitsForContinue(r *http.Request) bool { return r.Header.Get("Expect") != "" }

// readBodyForRetry reports whether the connection can be kept for a Windows client's next try.
func readBodyForRetry(w http.ResponseWriter, r *http.Request, refused *refusal) bool {
	if r.Body == http.NoBody {
		return true
	}
	scheme, _ := access.Credentials(r.Header.Get("Authorization"))
	mayStartHandshake := scheme == "" && refused.status == http.StatusUnauthorized
	if waitsForContinue(r) || (!isWindowsScheme(scheme) && !mayStartHandshake) {
		return false
	}
	return handshakes.discardBeforeReply(w, r)
}

// discardBeforeReply reports whether a request's body is out of the way. If it is not, the
// connection is marked to be closed, and a second call does not try again.
func (d *drain) discardBeforeReply(w http.ResponseWriter, r *http.Request) bool {
	if !blocksConnection(r) {
		return true
	}
	if w.Header().Get("Connection") == "close" {
		return false
	}
	if !d.discard(w, r) {
		w.Header().Set("Connection", "close")
		return false
	}
	r.Body = http.NoBody
	return true
}

// discardAfterReply sends the reply at once, and then lets the client finish its upload.
func (d *drain) discardAfterReply(w http.ResponseWriter, r *http.Request) {
	if !blocksConnection(r) || waitsForContinue(r) {
		return
	}
	if http.NewResponseController(w).Flush() == nil {
		d.discard(w, r)
	}
}

// blocksConnection reports whether a request has a body that only closing the connection
// would stop. HTTP/2 and HTTP/3 end the one stream.
func blocksConnection(r *http.Request) bool { return r.ProtoMajor == 1 && r.ContentLength != 0 }

// discard reports whether it has read the whole body.
func (d *drain) discard(w http.ResponseWriter, r *http.Request) bool {
	host, _, _ := net.SplitHostPort(r.RemoteAddr) // empty on a Unix socket
	peer := accounts.Network(host)
	if r.ContentLength > d.maxSize || !d.enter(peer) {
		return false
	}
	defer d.leave(peer)

	limit := d.maxTime
	if server, ok := r.Context().Value(http.ServerContextKey).(*http.Server); ok && server.ReadTimeout > 0 {
		limit = min(limit, server.ReadTimeout)
	}
	body := &timedReader{body: r.Body, control: http.NewResponseController(w), end: time.Now().Add(limit), maxPause: d.maxPause}
	size, err := io.Copy(io.Discard, io.LimitReader(body, d.maxSize+1))
	return err == nil && size <= d.maxSize
}

// A timedReader fails at a certain time, or after a pause. The server lifts its deadline at
// the end of the body.
type timedReader struct {
	body     io.Reader
	control  *http.ResponseController
	end      time.Time
	maxPause time.Duration
}

func (t *timedReader) Read(p []byte) (int, error) {
	deadline := t.end
	if afterPause := time.Now().Add(t.maxPause); t.maxPause > 0 && afterPause.Before(deadline) {
		deadline = afterPause
	}
	if err := t.control.SetReadDeadline(deadline); err != nil {
		return 0, err
	}
	return t.body.Read(p)
}

func (d *drain) enter(peer string) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.busy >= d.maxBodies || d.byPeer[peer] >= d.maxPerPeer {
		return false
	}
	if d.byPeer == nil {
		d.byPeer = map[string]int{}
	}
	d.busy++
	d.byPeer[peer]++
	return true
}

func (d *drain) leave(peer string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.busy--
	d.byPeer[peer]--
	if d.byPeer[peer] == 0 {
		delete(d.byPeer, peer)
	}
}
