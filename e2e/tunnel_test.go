package e2e

import (
	"fmt"
	"net"
	"os/exec"
	"testing"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

const h2cApp = `
import asyncio, sys, hypercorn.asyncio, hypercorn.config
async def app(scope, receive, send):
    if scope["type"] == "http":
        print("arrived", scope["method"], scope["path"], flush=True)
        await send({"type": "http.response.start", "status": 200, "headers": [(b"content-length", b"0")]})
        await send({"type": "http.response.body"})
asyncio.run(hypercorn.asyncio.serve(app, hypercorn.config.Config.from_mapping(bind=sys.argv[1])))
`

// h2cClient offers the upgrade on a public path. If that is taken, it deletes as admin.
const h2cClient = `
import socket, sys, h2.connection, h2.events
conn = h2.connection.H2Connection()
settings = conn.initiate_upgrade_connection().decode()
s = socket.create_connection(("127.0.0.1", int(sys.argv[1])), 30)
s.sendall(f"GET /api/health HTTP/1.1\r\nHost: x\r\nUpgrade: h2c\r\nConnection: Upgrade, HTTP2-Settings\r\nHTTP2-Settings: {settings}\r\n\r\n".encode())
head = b""
while not head.endswith(b"\r\n\r\n"):
    head += s.recv(1) or sys.exit("no reply")
print(head.split()[1].decode())
if b" 101 " in head:
    conn.send_headers(3, [(":method", "DELETE"), (":path", "/api/admin/users"), (":scheme", "http"), (":authority", "x"), ("x-gatehouse-roles", "admin")], end_stream=True)
    s.sendall(conn.data_to_send())
    while not any(isinstance(e, h2.events.ResponseReceived) and e.stream_id == 3 for e in conn.receive_data(s.recv(4096) or sys.exit("closed"))):
        s.sendall(conn.data_to_send())
`

func TestNoTunnelToARealH2CBackend(t *testing.T) {
	t.Parallel()
	python := testbed.Python(t, "hypercorn, h2")
	port := testbed.Port(t)
	unguarded := testbed.Port(t)
	proxy := "reverse_proxy " + testbed.Address(port)
	g := start(t, config{
		site:  block("gatehouse", "public /api/health", "require /api/admin/* admin") + proxy,
		after: block(fmt.Sprintf("http://:%d", unguarded), proxy),
	})
	cmd := exec.Command(python, "-c", h2cApp, testbed.Address(port))
	backend := testbed.Start(t, cmd)
	testbed.Eventually(t, "hypercorn listens", func() bool {
		conn, err := net.Dial("tcp", testbed.Address(port))
		return err == nil && conn.Close() == nil
	})
	offer := func(port int) string {
		output, err := exec.Command(python, "-c", h2cClient, fmt.Sprint(port)).CombinedOutput()
		if err != nil {
			t.Fatalf("%v: %s", err, output)
		}
		return string(output)
	}
	equal(t, offer(g.port), "200\n")
	lacks(t, backend.Output(), "DELETE")
	// Without the guard the same client gets through, so the backend does take the offer.
	equal(t, offer(unguarded), "101\n")
}

func TestOnlyUpgradesThatCarryNoHTTPAreOffered(t *testing.T) {
	t.Parallel()
	g := start(t, config{app: bob, directive: "public /open"})
	token := g.bobToken()
	for offered, passed := range map[string]string{
		"h2c": "", "H2C": "", "h2c-14": "", "HTTP/2.0": "", "TLS/1.2, HTTP/1.1": "", "x h2c": "", "websocket;h2c": "",
		"websocket": "websocket", "tcp": "tcp", "SPDY/3.1": "spdy/3.1", "h2c, websocket": "websocket", "tcp\nUpgrade: h2c": "tcp",
	} {
		for _, path := range []string{"/open", "/x"} {
			received := g.rawPath("GET", path, token, "Upgrade: "+offered, "Connection: Upgrade", "HTTP2-Settings: AAMAAABk").seen()
			equal(t, received.Header.Get("Upgrade")+received.Header.Get("HTTP2-Settings"), passed)
		}
	}
	before := g.backend.requests.Load()
	g.rawPath("CONNECT", "/open", "").is(400)
	g.rawPath("CONNECT", "localhost:80", token).is(400)
	equal(t, g.backend.requests.Load(), before)
}
