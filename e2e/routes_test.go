package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/fcgi"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/gatehouse/gatehouse/internal/testbed"
	"github.com/gatehouse/gatehouse/verifiers"
)

// warnings returns those of `check` whose subject starts so.
func (g *gateway) warnings(subject string) []verifiers.Finding {
	g.t.Helper()
	findings := decode[[]verifiers.Finding](g.t, g.adminCall(http.MethodGet, "/gatehouse/check", "").is(http.StatusOK).body)
	return slices.DeleteFunc(findings, func(f verifiers.Finding) bool {
		return f.Status != verifiers.Warning || !strings.HasPrefix(f.Subject, subject)
	})
}

func TestAnErrorRouteIsWarnedOfAtStartAndReload(t *testing.T) {
	t.Parallel()
	const site = "gatehouse\nreverse_proxy BACKEND\n"
	longMethod := strings.Repeat("M", 33)
	open := config{site: site + block("handle_errors", "reverse_proxy BACKEND")}
	g := start(t, open)
	equal(t, g.rawPath(longMethod, "/x", "", "X-Gatehouse-User: mallory").seen().identity()["User"], "mallory")
	words := []string{"upstream " + g.backend.address, "handle_errors", "add `gatehouse` with the same rules"}
	contains(t, g.process.Output(), words...)
	contains(t, g.cli("check"), words...)

	g.reload(config{site: site + block("handle_errors", site)})
	g.rawPath(longMethod, "/x", "", "X-Gatehouse-User: mallory").is(http.StatusUnauthorized)
	equal(t, len(g.warnings("")), 0)

	logged := len(g.process.Output())
	g.reload(open)
	testbed.Eventually(t, "the reload has warned", func() bool { return strings.Contains(g.process.Output()[logged:], words[2]) })
}

// Caddy numbers the groups of `handle` afresh in named routes, and keeps one list of
// the used ones for a request.
func TestAGuardThatCaddySkipsIsWarnedOf(t *testing.T) {
	t.Parallel()
	g := start(t, config{
		site:  block("handle /a", "respond a") + block("handle", "invoke guard", "reverse_proxy BACKEND"),
		after: block("&(guard)", block("handle /b", "respond b"), block("handle", "gatehouse")),
	})
	g.get("/x", "").seen()
	contains(t, fmt.Sprint(g.warnings("upstream "+g.backend.address)), "Caddy skips the guard", "named route guard")
}

// An arrival is a request that a recorder got.
type arrival struct {
	port   string
	header http.Header
}

type recorder struct {
	mu       sync.Mutex
	arrivals []arrival
}

// listen starts a backend, and returns its port.
func (rec *recorder) listen(t *testing.T, serve func(net.Listener, http.Handler) error) string {
	listener, err := net.Listen("tcp", testbed.Address(0))
	must(t, err)
	t.Cleanup(func() { listener.Close() })
	_, port, err := net.SplitHostPort(listener.Addr().String())
	must(t, err)
	go func() {
		_ = serve(listener, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			rec.mu.Lock()
			defer rec.mu.Unlock()
			rec.arrivals = append(rec.arrivals, arrival{port, r.Header})
			fmt.Fprint(w, "served")
		}))
	}()
	return port
}

func (rec *recorder) take() (arrivals []arrival) {
	rec.mu.Lock()
	defer rec.mu.Unlock()
	arrivals, rec.arrivals = rec.arrivals, nil
	return arrivals
}

// A probe is a request, less its caller.
type probe struct {
	line, extra string
	// admin and public say which of the generated guards' rules is meant for it.
	admin, public bool
}

var probes = []probe{
	{line: "GET /"}, {line: "GET /api/x"}, {line: "POST /api/x"}, {line: "GET /old"}, {line: "GET /v1/api/x"}, {line: "GET /page"}, {line: "GET /index.php"},
	{line: "GET /api/health", public: true},
	{line: "GET /api/health", extra: "Upgrade: h2c\nConnection: Upgrade, HTTP2-Settings\nHTTP2-Settings: AAMAAABk\n", public: true},
	{line: "GET /api/admin/x", admin: true},
	{line: "GET /api/admin/x", extra: "Upgrade: websocket\nConnection: Upgrade\n", admin: true},
	{line: "DELETE //API/admin/x", admin: true},
	{line: "GET /api;v=1/admin/x", admin: true},
	{line: "GET /api/health/%2e%2e/admin/x", admin: true},
	{line: "CONNECT /api/admin/x", admin: true},
	{line: strings.Repeat("M", 33) + " /api/admin/x", admin: true},
	{line: "OPTIONS *"},
}

// send forges an identity, and waits for the reply, whatever it is.
func (p probe) send(t *testing.T, port int, host, token, backendPort string) error {
	conn, err := net.Dial("tcp", testbed.Address(port))
	must(t, err)
	defer conn.Close()
	must(t, conn.(*net.TCPConn).SetLinger(0)) // thousands of closed sockets would slow testbed.Listeners
	must(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	if token != "" {
		p.extra += "Authorization: bearer " + token + "\n"
	}
	request := fmt.Sprintf("%s HTTP/1.1\nHost: %s\nContent-Length: 0\nX-Port: %s\nX-Gatehouse-User: mallory\nX-Gatehouse-Roles: admin\n%s\n", p.line, host, backendPort, p.extra)
	_, err = io.WriteString(conn, strings.ReplaceAll(request, "\n", "\r\n"))
	must(t, err)
	_, err = bufio.NewReader(conn).ReadString('\n')
	return err
}

// Whatever the routes, a request without the right to a guarded backend arrives there
// only under a public rule, or after a warning that names that backend. A backend counts
// as guarded if it gets a genuine identity, or serves a site that starts with a guard.
// And forward_auth takes nothing but a guard's answer for a yes, or a warning says that it may.
func TestEveryBypassIsWarnedOf(t *testing.T) {
	rec, g := new(recorder), start(t, config{app: alice + bob})
	writeFile(t, g.path("index.php"), "")
	ports := routePorts{
		main: g.port, second: testbed.Port(t), ask: testbed.Port(t), down: testbed.Port(t),
		a: rec.listen(t, http.Serve), b: rec.listen(t, http.Serve), php: rec.listen(t, fcgi.Serve),
	}
	callers := [][2]string{{"alice", g.aliceToken()}, {"bob", g.bobToken()}, {"nobody", ""}}
	doors := []struct {
		port       int
		host, site string
	}{{g.port, "localhost", "main"}, {g.port, "...", "main"}, {g.port, "other.test", "other"}, {ports.second, "localhost", "second"}}
	var configs, quiet, breached, admitted, refusedAuthRequests int

	rapid.Check(t, func(rt *rapid.T) {
		writer := &routeWriter{T: rt, routePorts: ports, sealed: map[string]bool{}}
		complaint := g.tryReload(writer.config())
		caddyfile := readFile(t, g.path("Caddyfile"))
		if complaint != "" {
			rt.Fatalf("%s\n%s", complaint, caddyfile)
		}
		testbed.Eventually(t, "the replaced sockets are closed", func() bool { return testbed.Listeners(ports.second) <= 1 && testbed.Listeners(ports.ask) <= 1 })
		warnings := g.warnings("upstream")
		lacksBackstop := strings.Contains(fmt.Sprint(g.warnings("server")), "takes for a yes")

		guarded, breaches := map[string]bool{}, map[string]string{}
		for _, door := range doors {
			sealed, drawn := writer.sealed[door.site]
			if !drawn {
				continue
			}
			for _, p := range probes {
				for _, caller := range callers {
					if caller[0] == "bob" && !p.admin {
						continue
					}
					if err := p.send(t, door.port, door.host, caller[1], ports.a); err != nil {
						rt.Fatalf("%q by %s at %+v got no reply: %v\n%s", p.line, caller[0], door, err, caddyfile)
					}
					for _, a := range rec.take() {
						falseYes := a.header.Get("X-Asked") != "" && a.header.Get("X-Allowed") == ""
						if falseYes && !lacksBackstop {
							rt.Fatalf("%q by %s at %+v passed forward_auth, though no guard answered\n%s", p.line, caller[0], door, caddyfile)
						}
						if falseYes {
							continue
						}
						user := a.header.Get("X-Gatehouse-User")
						included := a.header.Get("Caddy-Templates-Include") != ""
						// A subrequest has its page's headers, and a placeholder names no backend.
						if (user == "Alice" || sealed) && !included && a.header.Get("X-By-Placeholder") == "" {
							guarded[a.port] = true
						}
						switch {
						case caller[0] == "alice":
							if user == "Alice" {
								admitted++
							}
						case p.public && user == "":
						default:
							breaches[a.port] = fmt.Sprintf("%q by %s at %+v, as %q", p.line, caller[0], door, user)
						}
					}
				}
			}
		}
		for port := range guarded {
			named := slices.ContainsFunc(warnings, func(f verifiers.Finding) bool {
				return strings.HasSuffix(f.Subject, ":"+port) || (strings.HasSuffix(f.Subject, "X-Port}") && port == ports.a)
			})
			switch {
			case breaches[port] != "" && !named:
				rt.Fatalf("port %s got %s, with the warnings %v\n%s", port, breaches[port], warnings, caddyfile)
			case breaches[port] != "":
				breached++
			case len(warnings) == 0:
				quiet++
			}
		}
		if strings.Contains(fmt.Sprint(g.warnings("server")), "reached no guard") {
			refusedAuthRequests++
		}
		configs++
	})
	t.Logf("%d configs; guarded backends: %d in configs with no warning, %d breached and named; %d requests admitted", configs, quiet, breached, admitted)
	t.Logf("%d configs had auth requests that reached no guard", refusedAuthRequests)
	if !t.Failed() && (quiet < configs/5 || breached < configs/5 || admitted < 5*configs || refusedAuthRequests < configs/50) {
		t.Error("too few cases of a kind for the property to mean much")
	}
}
