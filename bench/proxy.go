//go:build linux

package main

import (
	"fmt"
	"log"
	"os"
	"slices"
)

// A row is one comparison of the proxy part.
type row struct {
	// name is for the -rows flag, and title for the table.
	name, title string
	// bar is its label in the chart, if it is there.
	bar       string
	reference bool
	measure   func(*rowRun) (ratio spread, details string)
}

func proxyRows() []row {
	rows := []row{
		{"noise", "Noise: bare proxy / bare proxy", "", true, (*rowRun).noise},
		{"small", fmt.Sprintf("Guarded / bare; %s tokens stored and in use", commas(inUse())), "Gatehouse", false, (*rowRun).fewStored},
		{"guarded", fmt.Sprintf("Guarded / bare; %s tokens stored, %s in use", commas(*stored), commas(inUse())), "", false, (*rowRun).guarded},
		{"rule", "The same with a `require` rule and `assertion … bearer` / bare", "", false, (*rowRun).rule},
		{"off", "With `identity_headers off` / bare; small store", "without identity headers", false, (*rowRun).withoutHeaders},
		{"public", "A public route / bare", "a public route", false, (*rowRun).public},
		{"rules", "200 `require` rules on path prefixes / one", "", false, (*rowRun).manyRules},
		{"capitals", "The same, with capitals in the request's path", "", false, (*rowRun).manyRulesAndCapitals},
		{"redis", "Guarded on Redis / bare", "on Redis", false, (*rowRun).onRedis},
		{"headers", "No guard, the same headers set by `request_header` / bare", "only the headers, no guard", true, (*rowRun).headers},
		{"basic", "Caddy's `basic_auth`, one user / bare", "Caddy's basic_auth", true, (*rowRun).basicAuth},
		{"serve", "`gatehouse serve`, which is tuned / bare; full store", "gatehouse serve, tuned", false, (*rowRun).shipped},
		{"tuned", "No guard, the same tuning / bare", "the same tuning, no guard", true, (*rowRun).tuned},
		{"stored", fmt.Sprintf("%s tokens stored / 1,000; 1,000 in use in both", commas(*stored)), "", false, (*rowRun).manyStored},
		{"relay", "A relayed token / our own", "", false, (*rowRun).relayed},
		{"key", "A narrowed API key, `allow` and a `rate_limit`, on bolt / the plain guard", "", false, (*rowRun).narrowKey},
		{"limit", "A `rate_limit` on Redis / the plain guard on Redis", "", false, (*rowRun).limitOnRedis},
		{"sso", "A provider's token, cached (`accept sso`) / our own", "", false, (*rowRun).providerToken},
		{"forged", "Good providers' tokens a second during a flood of forged ones / without", "", false, (*rowRun).forgedFlood},
		{"nginx", "nginx with `auth_request` to `forward_auth`, both counted / Gatehouse as the proxy", "", false, (*rowRun).behindNginx},
	}
	if *against != "" {
		rows = append(rows, row{"against", "This build / the other, both guarded and without the proxy's log", "", false, (*rowRun).otherBuild})
	}
	return rows
}

// proxy measures what authentication costs a proxied request.
func (l *lab) proxy() (figures []figure) {
	backend := l.backend(loadCore)
	var bars []bar
	for _, r := range proxyRows() {
		if len(chosenRows) > 0 && !slices.Contains(chosenRows, r.name) {
			continue
		}
		ratio, details := r.measure(&rowRun{l, r.name, backend})
		l.removeCopies()
		figures = append(figures, figure{r.title, fmt.Sprintf("%.3f (%.3f–%.3f); %s", ratio.median, ratio.low, ratio.high, details)})
		log.Println(r.name+":", figures[len(figures)-1].result)
		if r.bar != "" {
			bars = append(bars, bar{r.bar, ratio, r.reference})
		}
	}
	if *chartFile != "" {
		must(os.WriteFile(*chartFile, []byte(chart(bars)), 0o644))
	}
	return figures
}

// A rowRun is what the measuring of one row needs.
type rowRun struct {
	*lab
	name     string
	upstream *server
}

func (b *rowRun) compare(of, to side) (spread, string) {
	return summary(b.runComparison(b.name, comparison{measured: of, baseline: to}), efficiency)
}

func summary(r results, measure func(sample) float64) (spread, string) {
	measured := commas(int(r.median("of", measure)))
	baseline := commas(int(r.median("to", measure)))
	return minToMax(r.ratios("of", "to", measure)), measured + " against " + baseline
}

// site is a Caddy with the default tuning and logging, and something before its proxy.
func (b *rowRun) site(authorizations []string, global, directives string) side {
	return sideOf(authorizations, func() *server {
		return b.caddy(gatewayCore, global, directives+"\nreverse_proxy "+b.upstream.address)
	})
}

func (b *rowRun) bare(authorizations []string) side { return b.site(authorizations, "", "") }

// guard is a gateway on a copy of a store.
func (b *rowRun) guard(s seeded, settings string) side {
	return b.site(bearers(s.tokens), boltAt(b.copyOf(s.path)), "gatehouse {\n"+settings+"\n}")
}
