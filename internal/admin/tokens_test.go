package admin

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/gatehouse/gatehouse/internal/gateway"
	"github.com/gatehouse/gatehouse/internal/testbed/rig"
	"github.com/gatehouse/gatehouse/verifiers"
)

// keyNames returns the sorted names of tokens. That of an ordinary token is empty.
func keyNames(tokens []Token) (names []string) {
	for _, token := range tokens {
		names = append(names, token.Name)
	}
	slices.Sort(names)
	return names
}

// tokens returns all pages of a listing.
func (a *api) tokens(query string) (tokens []Token) {
	a.t.Helper()
	for cursor := ""; ; {
		page := ask[TokenPage](a, "GET tokens?"+query+"&cursor="+cursor, "")
		tokens = append(tokens, page.Tokens...)
		if page.Next == "" {
			return tokens
		}
		cursor = page.Next
	}
}

func TestTokensAreFiltered(t *testing.T) {
	withAndWithoutIndexes(t, func(t *testing.T, a *api) {
		a.addApplication("job")
		a.addApplication("gone")
		a.addKey("job", "soon", "48h")
		a.addKey("job", "late", "720h")
		a.addKey("job", "expired", "1h")
		a.addKey("root", "never", "never")
		a.addKey("gone", "dead", "48h")
		ask[Account](a, "DELETE accounts/gone", "")
		a.clock.Pass(time.Hour)
		_, err := a.signIn("root", "root's password", "192.0.2.1")
		rig.Must(t, err)

		for query, want := range map[string][]string{
			"":                          {"", "late", "never", "soon"},
			"keys=true":                 {"late", "never", "soon"},
			"keys=true&expiring=168h":   {"soon"},
			"expiring=168h":             {"", "soon"},
			"account=JOB":               {"late", "soon"},
			"account=root&keys=true":    {"never"},
			"account=job&expiring=46h":  nil,
			"account=job&expiring=47h":  {"soon"},
			"keys=true&expiring=99999h": {"late", "soon"},
		} {
			rig.Equal(t, keyNames(a.tokens(query)), want)
			rig.Equal(t, keyNames(a.tokens(query+"&limit=1")), want)
		}

		ask[Account](a, "POST accounts/job/rotate", `{"grace":"2h"}`)
		rig.Equal(t, keyNames(a.tokens("keys=true&expiring=3h")), []string{"late", "soon"})
	})
}

func TestAChangeNamesTheKeysThatItEnds(t *testing.T) {
	withAndWithoutIndexes(t, func(t *testing.T, a *api) {
		bystander := a.addKey("root", "bystander", "never")
		for i, test := range []struct {
			request, body string
			ended         []string
		}{
			{"PATCH accounts/NAME", `{"roles":["a"]}`, nil},
			{"PATCH accounts/NAME", `{"disabled":true}`, []string{"long", "short"}},
			{"DELETE accounts/NAME", "", []string{"long", "short"}},
			{"DELETE accounts/NAME/tokens", "", []string{"long", "short"}},
			{"POST accounts/NAME/rotate", `{"grace":"2h"}`, []string{"long"}},
			{"POST import", "name,disabled\nNAME,yes\n", []string{"long", "short"}},
			{"POST import", "name,roles\nNAME,a\n", nil},
			{"POST import?dry_run=true", "name,disabled\nNAME,yes\n", nil},
		} {
			name := fmt.Sprint("job", i)
			a.addApplication(name)
			a.addKey(name, "long", "never")
			short := a.addKey(name, "short", "1h")
			reply := ask[Revoked](a, strings.ReplaceAll(test.request, "NAME", name), strings.ReplaceAll(test.body, "NAME", name))
			rig.Equal(t, keyNames(reply.EndedKeys), test.ended)
			rig.Equal(t, a.use(short.Token), !slices.Contains(test.ended, "short"))
		}
		rig.Equal(t, a.use(bystander.Token), true)
	})
}

func TestOneAccountsTokensNeedNoScan(t *testing.T) {
	a := newAPI(t)
	a.addApplication("job")
	a.addKey("job", "nightly", "never")
	rig.Equal(t, keyNames(a.tokens("account=job")), []string{"nightly"})
	rig.Equal(t, keyNames(ask[Account](a, "PATCH accounts/job", `{"disabled":true}`).EndedKeys), []string{"nightly"})
	ask[[]verifiers.Finding](a, "GET check", "")
	rig.Equal(t, a.store.tokenScans.Load(), 0)
}

// timesLeft returns the metric of the keys' time left, by key name.
func timesLeft(t *testing.T, registry *prometheus.Registry) map[string]time.Duration {
	families, err := registry.Gather()
	rig.Must(t, err)
	left := map[string]time.Duration{}
	for _, family := range families {
		if family.GetName() == "caddy_gatehouse_key_time_left_seconds" {
			for _, sample := range family.GetMetric() {
				left[sample.GetLabel()[0].GetValue()] = time.Duration(sample.GetGauge().GetValue()) * time.Second
			}
		}
	}
	return left
}

func TestAKeyInUseDoesNotExpireBySurprise(t *testing.T) {
	withAndWithoutIndexes(t, func(t *testing.T, a *api) {
		registry := prometheus.NewRegistry()
		registry.MustRegister(&gateway.Collector{Gateway: func() *gateway.Gateway { return a.Gateway }})
		warned := func() (subjects []string) {
			for _, finding := range ask[[]verifiers.Finding](a, "GET check", "") {
				if strings.HasPrefix(finding.Subject, "API key") {
					rig.Equal(t, finding.Status, verifiers.Warning)
					subjects = append(subjects, finding.Subject)
				}
			}
			return subjects
		}
		a.addApplication("Job")
		a.addApplication("disabled")
		a.addKey("job", "never used", "1200h")
		a.use(a.addKey("job", "abandoned", "1200h").Token)
		a.clock.Pass(40 * day)
		nightly := a.addKey("job", "nightly", "240h")
		for _, key := range []Key{nightly, a.addKey("job", "endless", "never"), a.addKey("disabled", "dead", "240h")} {
			a.use(key.Token)
		}
		ask[Account](a, "PATCH accounts/disabled", `{"disabled":true}`)
		rig.Equal(t, warned(), nil)
		rig.Equal(t, timesLeft(t, registry), map[string]time.Duration{"nightly": 10 * day})

		a.clock.Pass(3 * day)
		rig.Equal(t, warned(), []string{`API key "nightly" of Job`})
		rig.Equal(t, timesLeft(t, registry), map[string]time.Duration{"nightly": 7 * day})

		ask[Revoked](a, "DELETE tokens/"+nightly.ID, "")
		rig.Equal(t, warned(), nil)

		// A rotation gives an end to a key that had none.
		ask[Account](a, "POST accounts/job/rotate", `{"grace":"24h"}`)
		a.clock.Pass(time.Hour)
		rig.Equal(t, warned(), []string{`API key "endless" of Job`})
		rig.Equal(t, timesLeft(t, registry), map[string]time.Duration{"endless": 23 * time.Hour})
	})
}
