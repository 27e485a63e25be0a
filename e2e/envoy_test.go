package e2e

import (
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

// envoyRecipe returns the code block of a language in the manual's section on Envoy.
func envoyRecipe(t *testing.T, language string) string {
	_, section, _ := strings.Cut(readFile(t, "../docs/proxies.md"), "\n## Envoy\n")
	return regexp.MustCompile("(?s)```" + language + "\n(.*?)```").FindStringSubmatch(section)[1]
}

// envoySite returns the inside of the recipe's site.
func envoySite(t *testing.T) string {
	lines := strings.Split(strings.TrimSpace(envoyRecipe(t, "caddyfile")), "\n")
	return strings.Join(lines[1:len(lines)-1], "\n") + "\n"
}

// An envoy imitates Envoy's ext_authz filter with an HTTP service, as the recipe configures it.
type envoy struct {
	gatehouse, backend string
	prefix             string
	// endpoints matches the paths that go to Gatehouse unchecked.
	endpoints *regexp.Regexp
	// asked matches the headers of an auth request, and copied those that a 200 passes on.
	asked, copied func(name string) bool
}

func newEnvoy(t *testing.T, g *gateway) *envoy {
	recipe := envoyRecipe(t, "yaml")
	setting := func(pattern string) string { return regexp.MustCompile(pattern).FindStringSubmatch(recipe)[1] }
	headerList := func(name string) func(string) bool {
		patterns := regexp.MustCompile(`{(prefix|exact): (.*?)}`).FindAllStringSubmatch(setting(name+`:\s+patterns: (.*)`), -1)
		return func(header string) bool {
			header = strings.ToLower(header)
			return slices.ContainsFunc(patterns, func(p []string) bool {
				return header == p[2] || (p[1] == "prefix" && strings.HasPrefix(header, p[2]))
			})
		}
	}
	return &envoy{
		gatehouse: testbed.Address(g.port),
		backend:   g.backend.address,
		prefix:    setting(`path_prefix: (.*)`),
		endpoints: regexp.MustCompile("^(?:" + setting(`{regex: '(.*)'}`) + ")$"),
		asked:     headerList("allowed_headers"),
		copied:    headerList("allowed_upstream_headers"),
	}
}

// start returns what a client sees.
func (e *envoy) start(t *testing.T) *gateway {
	front := newGateway(t, config{})
	server := httptest.NewServer(e)
	t.Cleanup(server.Close)
	front.url = server.URL
	_, err := fmt.Sscanf(server.URL, "http://127.0.0.1:%d", &front.port)
	must(t, err)
	return front
}

func (e *envoy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	maps.DeleteFunc(r.Header, func(name string, _ []string) bool { return strings.Contains(name, "_") })
	upstream := e.gatehouse
	if !e.endpoints.MatchString(r.URL.EscapedPath()) {
		upstream = e.backend
		if !e.authorize(w, r) {
			return
		}
	}
	httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: upstream}).ServeHTTP(w, r)
}

func (e *envoy) authorize(w http.ResponseWriter, r *http.Request) bool {
	// Opaque keeps the target byte for byte.
	check := &http.Request{Method: r.Method, Host: r.Host, URL: &url.URL{Scheme: "http", Host: e.gatehouse, Opaque: e.prefix + r.RequestURI}, Header: http.Header{}}
	for name, values := range r.Header {
		if name == "Authorization" || e.asked(name) {
			check.Header[name] = values
		}
	}
	answer, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(check)
	if err != nil {
		w.WriteHeader(http.StatusServiceUnavailable)
		return false
	}
	defer answer.Body.Close()
	if answer.StatusCode != http.StatusOK {
		maps.Copy(w.Header(), answer.Header)
		w.WriteHeader(answer.StatusCode)
		_, _ = io.Copy(w, answer.Body)
		return false
	}
	for name, values := range answer.Header {
		if e.copied(name) {
			r.Header[name] = values
		}
	}
	return true
}

func TestTheEnvoyRecipe(t *testing.T) {
	t.Parallel()
	site := strings.Replace(envoySite(t), "forward_auth\n", "forward_auth\nrequire @deletes admin\n", 1) + "@deletes method DELETE\n"
	g := start(t, config{global: behindProxy, app: alice + bob, site: site})
	front := newEnvoy(t, g).start(t)
	alices, bobs := front.aliceToken(), front.bobToken()

	front.get("/x", "", forgedIdentity...).refuses(401, "Sign in first").challenges(`Bearer realm="gatehouse"`)
	front.get("/api/admin/x", bobs).refuses(403, "the role admin")
	front.do("DELETE", "/x", "", "Authorization", "bearer "+bobs, "X-Forwarded-Method", "GET").is(403)
	for _, name := range targetHeaders {
		front.get("/x", "", name, "/api/health").is(401)
		// A client cannot pose as Envoy at the paths that lead to Gatehouse.
		front.get("/api/token/x", bobs, name, "/x").is(400)
	}
	for _, path := range []string{"/api/admin/../health", "/x/%2e%2e/api/health", "/../api/token/jwks"} {
		front.rawPath("GET", path, "").refuses(400, "dot segment")
	}
	for _, path := range []string{"/authz/api/health", "/authz/api/token/jwks", "/api/health{http.vars.none}", "/api%2Fhealth"} {
		front.rawPath("GET", path, "").is(401)
	}
	equal(t, g.backend.requests.Load(), 0)

	front.get("/api/admin/x", alices).is(200)
	equal(t, front.get("/api/health?a=b", "", "X-Gatehouse-User", "root").seen().Header.Get("X-Gatehouse-User"), "")
	posted := front.do("POST", "/a%2Fb?c=%20", "body", "Authorization", "bearer "+bobs, "X-Gatehouse-Roles", "admin").seen()
	equal(t, []string{posted.URI, posted.BodyHash}, []string{"/a%2Fb?c=%20", digest("body")})
	for name, want := range map[string]string{"X-Gatehouse-User": "bob", "X-Gatehouse-Roles": "", "Authorization": ""} {
		equal(t, posted.Header.Get(name), want)
	}
	front.signOut(bobs).is(200)
	front.dead(bobs)
}

func TestAWronglyWrittenEnvoyRecipeRefuses(t *testing.T) {
	t.Parallel()
	site := envoySite(t)
	g := start(t, config{site: site})
	refusesAll := func(e *envoy) {
		t.Helper()
		front := e.start(t)
		for _, method := range []string{"GET", "POST"} {
			front.do(method, "/x", "")
			front.do(method, "/api/admin/x", "")
			front.do(method, "/api/admin/x", "", "X-Forwarded-Uri", "/api/health", "X-Forwarded-Method", "GET")
		}
		equal(t, g.backend.requests.Load(), 0)
	}
	for _, prefix := range []string{"", "/other"} {
		e := newEnvoy(t, g)
		e.prefix = prefix
		refusesAll(e)
	}
	for _, wrong := range []string{
		block("handle /api/*", strings.Replace(site, "bind 127.0.0.1", "", 1)),
		strings.Replace(site, "gatehouse {", "gatehouse /api/* {", 1),
		block("gatehouse", "forward_auth"),
	} {
		g.reload(config{site: wrong})
		refusesAll(newEnvoy(t, g))
	}

	// Envoy keeps the client's Host, so a site that has a host is not the one that is asked.
	g.write(config{site: site})
	withHost := strings.Replace(readFile(t, g.path("Caddyfile")), "http://:", "http://gatehouse.internal:", 1)
	g.adminCall(http.MethodPost, "/load", withHost, "Content-Type", "text/caddyfile").is(200)
	g.awaitHandover()
	refusesAll(newEnvoy(t, g))
}
