package e2e

import (
	"fmt"
	"net"
	"net/http"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

// inside returns the lines of the first Caddyfile block on a page that opens with head.
func inside(t *testing.T, page, head string) string {
	t.Helper()
	_, rest, found := strings.Cut(readFile(t, "../docs/"+page), "\n"+head+" {\n")
	equal(t, found, true)
	lines, _, _ := strings.Cut(rest, "\n"+strings.Repeat("\t", strings.Count(head, "\t"))+"}\n")
	return lines + "\n"
}

// asked is the gateway of docs/proxies.md, with further settings.
func asked(t *testing.T, app string, directive ...string) config {
	return config{
		global: block("servers", inside(t, "proxies.md", "\tservers")), app: app,
		site: "log\n" + block("gatehouse", append(directive, inside(t, "proxies.md", "\tgatehouse"))...),
	}
}

func (g *gateway) inRecipe(text string) string {
	return strings.NewReplacer("127.0.0.1:8080", testbed.Address(g.port), "127.0.0.1:9000", g.backend.address).Replace(text)
}

func (g *gateway) startNginx(t *testing.T) *gateway {
	return g.startNginxWith(t, example(t, "proxies.md", "nginx"))
}

func (g *gateway) startNginxWith(t *testing.T, recipe string) *gateway {
	front := newGateway(t, config{})
	recipe = strings.Replace(g.inRecipe(recipe), "listen 80;", "listen "+testbed.Address(front.port)+";", 1)
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		recipe += kind + "_temp_path " + kind + ";\n"
	}
	file := writeFile(t, front.path("nginx.conf"), "daemon off; master_process off; pid pid; error_log stderr; events {}\n"+
		block("http", "access_log off; client_max_body_size 8m; types { text/html html; }", recipe))
	process := testbed.Start(t, exec.Command(testbed.Need(t, "nginx"), "-p", front.dir, "-c", file))
	testbed.Eventually(t, "nginx listens", func() bool { return process.Exited() || testbed.Listening(testbed.Address(front.port)) })
	return front
}

// throughEachProxy runs a test with a gateway of its own behind each recipe.
func throughEachProxy(t *testing.T, c config, test func(t *testing.T, g, front *gateway)) {
	t.Run("nginx", func(t *testing.T) {
		g := start(t, c)
		test(t, g, g.startNginx(t))
	})
	t.Run("caddy", func(t *testing.T) {
		g := start(t, c)
		test(t, g, start(t, config{site: g.inRecipe(inside(t, "proxies.md", "api.example.com"))}))
	})
}

// callingFrom returns the same gateway for a client at another loopback address.
func (g *gateway) callingFrom(address string) *gateway {
	other, dialer := *g, &net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(address)}}
	other.url = "http://" + testbed.Address(g.port)
	other.client = &http.Client{Transport: &http.Transport{DialContext: dialer.DialContext, DisableKeepAlives: true}}
	return &other
}

// refuses checks that a reply is the gateway's own refusal.
func (r reply) refuses(status int, text string) reply {
	r.t.Helper()
	contains(r.t, r.is(status).body, fmt.Sprintf(`{"success":false,"errorCode":%d,`, status), text)
	contains(r.t, r.header.Get("Content-Type"), "application/json")
	return r
}

func (r reply) challenges(want ...string) {
	r.t.Helper()
	equal(r.t, r.header.Values("WWW-Authenticate"), want)
}

const endUser = "6F9619FF-8B86-D011-B42D-00C04FC964FF"

var (
	targetHeaders  = []string{"X-Forwarded-Uri", "X-Original-URI", "X-Original-URL", "X-Forwarded-Url", "X-Envoy-Original-Path"}
	forgedIdentity = []string{
		"X-Gatehouse-User", "root", "x-gatehouse-user", "root", "X-Gatehouse-Type", "root", "X-Gatehouse-Method", "root", "X-Gatehouse-Email", "root",
		"X-Gatehouse-Roles", "admin", "X-Gatehouse-On-Behalf-Of", "root", "X-Gatehouse-Assertion", "root", "X_Gatehouse_Roles", "admin", "X.Gatehouse.Roles", "admin",
	}
	bobsIdentity = map[string]string{"User": "bob", "Type": "technician", "Method": "password"}
)

func TestRecipesTellTheBackendWhoCalls(t *testing.T) {
	c := asked(t, alice+bob, "public /hooks/* keep_authorization", "public /news identify", "impersonation roles helpdesk")
	throughEachProxy(t, c, func(t *testing.T, g, front *gateway) {
		alices, bobs, nobody := front.aliceToken(), front.bobToken(), map[string]string{}
		front.get("/x", "", forgedIdentity...).refuses(401, "Sign in first")
		equal(t, g.backend.requests.Load(), 0)
		equal(t, front.get("/x", bobs, forgedIdentity...).seen().identity(), bobsIdentity)
		equal(t, front.get("/x", bobs, "Connection", "X-Gatehouse-User, X-Forwarded-Uri").seen().identity(), bobsIdentity)
		equal(t, front.get("/api/admin/x", alices, forgedIdentity...).seen().identity(),
			map[string]string{"User": "Alice", "Type": "technician", "Method": "password", "Email": "alice@example.com", "Roles": "admin,helpdesk"})

		equal(t, front.get("/api/health", bobs, append(forgedIdentity, "Impersonating-User-Id", endUser)...).seen().identity(), nobody)
		equal(t, front.get("/news", "", forgedIdentity...).seen().identity(), nobody)
		equal(t, front.get("/news", bobs, forgedIdentity...).seen().identity(), bobsIdentity)
		front.get("/news", "stale").is(401)
		const foreign = "Token {env.PATH} $host"
		equal(t, front.get("/hooks/a", "", "Authorization", foreign).seen().identity(), map[string]string{"Authorization": foreign})
		equal(t, front.get("/hooks/a", bobs).seen().identity(), nobody)

		acting := front.get("/x", alices, "Impersonating-User-Id", "{"+strings.ToLower(endUser)+"}").seen().identity()
		equal(t, []string{acting["Roles"], acting["On-Behalf-Of"], acting["Impersonating-User-Id"]}, []string{"self-service", endUser, endUser})
		front.get("/api/admin/x", alices, "Impersonating-User-Id", endUser).refuses(403, "admin")
		front.get("/x", bobs, "Impersonating-User-Id", endUser).refuses(403, "helpdesk")

		body := strings.Repeat("0123456789", 200_000)
		posted := front.do("POST", "/a%2Fb?c=%20", body, "Authorization", "bearer "+bobs).seen()
		equal(t, []string{posted.Method, posted.URI, posted.BodyHash}, []string{"POST", "/a%2Fb?c=%20", digest(body)})
		front.do("POST", "/x", "small").refuses(401, "Sign in first")
		front.do("HEAD", "/x", "").is(401)

		upgrade := front.get("/api/health", "", "Connection", "Upgrade, HTTP2-Settings", "Upgrade", "h2c", "HTTP2-Settings", "AAMAAABk")
		equal(t, upgrade.seen().Header.Get("Upgrade"), "")
		socket := front.openSocket(bobs)
		front.signOut(bobs).is(200)
		front.dead(bobs)
		socket.echoes() // as the page says
	})
}

func TestRecipesBelieveNoClient(t *testing.T) {
	c := asked(t, bob, "public @reads", "public @docs", "require @deletes admin", "require @office admin")
	c.site += block("@reads", "method GET", "path /wiki") + "@docs host docs.example\n@deletes method DELETE\n@office host office.example\n"
	throughEachProxy(t, c, func(t *testing.T, g, front *gateway) {
		bobs := front.bobToken()
		at := func(host, token string, lines ...string) reply {
			return front.raw("GET /x HTTP/1.1\n" + strings.Join(append(lines, "Host: "+host, "Authorization: bearer "+token), "\n") + "\n\n")
		}
		for _, name := range targetHeaders {
			front.get("/x", "", name, "/api/health").is(401)
			front.get("/api/admin/x", bobs, name, "/x").is(403)
		}
		for _, name := range []string{"X-Forwarded-Method", "X-Original-Method", "X-HTTP-Method-Override"} {
			front.do("PUT", "/wiki", "", name, "GET").is(401)
			front.do("DELETE", "/x", "", name, "GET", "Authorization", "bearer "+bobs).is(403)
		}
		for _, name := range []string{"X-Forwarded-Host", "X-Original-Host"} {
			at("api.example", "none", name+": docs.example").is(401)
			at("office.example", bobs, name+": api.example").is(403)
		}
		front.rawPath("GET", "/API/admin;a/x", bobs).is(403)
		front.rawPath("GET", "/api/health/../admin/x", "").refuses(400, "dot segment")
		front.rawPath("GET", "/x/%2e%2e/api/health", "").refuses(400, "dot segment")
		equal(t, g.audit("forbidden", 1)[1].Request, "GET /api/admin/x")
		equal(t, g.backend.requests.Load(), 0)

		front.get("/wiki", "").is(200)
		at("docs.example", "none").is(200)
		// The gateway was not shown these, so the backend is not either.
		lacks(t, front.get("/x", bobs, "X-Forwarded-Uri", "/unseen", "X-Forwarded-Method", "unseen", "X-Forwarded-Host", "unseen").is(200).body, "unseen")
	})
}

func TestRecipesKeepOurReplies(t *testing.T) {
	p := startProvider(t)
	unverifiable := p.accessToken("web")
	p.down.Store(true)
	job := block("application job", "secret_hash "+digest(appSecret), "allow 127.0.0.2/32")
	c := asked(t, bob+job+p.block("corp", "resource web"), "accept token sso", "rate_limit /few 2 1h", "public /open", "rate_limit /open 1 1h")
	throughEachProxy(t, c, func(t *testing.T, g, front *gateway) {
		const challenge = `Bearer realm="gatehouse"`
		bobs := front.bobToken()
		front.get("/x.html", "").refuses(401, "Sign in first").challenges(challenge)
		front.get("/x", "stale").refuses(401, "revoked").challenges(challenge + `, error="invalid_token"`)
		front.get("/api/admin/x", bobs).refuses(403, "the role admin").challenges(challenge + `, error="insufficient_scope"`)
		front.get("/x", bobs, "Impersonating-User-Id", "nonsense").refuses(400, "GUID").challenges()
		equal(t, front.get("/x", unverifiable).refuses(503, "Try again").header.Values("Retry-After"), []string{"5"})

		for i, status := range []int{200, 200, 429} {
			r := front.do("POST", "/few", "body", "Authorization", "bearer "+bobs).is(status)
			equal(t, r.header.Values("RateLimit-Policy"), []string{`"2-in-3600s";q=2;w=3600`})
			contains(t, r.header.Get("RateLimit"), fmt.Sprintf(";r=%d;", max(0, 1-i)))
			equal(t, r.header.Get("Retry-After") != "", status == 429)
		}
		front.get("/few", bobs).refuses(429, "Too many requests")
		for result, count := range map[string]float64{"allowed": 2, "rate_limited": 2, "unauthorized": 2, "forbidden": 1, "bad_request": 1, "unavailable": 1} {
			equal(t, g.metric(`caddy_gatehouse_requests_total{result="`+result+`"}`), count)
		}
		plain := front.get("/x", bobs).is(200)
		lacks(t, fmt.Sprint(plain.header), "Ratelimit", "Www-Authenticate", "Gatehouse")

		allowed, other := front.callingFrom("127.0.0.2"), front.callingFrom("127.0.0.3")
		jobs := allowed.signInClient("job", appSecret).token()
		allowed.works(jobs)
		other.signInClient("job", appSecret, from("127.0.0.2")...).is(400)
		other.get("/x", jobs, from("127.0.0.2")...).refuses(403, "from this address")
		other.get("/open", "").is(200)
		other.get("/open", "", from("127.0.0.9")...).is(429)
		allowed.get("/open", "").is(200)

		before := g.backend.requests.Load()
		g.kill()
		equal(t, front.get("/api/health", "").status/100, 5)
		equal(t, g.backend.requests.Load(), before)
	})
}

func TestRecipesKeepAssertionsFromClients(t *testing.T) {
	for header, directive := range map[string]string{"Assertion": "assertion backend", "Authorization": "assertion backend bearer"} {
		c := asked(t, bob+app, directive, "url https://api.example.com/api")
		c.site = "log\n" + block("route", "encode", strings.TrimPrefix(c.site, "log\n")) // encode holds an answer's header back
		throughEachProxy(t, c, func(t *testing.T, g, front *gateway) {
			bobs := front.bobToken()
			r := front.get("/x", bobs, forgedIdentity...)
			assertion := strings.TrimPrefix(r.seen().identity()[header], "Bearer ")
			contains(t, string(payloadOf(t, assertion)), `"sub":"bob"`, `"aud":"backend"`)
			lacks(t, r.body, bobs)
			lacks(t, fmt.Sprint(r.header), assertion)

			for _, name := range targetHeaders {
				for _, path := range []string{"/api/token", "/api/token/x", "/api/token#x", "/x/../api/token", "/x/.well-known/oauth-x", "/_gatehouse"} {
					for _, method := range []string{"GET", "POST"} {
						lacks(t, fmt.Sprint(front.rawPath(method, path, bobs, name+": /x").header), assertion)
					}
				}
			}
			contains(t, front.post("/api/token/introspect", "token="+bobs, "Authorization", basic("my-app:"+appSecret)).is(200).body, `"active":true`)
			contains(t, front.get("/api/token/jwks", "", "X-Original-URI", "/x").is(200).body, `"keys"`)
			front.post("/api/externalToken", "").fails(400, "unsupported_grant_type")
			for _, path := range []string{"/.well-known/oauth-protected-resource/api", "/api/.well-known/openid-configuration"} {
				contains(t, front.get(path, "").is(200).body, `"https://api.example.com/api"`)
			}
			g.awaitLog("openid-configuration")
			lacks(t, g.process.Output(), assertion)
		})
	}
}

func TestRecipesCarryKerberos(t *testing.T) {
	kdc := testbed.StartKDC(t)
	c := asked(t, block("technician ali", "login alice@example.test")+block("domain EX", "realm example.test", "keytab "+kdc.Keytab), "accept token windows")
	throughEachProxy(t, c, func(t *testing.T, _, front *gateway) {
		// A newer nginx hands on both by itself, and so has the second twice.
		equal(t, front.get("/x", "").is(401).header.Values("WWW-Authenticate")[:2], []string{"Negotiate", `Bearer realm="gatehouse"`})
		alices := kdc.Kinit(t, "alice")
		equal(t, front.curlNegotiate(alices).seen().identity(), map[string]string{"User": "ali", "Type": "technician", "Method": "kerberos"})
		client := testbed.StartGSSClient(t, alices, testbed.GSSNegotiate)
		must(t, client.Finish(t, front.get("/x", "", "Authorization", negotiate(client.Begin(t))).is(200).negotiation()))
	})
}

func TestQuestions(t *testing.T) {
	c := asked(t, bob, "public @reads", "require @office admin", "allow_backslash /users/*")
	c.site += block("@reads", "method GET", "path /wiki") + "@office host office.example\nreverse_proxy BACKEND"
	g := start(t, c)
	bobs := g.bobToken()
	g.get("/api/health", bobs).refuses(400, "Have the proxy set X-Forwarded-Uri")
	for _, target := range []string{"x", "/%zz", "x:y", "/api/health, /x"} {
		g.get("/", bobs, "X-Forwarded-Uri", "/x", "X-Original-URI", target).refuses(400, "one path or URL")
	}
	copied := regexp.MustCompile(`X-Gatehouse-[\w-]+|Impersonating-User-Id|Authorization`).FindAllString(inside(t, "proxies.md", "\t\tforward_auth 127.0.0.1:8080"), -1)
	equal(t, len(copied), 9)
	for _, name := range targetHeaders {
		g.get("/api/health", "", name, "/x").is(401)
		g.get("/", bobs, name, "https://api.example/api/admin/x").is(403)
		answer := g.get("/api/admin/x", "", append(forgedIdentity, name, "/api/health")...).is(200)
		for _, header := range copied {
			equal(t, answer.header.Values(header), []string{""})
		}
	}
	g.get("/", "", "X-Original-URI", "/wiki", "X-Original-Method", "GET").is(200)
	g.get("/", "", "X-Original-URI", "/wiki").is(401)
	g.get("/", bobs, "X-Original-URI", "/users/a%5Cb").is(200)
	g.get("/", bobs, "X-Original-URI", "/x/a%5Cb", "X-Forwarded-Uri", "/users/a").is(400)
	g.do("PUT", "/", "", "X-Original-URI", "/wiki", "X-Forwarded-Method", "GET").is(401)
	g.get("/", bobs, "X-Original-URI", "/x", "X-Forwarded-Method", "GET", "X-Original-Method", "CONNECT").is(400)
	g.get("/", bobs, "X-Original-URL", "https://office.example/x", "X-Forwarded-Host", "api.example").is(403)
	g.raw("GET / HTTP/1.1\nHost: office.example\nX-Original-URI: /x\nX-Forwarded-Host: api.example\nAuthorization: bearer " + bobs + "\n\n").is(403)
	equal(t, g.get("/api/token/jwks", "", "X-Forwarded-Uri", "/api/token/jwks").status/100, 4)
	equal(t, g.backend.requests.Load(), 0)

	for setting, complaint := range map[string]string{
		"cors https://app.example":                                            "set CORS up in the other proxy",
		"relay https://localhost/backend":                                     "where Gatehouse is the proxy",
		block("backend_token https://localhost/token", "for *", "client a b"): "where Gatehouse is the proxy",
	} {
		contains(t, g.tryReload(asked(t, bob, setting)), complaint)
	}
	contains(t, g.tryReload(asked(t, block("domain EX", "ntlm /bin/true"), "accept windows")), "needs a domain with a keytab")
	c = asked(t, bob, "require @outside admin")
	c.site += "@outside not remote_ip 10.0.0.0/8"
	contains(t, g.tryReload(c), "match on client_ip")
}

// Without forward_auth in the directive, what a question names can only make a rule apply.
func TestAPlainGuardThatCaddyAsks(t *testing.T) {
	g := start(t, config{app: alice + bob, site: block("gatehouse", "public /api/health", "require /api/admin/* admin") + "respond 200"})
	front := start(t, config{site: block("forward_auth "+testbed.Address(g.port), "uri /check") + "reverse_proxy BACKEND"})
	bobs := g.bobToken()
	front.get("/api/admin/x", bobs).is(403)
	front.get("/api/admin/x", bobs, "X-Forwarded-Uri", "/x").is(403)
	front.get("/x", "", "X-Original-URI", "/api/health").is(401)
	equal(t, front.backend.requests.Load(), 0)
	front.works(bobs)
	front.get("/api/admin/x", g.aliceToken()).is(200)
}
