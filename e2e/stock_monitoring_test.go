package e2e

import (
	"fmt"
	"net/http"
	"net/url"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

func packagedFile(t *testing.T, name string) string {
	path, err := filepath.Abs(filepath.Join("../packaging", name))
	must(t, err)
	return path
}

func TestStockPromtoolPassesTheAlertRules(t *testing.T) {
	t.Parallel()
	contains(t, newStockClient(t, "promtool").succeeds("test", "rules", packagedFile(t, "prometheus/alerts_test.yml")), "SUCCESS")
}

// dashboardQueries returns each panel's queries, with Grafana's variables filled in.
func dashboardQueries(t *testing.T) (queries []string) {
	dashboard := decode[struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}](t, readFile(t, packagedFile(t, "grafana/gatehouse.json")))
	variables := strings.NewReplacer("$job", "gatehouse", "$__rate_interval", "1m")
	for _, panel := range dashboard.Panels {
		equal(t, len(panel.Targets) > 0, true)
		for _, target := range panel.Targets {
			queries = append(queries, variables.Replace(target.Expr))
		}
	}
	return queries
}

// A real Prometheus scrapes a gateway. Every query of the dashboard and every selector of
// the rules must find a series, and real trouble must raise the alerts.
func TestStockPrometheusFeedsTheDashboardAndAlerts(t *testing.T) {
	t.Parallel()
	redis := testbed.StartRedis(t, testbed.RedisOptions{})
	unreachable := "http://" + testbed.Address(testbed.Port(t)) + "/api"
	g := start(t, config{
		app:  "store redis " + redis.URL() + "\n" + alice,
		site: block("handle /relayed/*", block("gatehouse", "base_path /relayed", "relay "+unreachable)) + block("handle", "gatehouse", "reverse_proxy BACKEND"),
	})
	g.works(g.aliceToken(), g.createKey("alice", "nightly", "--lifetime", "3d").Token)

	rules, address := packagedFile(t, "prometheus/alerts.yml"), testbed.Address(testbed.Port(t))
	prometheus := newStockClient(t, "prometheus")
	writeFile(t, filepath.Join(prometheus.dir, "prometheus.yml"), fmt.Sprintf(`
global: {scrape_interval: 2s, evaluation_interval: 1s}
rule_files: [%q]
scrape_configs: [{job_name: gatehouse, static_configs: [{targets: [%q]}]}]
`, rules, testbed.Address(g.admin)))
	prometheus.start("--config.file=prometheus.yml", "--storage.tsdb.path=data", "--web.listen-address="+address)
	awaitSeries := func(query string) {
		t.Helper()
		testbed.Eventually(t, "there is a series for "+query, func() bool {
			reply, err := g.try(http.MethodGet, "http://"+address+"/api/v1/query?query="+url.QueryEscape(query), "")
			if err != nil || reply.status == http.StatusServiceUnavailable {
				return false // it is still starting
			}
			return strings.Contains(reply.is(http.StatusOK).body, `"value":[`)
		})
	}

	selectors := regexp.MustCompile(`caddy_gatehouse_\w+({.*?})?`).FindAllString(readFile(t, rules), -1)
	queries := dashboardQueries(t)
	equal(t, len(selectors) > 0 && len(queries) > 0, true)
	for _, query := range append(queries, selectors...) {
		awaitSeries(query)
	}

	g.post("/relayed/token", passwordForm("alice", "theirs")).is(http.StatusServiceUnavailable)
	for range 120 {
		g.signIn("nobody", "a guess")
	}
	for _, alert := range []string{"KeyExpiring", "BruteForce", "BackendSignInFailing"} {
		awaitSeries(fmt.Sprintf(`ALERTS{alertname="Gatehouse%s"}`, alert))
	}
	redis.Kill()
	awaitSeries(`ALERTS{alertname="GatehouseStoreDown"}`)
}
