package e2e

import (
	"fmt"
	"net/http"
	"net/url"
	"path"
	"regexp"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestRules(t *testing.T) {
	g := start(t, config{app: alice + bob, site: `
		@writes method POST PUT DELETE
		@reports {
			method GET
			path_regexp ^/Reports/
		}
		@inner {
			path /zone/*
			not path /zone/lobby
		}
		@reads {
			method GET
			path /docs/*
		}
		@expression expression {path}.startsWith('/cel/')
		@purge query action=purge
		@feed query action=display
		@hook header X-Hook ping
		@feedByExpression expression {query.show} == 'feed'
		@filtered query filter[status]=open
		@adminHost host admin.test
		gatehouse {
			public @filtered
			require @adminHost admin
			public @feed
			public @hook
			public @feedByExpression
			public /v[12]/health
			public /a%20b/*
			public /{http.request.host}/health
			public /webhook keep_authorization
			allow_backslash /users/*
			require @purge admin
			require /users/*/keys admin
			public /health
			public @reads
			public /admin/status
			require /admin/* admin
			require /admin/root root owner
			require @writes helpdesk
			require @reports admin
			require @inner admin
			require @expression admin
		}
		reverse_proxy BACKEND`})
	admin, plain := g.aliceToken(), g.bobToken()
	contains(t, g.get("/admin/x", plain).is(403).body, `"errorCode":403`, "the role admin")
	contains(t, g.get("/admin/root", admin).is(403).body, "root", "owner")
	equal(t, g.get("/webhook", "", "Authorization", "Token abc").seen().identity(), map[string]string{"Authorization": "Token abc"})
	equal(t, g.get("/webhook", admin).seen().identity(), map[string]string{})
	for _, c := range []struct {
		request, header, token string
		want                   int
	}{
		{"GET /admin/x", "", admin, 200},
		{"GET /admin", "", plain, 403},
		{"GET /administrator", "", plain, 200},
		{"GET /admin/status", "", "", 401},
		{"GET /admin/root/", "", admin, 403},
		{"GET /health", "", "", 200},
		{"GET /health", "", "nonsense", 200},
		{"GET /HEALTH", "", "", 401},
		{"GET //health", "", "", 401},
		{"GET /health;x", "", "", 401},
		{"GET /health", "X-Original-URL: /private", "", 401},
		{"GET /x", "X-Rewrite-URL: /admin/x", plain, 403},
		{"GET /docs/", "", "", 200},
		{"GET /docs/A%20b%2Fc//d", "", "", 200},
		{"GET /docs%2Fa", "", "", 401},
		{"GET /docs/a", "X-HTTP-Method-Override: PATCH", "", 401},
		{"POST /health", "", "", 401},
		{"DELETE /x", "", plain, 403},
		{"delete /x", "", plain, 403},
		{"GET /x", "X-HTTP-Method-Override: delete", plain, 403},
		{"GET /x", "X-HTTP-Method: PUT", plain, 403},
		{"GET /x", "X-Method-Override: GET, PUT", plain, 403},
		{"GET /x?a=b&_method=PUT", "", plain, 403},
		{"HEAD /Reports/1", "", plain, 403},
		{"GET /reports/1", "", plain, 403},
		{"CONNECT /Reports/1", "", plain, 400},
		{"GET x:http://x/admin/x", "", plain, 400},
		{"GET http://x/admin/x", "", plain, 403},
		{"GET /users/a%2Fb/%6beys", "", plain, 403},
		{"GET /x?action=purge&x=%zz", "", plain, 403},
		{"GET /x?a=1;action=purge", "", plain, 403},
		{"GET /x?action=list", "", plain, 200},
		{"GET /x?ACTION[]=purge", "", plain, 403},
		{"GET /check", "X-Forwarded-Uri: /x?action=purge", plain, 403},
		{"GET /check", "X-Forwarded-Uri: /admin/x", plain, 403},
		{"GET /check", "X-Forwarded-Method: DELETE", plain, 403},
		{"GET /x?action=display&id=1&id=2&action=display", "", "", 200},
		{"GET /x?action=display&action=delete", "", "", 401},
		{"GET /x?action=delete&action=display", "", "", 401},
		{"GET /x?action=display&action=delete&action=display", "", "", 401},
		{"GET /x?action=display&Action=delete", "", "", 401},
		{"GET /x?action=display&action[]=delete", "", "", 401},
		{"GET /x?action=display&[action]=delete", "", "", 401},
		{"GET /x?id=1#&action=display", "", "", 401},
		{"GET /x?action=purge#", "", plain, 403},
		{"GET /x?[action]=purge", "", plain, 403},
		{"GET /x?action%00x=purge", "", plain, 403},
		{"GET /x?_method=PUT#", "", plain, 403},
		{"GET /x?filter[status]=open&filter[author]=bob", "", "", 200},
		{"GET /x?filter[status]=open&filter[status][]=all", "", "", 401},
		{"GET /x", "X-Hook: ping\nConnection: x-hook", "", 401},
		{"GET http://admin.test./x", "", plain, 403},
		{"GET http://admin.test.:80/x", "", plain, 403},
		{"GET /x?show=feed", "", "", 200},
		{"GET /x?show=feed&show=all", "", "", 401},
		{"GET /x", "X-Hook: ping", "", 200},
		{"GET /x", "X-Hook: ping\nX-Hook: delete", "", 401},
		{"GET /v1/health", "", "", 200},
		{"GET /V1/HEALTH", "", "", 401},
		{"GET /v1//health", "", "", 401},
		{"GET /a%20b/X", "", "", 200},
		{"GET /A%20b/x", "", "", 401},
		{"GET /localhost/health", "", "", 200},
		{"GET /localhost/HEALTH", "", "", 401},
		{"GET /users/CORP%5Cann", "", plain, 200},
		{"GET /users/ann%5Ckeys", "", plain, 403},
		{"GET /users/..%5Cadmin/x", "", plain, 400},
		{"GET /x/CORP%5Cann", "", plain, 400},
		{"GET /docs/" + strings.Repeat(".a", 5000) + "//a;b/%2520c./e", "", "", 401},
		{"GET /zone/lobby", "", plain, 200},
		{"GET /zone/LOBBY", "", plain, 403},
		{"GET /CEL;x/1", "", plain, 403},
	} {
		method, target, _ := strings.Cut(c.request, " ")
		if got := g.rawPath(method, target, c.token, "X-Case: 1"+map[bool]string{true: "\n" + c.header}[c.header != ""]).status; got != c.want {
			t.Errorf("%s %s: got %d, want %d", c.request, c.header, got, c.want)
		}
	}
}

func unescape(text string) string {
	if decoded, err := url.PathUnescape(text); err == nil {
		return decoded
	}
	return text
}

var (
	semicolons     = regexp.MustCompile(`;[^/]*`)
	encodedSlashes = regexp.MustCompile(`(?i)%2f`)
	usersKeys      = regexp.MustCompile(`^/users/[^/]+/keys$`)
	trailingDots   = regexp.MustCompile(`[. ]+(/|$)`)
)

// backends are models of what each routes a request target by. They are written
// apart from the gateway's readings, which they test.
var backends = map[string]func(target string) string{
	"IIS": func(target string) string {
		return strings.ToLower(path.Clean(trailingDots.ReplaceAllString(strings.ReplaceAll(unescape(unescape(target)), `\`, "/"), "$1")))
	},
	"Tomcat": func(target string) string { return path.Clean(unescape(semicolons.ReplaceAllString(target, ""))) },
	"Tomcat behind a proxy": func(target string) string {
		return path.Clean(unescape(semicolons.ReplaceAllString(unescape(target), "")))
	},
	"Express":  func(target string) string { return strings.ToLower(strings.TrimSuffix(target, "/")) },
	"Go":       func(target string) string { return path.Clean(unescape(target)) },
	"Go's mux": func(target string) string { return path.Clean(unescape(encodedSlashes.ReplaceAllString(target, "_"))) },
	"PHP": func(target string) string {
		if u, err := url.Parse(target); err == nil { // as parse_url does, it takes //x for a host
			return strings.TrimRight(u.Path, "/")
		}
		return target
	},
}

// spelling draws one of the ways in which a path can be written.
func spelling(t *rapid.T, plain string) string {
	rarely := func(options ...string) string {
		if rapid.IntRange(0, 3).Draw(t, "") > 0 {
			return ""
		}
		return rapid.SampledFrom(options).Draw(t, "")
	}
	spelled := rarely("/", "//docs", "/docs/..", "/docs/%2e%2e", "/docs/..;", "/;x")
	for i, segment := range strings.Split(plain, "/")[1:] {
		separator := "/" + rarely("/", ";x/")
		if i > 0 && rarely("x") != "" {
			separator = rapid.SampledFrom([]string{"%2F", "%252f", "%5C"}).Draw(t, "")
		}
		if at := rapid.IntRange(0, len(segment)-1).Draw(t, ""); rarely("x") != "" {
			forms := []string{strings.ToUpper(segment[at:][:1]), fmt.Sprintf("%%%02x", segment[at]), fmt.Sprintf("%%25%02X", segment[at])}
			segment = segment[:at] + rapid.SampledFrom(forms).Draw(t, "") + segment[at+1:]
		}
		spelled += separator + segment + rarely(";a=b", ";", "%3Bx", ".", "...", "%20", "%2e", "%2520", ".%20;x")
	}
	return spelled + rarely("/", "//", "/.", "/;x")
}

// Whatever a backend reads in a request that reached it, the caller had the right to that.
func TestNoSpellingEscapesItsRule(t *testing.T) {
	guarded := block("gatehouse", "public /docs/*", "public /health", "require /admin/* admin", "require /keys admin", "require /users/*/keys admin") + "reverse_proxy BACKEND"
	g := start(t, config{app: bob, site: block("handle_path /stripped/*", guarded) +
		block("handle /rewritten/*", "uri replace /rewritten/ / 1", guarded) +
		block("handle /moved/*", "rewrite * /admin{uri}", guarded) + block("handle", guarded)})
	token, reached := g.bobToken(), 0
	rapid.Check(t, func(t *rapid.T) {
		for range 20 {
			target := rapid.SampledFrom([]string{"", "", "/stripped", "/rewritten", "/moved"}).Draw(t, "prefix") +
				spelling(t, rapid.SampledFrom([]string{"/admin/users", "/keys", "/users/a%2Fb/keys", "/health", "/docs/page", "/other/thing"}).Draw(t, "path"))
			caller := rapid.SampledFrom([]string{"", token}).Draw(t, "caller")
			r := g.rawPath("GET", target, caller)
			if r.status != http.StatusOK {
				continue
			}
			reached++
			for name, read := range backends {
				route := read(r.seen().URI)
				if strings.HasPrefix(route, "/admin/") || route == "/keys" || usersKeys.MatchString(route) || (caller == "" && route != "/health" && !strings.HasPrefix(route+"/", "/docs/")) {
					t.Fatalf("%s passed as %s, which %s reads as %s", target, r.seen().URI, name, route)
				}
			}
		}
	})
	if reached < 200 {
		t.Errorf("only %d requests reached the backend", reached)
	}
	for _, target := range []string{"/other/a%2Fb", "/other/100%25", "/other//x", "/other/a%252Fb;c=d/e.f./"} {
		equal(t, g.rawPath("GET", target, token).seen().URI, target)
	}
}

func TestNestedGuardsBothApply(t *testing.T) {
	g := start(t, config{app: alice + bob, site: block("gatehouse", "public /inner/open") + "encode gzip\n" +
		block("handle /inner/*", block("gatehouse", "require * admin"), "reverse_proxy BACKEND")})
	token := g.aliceToken()
	equal(t, g.get("/inner/x", token).seen().identity()["User"], "Alice")
	g.get("/inner/x", token, "Impersonating-User-Id", guid).is(403)
	g.get("/inner/x", g.bobToken()).is(403)
	g.get("/inner/x", "").is(401)
	g.get("/inner/open", "", "X-Gatehouse-User", "Alice").is(401)
}

// The rules of impersonation are tested beside the guard.
func TestImpersonation(t *testing.T) {
	const header = "Impersonating-User-Id"
	g := start(t, config{app: alice + bob, directive: "impersonation roles helpdesk"})
	token := g.aliceToken()
	equal(t, g.get("/portal", token, header, strings.ToLower(guid), "Connection", header).seen().identity(), map[string]string{
		"User": "Alice", "Type": "technician", "Method": "password", "Email": "alice@example.com", "Roles": "self-service", "On-Behalf-Of": guid, header: guid,
	})
	contains(t, g.get("/x", g.bobToken(), header, guid).is(403).body, "helpdesk")
	g.reload(config{app: alice, directive: "impersonation off"})
	g.get("/x", token, header, guid).is(403)
}

func TestCORS(t *testing.T) {
	const page, allow = "https://app.example.com", "Access-Control-Allow-Origin"
	g := start(t, config{app: alice, site: block("gatehouse", "cors https://APP.example.com:443/", "public /own-cors") + "reverse_proxy BACKEND"})
	preflight := func(origin string) reply {
		return g.do("OPTIONS", "/x", "", "Origin", origin, "Access-Control-Request-Method", "PATCH", "Access-Control-Request-Headers", "authorization").is(204)
	}
	allowed := preflight(page).header
	equal(t, []string{allowed.Get(allow), allowed.Get("Access-Control-Allow-Methods"), allowed.Get("Access-Control-Allow-Headers")}, []string{page, "PATCH", "authorization"})
	lacks(t, fmt.Sprint(preflight("https://app.example.com.evil.example").header), "Access-Control-Allow")
	g.do("OPTIONS", "/x", "", "Origin", page).is(401)
	equal(t, g.backend.requests.Load(), 0)

	token := g.aliceToken()
	for _, r := range []reply{
		g.signIn("alice", alicePassword, "Origin", page), g.signIn("alice", "wrong", "Origin", page),
		g.get("/x", "", "Origin", page), g.get("/x", token, "Origin", page), g.get("/own-cors", "", "Origin", page),
	} {
		equal(t, r.header.Values(allow), []string{page})
	}
	own := g.get("/own-cors", "", "Origin", page).header
	equal(t, own.Values("Access-Control-Expose-Headers"), []string{"WWW-Authenticate, Retry-After, Date, X-Total"})
	equal(t, own.Values("Vary"), []string{"Origin, Accept"})
	lacks(t, fmt.Sprint(g.get("/own-cors", "", "Origin", "https://other.example").header), "Access-Control")
	g.openSocket(token).echoes()
}
