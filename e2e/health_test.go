package e2e

import (
	"net/http"
	"strings"
	"testing"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

const healthPath = "/api/token/health"

func TestHealthFollowsTheStore(t *testing.T) {
	t.Parallel()
	redis := testbed.StartRedis(t, testbed.RedisOptions{})
	g := start(t, config{app: "store redis " + redis.URL(), directive: "public /open\nrequire * admin\nrate_limit * 1 1h"})
	becomes := func(status int) {
		t.Helper()
		testbed.Eventually(t, "health follows the store", func() bool { return g.get(healthPath, "").status == status })
	}
	becomes(http.StatusOK)
	equal(t, g.get(healthPath, "a dead token", "X-Forwarded-For", "192.0.2.1").is(http.StatusOK).body, `{"status":"ok"}`)
	g.do(http.MethodHead, healthPath, "").is(http.StatusOK)
	g.post(healthPath, "").is(http.StatusMethodNotAllowed)
	equal(t, g.metric("caddy_gatehouse_store_up"), 1)

	redis.Kill()
	becomes(http.StatusServiceUnavailable)
	lacks(t, strings.ToLower(g.get(healthPath, "").body), "redis", "127.0.0.1")
	equal(t, g.metric("caddy_gatehouse_store_up"), 0)
	redis.Restart()
	becomes(http.StatusOK)
	equal(t, g.backend.requests.Load(), 0)

	// A proxy was pointed here, and forward_auth forgotten.
	g.get(healthPath, "", "X-Forwarded-Uri", "/secret").is(http.StatusBadRequest)
}

func TestHealthIsNoYesToAnAuthRequest(t *testing.T) {
	t.Parallel()
	g := start(t, config{global: behindProxy, site: "uri strip_prefix /authz\n" + block("gatehouse", "forward_auth")})
	g.get(healthPath, "").is(http.StatusOK)

	for _, name := range targetHeaders {
		g.get(healthPath, "", name, "/secret", "X-Forwarded-Method", "GET").is(http.StatusUnauthorized)
		g.get(healthPath, "", name, healthPath, "X-Forwarded-Method", "GET").is(http.StatusUnauthorized)
		g.post(healthPath, "", name, "/secret").is(http.StatusMethodNotAllowed)
	}
	// These proxies ask at their client's own path, and name no target.
	for _, line := range []string{"Content-Length: 0", "X-Envoy-Internal: true", "X-Forwarded-For: 192.0.2.1", "Authorization: Bearer x"} {
		g.rawPath(http.MethodGet, healthPath, "", line).is(http.StatusBadRequest)
	}
	for _, target := range []string{"/authz" + healthPath, healthPath + "?a=b", healthPath + "/", "/API/token/health", "/api/token/%68ealth"} {
		g.rawPath(http.MethodGet, target, "").is(http.StatusBadRequest)
	}
}
