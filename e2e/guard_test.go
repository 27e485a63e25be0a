package e2e

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"strings"
	"testing"
)

func TestNothingUnauthenticatedPasses(t *testing.T) {
	// The error route would bypass a guard that returned its refusals as errors.
	g := start(t, config{app: alice, site: "reverse_proxy BACKEND\ngatehouse\n" + block("handle_errors", "reverse_proxy BACKEND")})
	token := g.aliceToken()

	refused := g.get("/x", "").is(401)
	equal(t, refused.header.Get("WWW-Authenticate"), `Bearer realm="gatehouse"`)
	if !strings.HasPrefix(refused.body, `{"success":false,"errorCode":401,"errorText":"`) || !strings.Contains(refused.body, `","responseObject":null,"error":"`) {
		t.Fatal(refused.body)
	}
	almost := token[:len(token)-2] + string(token[len(token)-2]^1) + token[len(token)-1:]
	contains(t, g.get("/x", almost).is(401).header.Get("WWW-Authenticate"), `error="invalid_token"`)
	for _, authorization := range []string{"bearer", token, "Basic " + token, "bearer " + token + " x", "Negotiate " + token, basic("alice:" + alicePassword)} {
		g.get("/x", "", "Authorization", authorization).is(401)
	}
	g.get("/x", token, "Authorization", "bearer "+token).is(400)
	g.get("/x?access_token="+token[4:], "", "Cookie", "access_token="+token).is(401)
	for _, path := range []string{"/", "/api", "/api/tokens", "/api/token/x", "/api/token;x", "/favicon.ico", "http://other/x"} {
		for _, method := range []string{"GET", "HEAD", "POST", "OPTIONS", "TRACE", "PROPFIND"} {
			g.rawPath(method, path, "", "Origin: http://x", "Access-Control-Request-Method: GET", "Upgrade: websocket", "Connection: upgrade").is(401)
		}
	}
	for _, path := range []string{"/a/../b", "/a/./b", "/a/..", "/%2e%2e/b", "/a/..%2fb", "/%252e%252e/b", "/a/..;x/b", `/a\b`, "/a%5cb", "/a%255Cb", "/a%00", "/%c0%ae%c0%ae/b", "/api/token/../x"} {
		contains(t, g.rawPath("GET", path, token).is(400).body, `"errorCode":400`)
	}
	equal(t, g.backend.requests.Load(), 0)

	for _, scheme := range []string{"Bearer ", "BEARER ", "bearer   "} {
		g.get("/x", "", "Authorization", scheme+token).is(200)
	}
}

func TestNothingForgedPasses(t *testing.T) {
	g := start(t, config{
		global: block("servers", "expected_underscore_headers X_Gatehouse_Email Impersonating_User_Id", "expected_dot_headers X.Gatehouse.Roles"),
		app:    bob, directive: "public /open",
	})
	token := g.bobToken()
	forged := []string{
		"X-Gatehouse-User: root", "x-gatehouse-roles: admin", "X_Gatehouse_Email: a@b", "X.Gatehouse.Roles: admin", "X-Gatehouse-Assertion: x",
		"X-Gatehouse-Anything: x", "X~Gatehouse~On-Behalf-Of: x", "Impersonating_User_Id: x", "X-Other: kept",
		"Connection: X-Gatehouse-User, keep-alive", "Connection: x-gatehouse-type",
	}
	received := g.rawPath("GET", "/x", token, forged...).seen()
	equal(t, received.identity(), map[string]string{"User": "bob", "Type": "technician", "Method": "password"})
	equal(t, received.Header.Get("X-Other"), "kept")
	equal(t, g.rawPath("GET", "/open", token, append(forged, "Impersonating-User-Id: x")...).seen().identity(), map[string]string{})

	for _, announced := range []string{"Trailer: X-Gatehouse-Roles, Checksum\n", "Trailer: Checksum\n", ""} {
		for _, path := range []string{"/x", "/open"} {
			received = g.raw(fmt.Sprintf("POST %s HTTP/1.1\nHost: x\nAuthorization: bearer %s\nTransfer-Encoding: chunked\n%s\n2\nhi\n0\nX-Gatehouse-Roles: admin\nChecksum: 1\n\n", path, token, announced)).seen()
			lacks(t, fmt.Sprint(received.Trailer, received.Header["Trailer"]), "Gatehouse")
			if announced != "" {
				equal(t, received.Trailer.Get("Checksum"), "1")
			}
		}
	}
}

func TestUsersTextStaysText(t *testing.T) {
	g := newGateway(t, config{site: "gatehouse\n" +
		// Editing a header in place must not reach the next request.
		"request_header X-Gatehouse-Type ^ x\n" +
		block("reverse_proxy BACKEND", `header_up X-Seen "{http.auth.user.id}|{http.auth.user.type}|{http.auth.user.method}|{http.auth.user.email}|{http.auth.user.roles}|{http.auth.user.on_behalf_of}"`)})
	g.env = []string{"HIDDEN=leaked"}
	g.run()
	g.cliWith("long enough\n", "account", "add", "Zoë 100% {env.HIDDEN}", "--password-stdin", "--email", "z@example.com", "--role", "b", "--role", "é")
	token := g.signIn("ZOE\u0308 100% {env.HIDDEN}", "long enough").token()
	for range 2 {
		received := g.get("/x", token).seen()
		equal(t, received.identity(), map[string]string{"User": "Zo%C3%AB 100%25 {env.HIDDEN}", "Type": "xtechnician", "Method": "password", "Email": "z@example.com", "Roles": "b,%C3%A9"})
		equal(t, received.Header.Get("X-Seen"), "Zoë 100% {env.HIDDEN}|technician|password|z@example.com|b,é|")
	}
	lacks(t, g.process.Output(), "leaked")
}

func TestTrafficPassesUntouched(t *testing.T) {
	for protocol, https := range map[string]bool{"HTTP/1.1": false, "HTTP/2.0": true} {
		t.Run(protocol, func(t *testing.T) {
			g := start(t, config{app: alice, https: https})
			g.awaitCertificate()
			token := g.aliceToken()
			large := strings.Repeat(rand.Text(), 400_000)
			for _, length := range []int64{int64(len(large)), -1} {
				request := g.request(http.MethodPut, "/mirror", large, "Authorization", "bearer "+token)
				request.ContentLength = length
				response, err := g.client.Do(request)
				must(t, err)
				mirrored, err := readReply(t, response)
				must(t, err)
				equal(t, response.Proto, protocol)
				equal(t, digest(mirrored.body), digest(large))
			}
			const uri = "/a%2Fb//c%25d;e=f/g.h/?q=%zz&r=a+b"
			equal(t, g.get(uri, token).seen().URI, uri)
			g.openEvents(token)
			g.openSocket(token).echoes()
		})
	}
}
