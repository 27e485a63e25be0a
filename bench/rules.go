//go:build linux

package main

import (
	"fmt"
	"strings"
)

// These rows measure a directive's settings.

// fewStored and the rows below have a small store. A full one has a larger heap, which is
// collected less often, and that would hide a part of what the guard costs.
func (b *rowRun) fewStored() (spread, string) { return b.againstBare(b.guard(b.live(inUse()), "")) }

func (b *rowRun) withoutHeaders() (spread, string) {
	return b.againstBare(b.guard(b.live(inUse()), "identity_headers off"))
}

func (b *rowRun) public() (spread, string) {
	return b.againstBare(b.guard(b.live(inUse()), "public /api/*"))
}

func (b *rowRun) manyRules() (spread, string) { return b.rulesFor(requestPath) }

func (b *rowRun) manyRulesAndCapitals() (spread, string) { return b.rulesFor("/api/V2/Incidents/42") }

// rulesFor compares 200 rules with one. None matches, but each starts as the request's path does.
func (b *rowRun) rulesFor(path string) (spread, string) {
	guardWith := func(count int) side {
		var rules strings.Builder
		for i := range count {
			fmt.Fprintf(&rules, "require /api/v2/incidents-%d/* admin\n", i)
		}
		return b.guard(b.live(inUse()), rules.String())
	}
	return summary(b.runComparison(b.name, comparison{measured: guardWith(200), baseline: guardWith(1), path: path}), efficiency)
}
