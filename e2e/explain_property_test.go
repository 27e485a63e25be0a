package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/fcgi"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

// drawRules returns the named matchers and the rules of one guard.
func drawRules(w *routeWriter) (matchers, rules string) {
	for range rapid.IntRange(0, 3).Draw(w.T, "") {
		w.names++
		name := fmt.Sprint("@m", w.names)
		matchers += name + " " + w.pick(
			"path /api/admin/*", "path /api/*/admin/**", "path /api/health /old", "not path /api/*", "method POST", "query a=1", "header X-Tenant blue",
			"vars {http.auth.user.id} bob", "not vars {http.auth.user.type} technician", "path_regexp ^/api/[xy]$", "client_ip 127.0.0.0/8",
		) + "\n"
		rules += fmt.Sprintf(w.pick("require %s admin", "require %s helpdesk introspect", "require %s owner", "public %s", "public %s identify"), name) + "\n"
	}
	return matchers, rules + w.pick("", "", "", "", "impersonation off", "audience other")
}

// On generated routes and rules, `explain` says what the server then does: whether the request
// gets to a backend, and to which, or else with which status a guard refuses it.
func TestExplainAgreesWithTheServer(t *testing.T) {
	t.Parallel()
	rec, g := new(recorder), start(t, config{app: alice + bob + app})
	writeFile(t, g.path("index.php"), "")
	ports := routePorts{
		main: g.port, second: testbed.Port(t), ask: testbed.Port(t), down: testbed.Port(t),
		a: rec.listen(t, http.Serve), b: rec.listen(t, http.Serve), php: rec.listen(t, fcgi.Serve),
	}
	tokens := []string{"", g.aliceToken(), g.bobToken(), g.appToken()}
	ids := map[string]string{}
	for _, token := range tokens[1:] {
		ids[token] = strings.TrimPrefix(digest(token), "sha256:")[:24]
	}
	seen := map[string]int{}

	rapid.Check(t, func(rt *rapid.T) {
		writer := &routeWriter{T: rt, routePorts: ports, sealed: map[string]bool{}, rules: drawRules}
		c := writer.config()
		c.app += app
		if complaint := g.tryReload(c); complaint != "" {
			rt.Fatalf("%s\n%s", complaint, readFile(t, g.path("Caddyfile")))
		}
		for range 25 {
			method, token := writer.pick("GET", "GET", "POST"), writer.pick(tokens...)
			path := writer.pick("/", "/api/x", "/api/x?a=1", "/api/health", "/api/admin/x", "/API/admin;v=1/x", "/api/v2/admin/a/b", "/old", "/v1/api/admin/x", "/index.php", "/api/%2e%2e/x")
			headers := []string{"X-Port: " + ports.a, writer.pick("A: b", "A: b", "X-Tenant: blue", "X-Http-Method-Override: POST", "Impersonating-User-Id: "+endUser)}
			inquiry, _ := json.Marshal(struct {
				Method, URL, Token, From string
				Headers                  []string
			}{method, g.url + path, ids[token], "127.0.0.1", headers})
			said := decode[explanation](t, g.adminCall(http.MethodPost, "/gatehouse/explain", string(inquiry)).is(http.StatusOK).body)
			if len(rec.take()) > 0 {
				rt.Fatalf("%s reached a backend", inquiry)
			}
			if len(said.Uncertain) > 0 {
				seen["uncertain"]++
				continue
			}
			got := g.rawPath(method, path, token, append(headers, "Content-Length: 0")...)
			arrivals := rec.take()

			var kind string
			var agrees bool
			switch {
			case len(said.Upstreams) > 0 && strings.HasSuffix(said.Upstreams[0], fmt.Sprint(":", ports.down)):
				kind, agrees = "down", true // error routes take over
			case len(said.Upstreams) > 0:
				kind = fmt.Sprint("proxied, guarded: ", said.Guarded)
				named := func(a arrival) bool {
					return strings.Contains(said.Upstreams[0], a.port) || strings.Contains(said.Upstreams[0], "X-Port")
				}
				agrees = slices.ContainsFunc(arrivals, named)
			case said.Status != http.StatusOK:
				kind, agrees = fmt.Sprint(said.Status), got.status == said.Status && len(arrivals) == 0
			default:
				kind, agrees = "served by Caddy", len(arrivals) == 0 && !strings.Contains(got.body, "errorText")
			}
			if !agrees {
				rt.Fatalf("%s: explain said %+v, but it got %d %s, and %d arrived\n%s", inquiry, said, got.status, got.body, len(arrivals), readFile(t, g.path("Caddyfile")))
			}
			seen[kind]++
		}
	})
	t.Log(seen)
	for _, kind := range []string{"proxied, guarded: true", "proxied, guarded: false", "400", "401", "403"} {
		if !t.Failed() && seen[kind] < 30 {
			t.Errorf("only %d cases were %s, which is too few to mean much", seen[kind], kind)
		}
	}
}
