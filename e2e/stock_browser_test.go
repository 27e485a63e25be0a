package e2e

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/coder/websocket"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

// A webPage is a site of its own, whose one page runs a script and reports what that returns.
type webPage struct {
	*http.ServeMux
	port   int
	origin string
	report atomic.Pointer[string]
}

func newWebPage(t *testing.T, https bool) *webPage {
	p := &webPage{ServeMux: http.NewServeMux()}
	p.HandleFunc("POST /report", func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		p.report.Store(new(string(body)))
	})
	server, scheme := httptest.NewUnstartedServer(p), "http"
	if https {
		server.StartTLS()
		scheme = "https"
	} else {
		server.Start()
	}
	t.Cleanup(server.Close)
	p.port = server.Listener.Addr().(*net.TCPAddr).Port
	p.origin = fmt.Sprintf("%s://localhost:%d", scheme, p.port)
	return p
}

// runs sets the page's script, which is the body of an async function and knows the gateway as api.
func (p *webPage) runs(g *gateway, script string) {
	p.HandleFunc("GET /{$}", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `<!doctype html><body><script>
const api = %q;
(async () => { %s })().catch(String).then(body => fetch("/report", { method: "POST", body }));
</script>`, g.url, script)
	})
}

// visit opens a URL in a new browser, and waits for the page's report. It returns that, and
// the browser's home directory. The browser can resolve no name outside this machine.
func (p *webPage) visit(t *testing.T, url string, env ...string) (report, home string) {
	chromium := newStockClient(t, "chromium", env...)
	args := []string{
		"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
		"--disable-component-update", "--disable-sync", "--disable-crash-reporter", "--no-proxy-server",
		"--user-data-dir=" + filepath.Join(chromium.dir, "profile"),
		"--host-resolver-rules=MAP *.localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE localhost",
		"--ignore-certificate-errors", "--auth-server-allowlist=localhost",
	}
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox") // it does not start as root otherwise
	}
	browser := chromium.start(append(args, url)...)
	t.Cleanup(func() {
		// A browser that is killed leaves children behind, which go on writing to its profile.
		_ = browser.Process.Signal(syscall.SIGTERM)
		testbed.Eventually(t, "the browser has ended", browser.Exited)
	})
	testbed.Eventually(t, "the page has reported", func() bool { return p.report.Load() != nil || browser.Exited() })
	if p.report.Load() == nil {
		t.Fatal("the browser ended early")
	}
	return *p.report.Load(), chromium.dir
}

// A browserBackend greets the caller by name in every way that a page can ask.
type browserBackend struct {
	address string
	mu      sync.Mutex
	arrived []string
}

func startBrowserBackend(t *testing.T) *browserBackend {
	b := new(browserBackend)
	server := httptest.NewServer(b)
	t.Cleanup(server.Close)
	b.address = server.Listener.Addr().String()
	return b
}

func (b *browserBackend) got(request string) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Contains(b.arrived, request)
}

func (b *browserBackend) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	b.mu.Lock()
	b.arrived = append(b.arrived, r.Method+" "+r.RequestURI)
	b.mu.Unlock()
	user := r.Header.Get("X-Gatehouse-User")
	switch r.URL.Path {
	case "/socket":
		conn, err := websocket.Accept(w, r, &websocket.AcceptOptions{InsecureSkipVerify: true})
		if err != nil {
			return
		}
		_ = conn.Write(r.Context(), websocket.MessageText, []byte(user))
		<-conn.CloseRead(r.Context()).Done()
	case "/events":
		w.Header().Set("Content-Type", "text/event-stream")
		fmt.Fprintf(w, "data: %s\n\n", user)
	case "/leave":
		http.Redirect(w, r, r.FormValue("to"), http.StatusFound)
	default:
		w.Header().Set("Content-Disposition", "attachment; filename=greeting.txt")
		w.Header().Set("Mcp-Session-Id", "7")
		w.Header().Set("ETag", `"1"`)
		fmt.Fprint(w, user)
	}
}

// The page comes from a subdomain that only a wildcard lists, and runs the manual's example.
func TestStockChromiumWithTicketsAndCORS(t *testing.T) {
	t.Parallel()
	page, backend := newWebPage(t, false), startBrowserBackend(t)
	directive := block("gatehouse", acceptTickets, fmt.Sprint("cors http://*.preview.localhost:", page.port))
	g := start(t, config{app: alice + bob, site: "log\n" + directive + "reverse_proxy " + backend.address})
	page.runs(g, fmt.Sprintf("const tokens = [%q, %q];\n", g.aliceToken(), g.bobToken())+`
		const getToken = () => tokens[0];
		`+example(t, "clients.md", "js")+`
		const reply = await fetch(api + "/x", { headers: { Authorization: "Bearer " + getToken() } });
		const said = ["Mcp-Session-Id", "ETag", "Content-Disposition"].map(name => reply.headers.get(name));
		said.push((await fetch(api + "/x")).status);

		const events = new EventSource(await withTicket("/events"));
		said.push(await new Promise(done => events.onmessage = event => done(event.data)));
		events.close();

		// Signing Alice out ends her socket, and the example reconnects with Bob's token.
		await new Promise(done => connect("/socket", event => {
			said.push(event.data);
			if (tokens.length == 1) return done();
			fetch(api + "/api/token/revoke", { method: "POST", body: new URLSearchParams({ token: tokens.shift() }) });
		}));

		const link = document.body.appendChild(document.createElement("a"));
		Object.assign(link, { href: await withTicket("/file?a=1"), target: "download" });
		document.body.appendChild(document.createElement("iframe")).contentWindow.name = "download";
		link.click();
		return said.join(" | ");`)
	report, home := page.visit(t, fmt.Sprintf("http://pr-7.preview.localhost:%d/", page.port))
	equal(t, report, `7 | "1" | attachment; filename=greeting.txt | 401 | Alice | Alice | bob`)
	testbed.Eventually(t, "the file is downloaded", func() bool {
		content, _ := os.ReadFile(filepath.Join(home, "Downloads", "greeting.txt"))
		return string(content) == "bob"
	})
	equal(t, backend.got("GET /file?a=1"), true)
	lacks(t, g.process.Output(), "ght_")
}

// crossSiteScript sends what any page can, with whatever credentials the browser has. It first
// waits until reading works: Chromium restarts its network service at the first Negotiate challenge.
const crossSiteScript = `
	for (let tries = 0, read = false; !read && tries < 200; tries++) {
		await new Promise(done => setTimeout(done, 200));
		read = await fetch(api + "/read", { mode: "no-cors", credentials: "include" })
			.then(() => fetch("/has-read")).then(reply => reply.json()).catch(() => false);
	}
	await fetch(api + "/write", { method: "POST", mode: "no-cors", credentials: "include", body: "x" });
	const socket = new WebSocket(api.replace(/^http/, "ws") + "/socket");
	return new Promise(done => {
		socket.onmessage = event => done("opened for " + event.data);
		socket.onerror = () => done("refused");
	});`

// For Basic, the browser first signs in at the API, which sends it on to another origin's page. That is on
// another port of the same host, since Chromium keeps Basic credentials apart by site.
func TestStockChromiumAndTheCrossSiteCheck(t *testing.T) {
	t.Parallel()
	kdc := testbed.StartKDC(t)
	accounts := block("technician Alice", `login EX\alice`) + block("domain EX", "realm example.test", "keytab "+kdc.Keytab)
	for name, c := range map[string]struct {
		accept, opensSocket string
		https               bool
	}{"Basic": {"basic", "GET", false}, "Basic over HTTP/2": {"basic", "CONNECT", true}, "Kerberos": {"windows", "GET", false}} {
		for _, listed := range []bool{false, true} {
			t.Run(fmt.Sprint(name, ", listed ", listed), func(t *testing.T) {
				page, backend := newWebPage(t, c.https), startBrowserBackend(t)
				origin, directive := page.origin, "accept token "+c.accept
				if listed {
					directive += "\ncors " + origin
				}
				g := newGateway(t, config{app: accounts, https: c.https, site: "log\n" + block("gatehouse", directive) + "reverse_proxy " + backend.address})
				g.env = []string{"GODEBUG=http2xconnect=1"}
				g.run()
				g.awaitCertificate()
				page.runs(g, crossSiteScript)
				page.HandleFunc("/has-read", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, backend.got("GET /read")) })

				url := origin
				if c.accept == "basic" {
					url = g.urlWith("anybody:"+g.createKey("Alice", "browser").Token, "/leave?to="+origin)
				}
				report, _ := page.visit(t, url, kdc.Kinit(t, "alice")...)
				equal(t, [3]bool{backend.got("GET /read"), backend.got("POST /write"), backend.got("GET /socket")}, [3]bool{true, listed, listed})
				if listed {
					equal(t, report, "opened for Alice")
				} else {
					equal(t, report, "refused")
					contains(t, fmt.Sprint(g.audit("forbidden", 2)), "POST /write", c.opensSocket+" /socket", "another origin")
				}
			})
		}
	}
}
