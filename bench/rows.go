//go:build linux

package main

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/netip"
	"path/filepath"
	"strings"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// hugeLimit counts every request, and refuses none.
const hugeLimit = "rate_limit * 1000000000 1h"

func (b *rowRun) noise() (spread, string) {
	bare := b.bare(bearers(b.live(inUse()).tokens))
	return b.compare(bare, bare)
}

// againstBare gives the bare proxy the same requests, credentials and all.
func (b *rowRun) againstBare(s side) (spread, string) { return b.compare(s, b.bare(s.authorizations)) }

func (b *rowRun) guarded() (spread, string) { return b.againstBare(b.guard(b.live(*stored), "")) }

func (b *rowRun) rule() (spread, string) {
	return b.againstBare(b.guard(b.live(*stored), "require /api/* helpdesk\nassertion backend bearer"))
}

func (b *rowRun) guardOnRedis(settings string) side {
	s := b.liveOnRedis()
	return b.site(bearers(s.tokens), "gatehouse {\nstore redis redis://"+s.redis.address+"\n}", "gatehouse {\n"+settings+"\n}")
}

func (b *rowRun) onRedis() (spread, string) { return b.againstBare(b.guardOnRedis("")) }

func (b *rowRun) headers() (spread, string) {
	return b.againstBare(b.site(bearers(b.live(inUse()).tokens), "", `request_header -Authorization
		request_header X-Gatehouse-User technician500
		request_header X-Gatehouse-Type technician
		request_header X-Gatehouse-Method password
		request_header X-Gatehouse-Email technician500@example.com
		request_header X-Gatehouse-Roles helpdesk`))
}

func (b *rowRun) basicAuth() (spread, string) {
	hash := strings.TrimSpace(output(b.binary, "hash-password", "--plaintext", "secret", "--bcrypt-cost", "4"))
	return b.againstBare(b.site([]string{"Basic " + base64.StdEncoding.EncodeToString([]byte("user:secret"))}, "", "basic_auth {\nuser "+hash+"\n}"))
}

func (b *rowRun) shipped() (spread, string) {
	s := b.live(*stored)
	store := b.copyOf(s.path)
	return b.againstBare(sideOf(bearers(s.tokens), func() *server { return b.serve(gatewayCore, store, b.upstream) }))
}

// tuned has `serve` load a config without Gatehouse, since no config can tune the
// collector as it does.
func (b *rowRun) tuned() (spread, string) {
	s := b.live(inUse())
	store := b.copyOf(s.path)
	return b.againstBare(sideOf(bearers(s.tokens), func() *server {
		gateway := b.serve(gatewayCore, store, b.upstream)
		config := caddyfile(gateway, "log {\nformat gatehouse_lazy\n}", "reverse_proxy "+b.upstream.address+" {\ntransport http {\nkeepalive_idle_conns_per_host 1024\n}\n}")
		request := get(http.NewRequest(http.MethodPost, "http://"+gateway.admin+"/load", strings.NewReader(config)))
		request.Header.Set("Content-Type", "text/caddyfile")
		send(http.DefaultClient, request)
		fetch(http.MethodGet, gateway.address, requestPath, "", "") // no guard is left
		return gateway
	}))
}

func (b *rowRun) manyStored() (spread, string) {
	many := b.live(*stored)
	many.tokens = many.tokens[:people]
	return b.compare(b.guard(many, ""), b.guard(b.live(people), ""))
}

func (b *rowRun) relayed() (spread, string) {
	api := "http://" + b.upstream.address + "/api"
	s := b.seedBolt(plan{
		count:  inUse(),
		prefix: "api_",
		token:  func(t *tokenstore.Token) { t.Method, t.Backend = access.Relay, api },
	})
	return b.compare(b.guard(s, "relay "+api), b.guard(b.live(inUse()), ""))
}

func (b *rowRun) narrowKey() (spread, string) {
	s := b.seedBolt(plan{
		count: inUse(),
		account: func(a *accounts.Account) {
			a.Roles = append(a.Roles, "admin")
			a.Allow = []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("127.0.0.0/8")}
		},
		token: func(t *tokenstore.Token) {
			t.Method = access.APIKey
			t.Name = "probe"
			t.Narrowed = true
			t.Roles = []string{"helpdesk"}
		},
	})
	return b.compare(b.guard(s, hugeLimit), b.guard(b.live(inUse()), ""))
}

// limitOnRedis attributes all of Redis's CPU time to the rate limit, since a warm guard
// asks Redis nothing.
func (b *rowRun) limitOnRedis() (spread, string) {
	limited := b.guardOnRedis(hugeLimit)
	plain := b.guardOnRedis("")
	r := b.runComparison(b.name, comparison{measured: limited, baseline: plain, helper: b.liveOnRedis().redis})
	ratio, details := summary(r, efficiency)
	withRedis := quantile(r.ratios("of", "to", func(s sample) float64 { return s.requests / (s.cpu + s.helperCPU) }), 0.5)

	// With one request at a time, none waits for another.
	defer b.stopServersAfter(len(b.servers))
	few := plain.authorizations[:connections]
	script := b.getScript(few)
	turns := alternate(*pairs, map[string]contender{"of": load(limited.start()[0], script, 1), "to": load(plain.start()[0], script, 1)})
	return ratio, fmt.Sprintf("%s. With Redis's CPU counted, %.3f. It adds %.0f µs to a request's latency", details, withRedis, (turns.median("of", p50)-turns.median("to", p50))*1000)
}

func (b *rowRun) behindNginx() (spread, string) {
	s := b.live(inUse())
	global := "servers {\ntrusted_proxies static 127.0.0.1/32\n}\n" + boltAt(b.copyOf(s.path))
	var identity strings.Builder
	for _, name := range []string{"user", "type", "method", "email", "roles"} {
		fmt.Fprintf(&identity, "auth_request_set $%s $upstream_http_x_gatehouse_%[1]s; proxy_set_header X-Gatehouse-%[1]s $%[1]s;\n", name)
	}
	start := func() []*server {
		const keepAlive = `proxy_http_version 1.1; proxy_set_header Connection ""; proxy_set_header X-Forwarded-For $remote_addr;`
		gateway := b.caddy(gatewayCore, global, "gatehouse {\nforward_auth\n}")
		upstreams := fmt.Sprintf("upstream backend { server %s; keepalive 64; } upstream gatehouse { server %s; keepalive 64; }", b.upstream.address, gateway.address)
		return []*server{b.nginx(gatewayCore, upstreams, `
			location / { auth_request /auth; proxy_pass http://backend; proxy_set_header Authorization ""; `+keepAlive+identity.String()+` }
			location = /auth { internal; proxy_pass http://gatehouse; proxy_pass_request_body off; proxy_set_header Content-Length ""; `+keepAlive+`
				proxy_set_header Host $host; proxy_set_header X-Forwarded-Uri $request_uri; proxy_set_header X-Forwarded-Method $request_method; }`), gateway}
	}
	return b.compare(side{start, bearers(s.tokens)}, b.guard(s, ""))
}

// otherBuild has each binary issue its own tokens, since it may not read the other's store.
// The proxy's log is off because builds differ in what they spend on it.
func (b *rowRun) otherBuild() (spread, string) {
	blocks, forms := applications(people)
	build := func(binary string) side {
		global := "log {\nexclude http.handlers.reverse_proxy\n}\ngatehouse {\nstore bolt " + filepath.Join(b.newServer().dir, "store") + "\n" + blocks + "}"
		start := func() *server {
			return b.run(binary, gatewayCore, global, "gatehouse\nreverse_proxy "+b.upstream.address)
		}
		defer b.stopServersAfter(len(b.servers))
		gateway := start()
		tokens := make([]string, inUse())
		inParallel(len(tokens), func(i int) { tokens[i] = signIn(gateway, forms[i%len(forms)]) })
		return sideOf(bearers(tokens), start)
	}
	return b.compare(build(b.binary), build(get(filepath.Abs(*against))))
}

func signIn(gateway *server, form string) string {
	var reply struct {
		Token string `json:"access_token"`
	}
	must(json.Unmarshal([]byte(fetch(http.MethodPost, gateway.address, "/api/token", "", form)), &reply))
	return reply.Token
}
