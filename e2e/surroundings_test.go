package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/fcgi"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

func TestANamedRouteKeepsEveryGuard(t *testing.T) {
	t.Parallel()
	g := start(t, config{app: alice + bob})
	admin, plain := g.aliceToken(), g.bobToken()
	for _, route := range []string{
		"header X-Frame-Options DENY\ngatehouse\n" + block("gatehouse", "require * admin"),
		"gatehouse\n" + block("gatehouse", "require * admin"),
		"header X-Frame-Options DENY\n" + block("gatehouse", "require * admin"),
		block("gatehouse", "require * admin") + "reverse_proxy BACKEND",
	} {
		g.reload(config{app: alice + bob, site: "invoke guard\nreverse_proxy BACKEND", after: block("&(guard)", route)})
		g.dead("")
		g.get("/x", plain).is(403)
		g.get("/x", admin).seen()
	}
	const warning = "Caddy may drop that whole block"
	g.reload(config{site: block("route", "gatehouse")})
	lacks(t, g.process.Output(), warning)
	g.reload(config{site: "invoke guard", after: block("&(guard)", "header X-Frame-Options DENY", block("route", "gatehouse"))})
	g.awaitLog(warning)
}

func TestErrorRoutesKeepTheCallerAndEndWithTheirAccess(t *testing.T) {
	t.Parallel()
	down := "reverse_proxy " + testbed.Address(testbed.Port(t)) + "\n"
	for name, guard := range map[string]string{"guarded": block("gatehouse", "assertion backend bearer"), "unguarded": ""} {
		for _, https := range []bool{false, true} {
			t.Run(fmt.Sprint(name, " ", https), func(t *testing.T) {
				g := start(t, config{app: alice, https: https, site: block("gatehouse", "assertion first bearer") + down + block("handle_errors 502", guard, "reverse_proxy BACKEND")})
				g.awaitCertificate()
				token, other := g.aliceToken(), g.aliceToken()
				equal(t, g.get("/x", token).seen().identity()["User"], "Alice")
				events := g.openEvents(token)
				g.signOut(token).is(200)
				events.breaks()
				g.works(other)
			})
		}
	}
	g := start(t, config{site: "gatehouse\nreverse_proxy BACKEND\n" + block("handle_errors", "gatehouse", "reverse_proxy BACKEND")})
	g.raw("GET /x HTTP/1.1\nHost: ...\nX-Gatehouse-User: root\n\n").is(401)
	g.rawPath(strings.Repeat("A", 33), "/x", "").is(401)
	equal(t, g.backend.requests.Load(), 0)
}

func TestATemplatesSubrequestHasItsCaller(t *testing.T) {
	t.Parallel()
	page := func(path string) string {
		return "templates\nheader Content-Type text/plain\nrespond `{{httpInclude \"" + path + "\"}}`"
	}
	guard := block("gatehouse", "require /admin admin")
	g := start(t, config{app: alice + bob, site: block("handle /page", guard, page("/admin")) + block("handle /open", page("/x")) + block("handle", guard, "reverse_proxy BACKEND")})
	equal(t, g.get("/page", g.aliceToken()).seen().identity(), map[string]string{
		"User": "Alice", "Type": "technician", "Method": "password", "Email": "alice@example.com", "Roles": "admin,helpdesk",
	})
	g.get("/page", g.bobToken()).is(500)
	g.openEvents(g.aliceToken())
	for session := range 10 {
		g.get("/open", "", "X-Gatehouse-User", "Alice", fmt.Sprint("X-Gatehouse-Session-", session), "").is(500)
	}
	equal(t, g.backend.requests.Load(), 2)
}

func TestPlaceholdersAndTheAccessLogNameTheCaller(t *testing.T) {
	t.Parallel()
	proxy := block("reverse_proxy BACKEND", `header_up Remote-User "<{http.auth.user.id}{http.auth.user.roles}>"`)
	g := start(t, config{app: bob, site: "log\n" + block("gatehouse", "public /open", "public /inner keep_authorization", "public /who identify", "require /admin admin") +
		block("handle /inner", block("route", `request_header Authorization "bearer {header.X-Token}"`, "gatehouse", proxy)) + block("handle", proxy)})
	token := g.bobToken()
	user := func(r reply) string { return r.seen().Header.Get("Remote-User") }
	equal(t, []string{user(g.get("/open", token)), user(g.get("/who", "")), user(g.get("/who", token))}, []string{"<>", "<>", "<bob>"})
	g.get("/admin", token).is(403)
	testbed.Eventually(t, "the 403 is logged with its user", func() bool {
		return strings.Contains(g.process.Output(), `"user_id":"bob"`) && strings.Contains(g.process.Output(), `"status":403`)
	})
	for line := range strings.Lines(g.process.Output()) {
		if strings.Contains(line, `"status":403`) {
			contains(t, line, `"user_id":"bob"`)
		}
	}
	g.reload(config{app: bob, site: strings.TrimPrefix(g.config.site, "log\n")})
	equal(t, user(g.get("/inner", "", "X-Token", token)), "<bob>")
}

func TestRewordingARefusalAsTheManualShows(t *testing.T) {
	t.Parallel()
	site := example(t, "api.md", "caddyfile")
	g := start(t, config{site: strings.ReplaceAll(site[strings.Index(site, "{")+1:strings.LastIndex(site, "}")], "localhost:9000", "BACKEND")})
	refused := g.get("/api/x", "").is(401)
	contains(t, refused.body, "https://help.example.com")
	contains(t, refused.header.Get("WWW-Authenticate"), "Bearer")
	equal(t, g.backend.requests.Load(), 0)
}

func TestARefusalDoesNotWaitForTheBody(t *testing.T) {
	t.Parallel()
	// With timeouts of an hour, a gateway that waited would outlast the test's patience.
	g := start(t, config{global: block("servers", block("timeouts", "read_body_idle 1h")), app: bob + block("limits", "body_timeout 1h"), directive: "require /admin admin"})
	for head, want := range map[string]int{
		"PUT /x HTTP/1.1\nAuthorization: bearer nonsense\nExpect: 100-continue\nContent-Length: 9": 401,
		"PUT /x HTTP/1.1\nTransfer-Encoding: chunked":                                              401,
		"PUT /admin HTTP/1.1\nAuthorization: bearer " + g.bobToken() + "\nContent-Length: 9":       403,
		"PUT /api/token HTTP/1.1\nExpect: 100-continue\nContent-Length: 9":                         405,
	} {
		conn, err := net.Dial("tcp", testbed.Address(g.port))
		must(t, err)
		must(t, conn.SetDeadline(time.Now().Add(patience)))
		_, err = io.WriteString(conn, strings.ReplaceAll(head+"\nHost: x\n\n", "\n", "\r\n"))
		must(t, err)
		response, err := http.ReadResponse(bufio.NewReader(conn), nil)
		must(t, err)
		r, err := readReply(t, response)
		must(t, err)
		r.is(want)
		must(t, conn.Close())
	}
}

func TestExpiryLetsARequestFinishAndRevocationDoesNot(t *testing.T) {
	t.Parallel()
	var (
		g                         *gateway
		kept, revoked             string
		keptUpload, revokedUpload openUpload
		events                    stream
	)
	beforeExpiry(t, func(lifetime time.Duration) (err error) {
		g = start(t, config{app: alice + "token_lifetime " + lifetime.String()})
		kept, revoked = g.aliceToken(), g.aliceToken()
		keptUpload, err = g.tryUpload(kept)
		if err != nil {
			return err
		}
		revokedUpload, err = g.tryUpload(revoked)
		if err != nil {
			return err
		}
		events, err = g.tryStream("/events", revoked)
		return err
	})
	events.breaks()
	g.dead(kept, revoked)
	g.aliceToken() // issuing clears away expired tokens
	g.awaitOpen(2)
	g.signOut(revoked).is(200)
	equal(t, <-revokedUpload.status == http.StatusOK, false)
	must(t, keptUpload.body.Close())
	equal(t, <-keptUpload.status, http.StatusOK)
}

// An openUpload is a POST whose body has not ended.
type openUpload struct {
	body *io.PipeWriter
	// status gets the reply's status, or 0 if the connection broke.
	status chan int
}

// tryUpload starts an upload, and waits until the backend has it or it has been refused.
func (g *gateway) tryUpload(token string) (openUpload, error) {
	reader, writer := io.Pipe()
	g.t.Cleanup(func() { writer.Close() })
	request := g.request("POST", "/x", "", "Authorization", "bearer "+token)
	request.Body = reader
	request.ContentLength = -1
	before := g.backend.requests.Load()
	status := make(chan int, 1)
	go func() {
		response, err := g.client.Do(request)
		if err != nil {
			status <- 0
			return
		}
		response.Body.Close()
		status <- response.StatusCode
	}()
	if _, err := io.WriteString(writer, "start"); err != nil {
		return openUpload{}, err
	}
	testbed.Eventually(g.t, "the upload has arrived or been refused", func() bool {
		return g.backend.requests.Load() > before || len(status) > 0
	})
	if len(status) > 0 {
		return openUpload{}, fmt.Errorf("the upload ended with %d", <-status)
	}
	return openUpload{body: writer, status: status}, nil
}

func TestRevocationEndsAnIdleFastCGIStreamForItsClient(t *testing.T) {
	t.Parallel()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	over := make(chan struct{})
	t.Cleanup(func() { close(over); listener.Close() })
	go fcgi.Serve(listener, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { //nolint:errcheck // it ends with the listener
		w.Header().Set("Content-Type", "text/event-stream")
		fmt.Fprint(w, "data: first\n")
		w.(http.Flusher).Flush()
		<-over
	}))
	for _, https := range []bool{false, true} {
		g := start(t, config{app: alice, https: https, site: "gatehouse\n" + block("reverse_proxy "+listener.Addr().String(), "transport fastcgi")})
		g.awaitCertificate()
		token := g.aliceToken()
		events := g.openEvents(token)
		g.signOut(token).is(200)
		events.breaks()
	}
}

func TestOneStaleMachineLocksNoOfficeOut(t *testing.T) {
	store := "store redis " + testbed.StartRedis(t, testbed.RedisOptions{}).URL() + "\n"
	c := config{global: behindProxy, app: store + alice + bob + block("limits", "address_failures 12", "trusted_addresses 198.51.100.0/24")}
	a, b := start(t, c), start(t, c)
	office, secret := from("192.0.2.1"), a.addApplication("job")
	a.signIn("alice", alicePassword, office...).is(200)
	for i := range 13 {
		a.signInClient("job", "stale", office...)
		a.signIn(fmt.Sprint("stale", i), "stale", office...)
		a.signIn(fmt.Sprint("stale", i), "stale", from("198.51.100.1")...).is(400)
	}
	b.signIn("bob", bobPassword, office...).is(429)
	b.signIn("alice", alicePassword, office...).is(200)
	b.signInClient("job", secret, office...).is(200)
	contains(t, a.cli("unblock", "::ffff:192.0.2.1"), "Unblocked 192.0.2.1.")
	b.signIn("bob", bobPassword, office...).is(200)
	contains(t, a.cli("unblock", "2001:db8::7"), "2001:db8::/64")
	contains(t, a.cliFails("unblock", "192.0.2.0/24"), "not one address")
}
