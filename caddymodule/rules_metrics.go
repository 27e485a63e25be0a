package caddymodule

import (
	"fmt"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/gatehouse/gatehouse/caddymodule/internal/routing"
	"github.com/gatehouse/gatehouse/internal/guard"
)

var ruleMatches = prometheus.NewDesc("caddy_gatehouse_rule_matches_total",
	"Requests that a rule has applied to since its config was loaded.", []string{"route", "rule"}, nil)

// A ruleCollector reports each rule of one config, so that a rule which never matches shows as 0.
type ruleCollector map[ruleLabels]*guard.Rule

type ruleLabels struct{ route, rule string }

func newRuleCollector(directives []routing.Directive) ruleCollector {
	collector := ruleCollector{}
	for _, directive := range directives {
		for _, rule := range directive.Handler.(*Handler).guard.Rules.All() {
			text := strings.ToValidUTF8(rule.Text, "?")
			labels := ruleLabels{strings.ToValidUTF8(directive.Route, "?"), text}
			// Two rules read alike if they differ only in the values that Text leaves out.
			for number := 2; collector[labels] != nil; number++ {
				labels.rule = fmt.Sprintf("%s #%d", text, number)
			}
			collector[labels] = rule
		}
	}
	return collector
}

// Describe implements prometheus.Collector.
func (ruleCollector) Describe(descriptions chan<- *prometheus.Desc) { descriptions <- ruleMatches }

// Collect implements prometheus.Collector.
func (c ruleCollector) Collect(metrics chan<- prometheus.Metric) {
	for labels, rule := range c {
		metrics <- prometheus.MustNewConstMetric(ruleMatches, prometheus.CounterValue, float64(rule.Matches()), labels.route, labels.rule)
	}
}
