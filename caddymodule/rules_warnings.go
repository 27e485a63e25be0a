package caddymodule

import (
	"slices"
	"strings"
	"unicode"

	"github.com/gatehouse/gatehouse/caddymodule/internal/matchset"
	"github.com/gatehouse/gatehouse/caddymodule/internal/routing"
	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/guard"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers"
)

// ruleWarnings names the rules that cannot match what they were plainly meant to. They are
// no errors, since a config that an earlier release loaded must still load.
func ruleWarnings(report routing.Report) (findings []verifiers.Finding) {
	// A snippet's rule is sound if it can match in any of the places that import it.
	reachable := map[string]bool{}
	for _, directive := range report.Directives {
		h := directive.Handler.(*Handler)
		for _, rule := range h.rules {
			if h.ForwardAuth || (getsPath(directive, rule.match) && getsHost(directive, rule.match)) {
				reachable[rule.Text] = true
			}
		}
	}
	for _, directive := range report.Directives {
		h := directive.Handler.(*Handler)
		for _, rule := range h.rules {
			mistakes := rule.match.Mistakes(h.mistakeContext(rule, report.Placeholders))
			if len(mistakes) == 0 && !reachable[rule.Text] {
				mistakes = append(mistakes, outOfReach(directive, rule.match))
			}
			for _, mistake := range mistakes {
				findings = append(findings, warning(rule.Text, mistake.Detail+" (at "+directive.Route+")", mistake.Remedy))
			}
		}
	}
	return findings
}

func (h *Handler) mistakeContext(rule writtenRule, placeholders []string) matchset.Context {
	context := matchset.Context{
		Restricts:    rule.restricts,
		Defined:      func(name string) bool { return slices.Contains(placeholders, name) },
		CallerFields: map[string][]string{},
	}
	for _, name := range guard.PlaceholderNames {
		context.CallerFields[name] = nil
	}
	context.CallerFields["method"] = access.MethodNames()
	context.CallerFields["type"] = []string{string(tokenstore.Technician), string(tokenstore.Application)}
	for _, other := range h.rules {
		if other.restricts == rule.restricts {
			context.Siblings = append(context.Siblings, other.match.Paths()...)
		}
	}
	return context
}

// getsPath reports whether a request with one of the set's paths can come to the directive.
func getsPath(directive routing.Directive, match matchset.Set) bool {
	patterns := match.Paths()
	return len(patterns) == 0 || slices.ContainsFunc(patterns, func(pattern string) bool {
		// A rule also covers a path with and without its final slash.
		return directive.Gets(pattern) || directive.Gets(pattern+"/") || directive.Gets(strings.TrimSuffix(pattern, "/"))
	})
}

// getsHost reports whether a request for one of the set's hosts can come to the directive.
func getsHost(directive routing.Directive, match matchset.Set) bool {
	hosts := match.Hosts()
	return len(hosts) == 0 || slices.ContainsFunc(hosts, func(host string) bool {
		return slices.ContainsFunc(directive.Sites, func(site string) bool { return mayBeSameHost(site, host) })
	})
}

// mayBeSameHost errs towards yes, since Caddy fills placeholders in and converts names to ASCII.
func mayBeSameHost(site, host string) bool {
	isUnknown := func(r rune) bool { return r == '{' || r > unicode.MaxASCII }
	if site == "" || strings.ContainsFunc(site+host, isUnknown) {
		return true
	}
	labels := func(name string) []string { return strings.Split(strings.TrimSuffix(name, "."), ".") }
	return slices.EqualFunc(labels(site), labels(host), func(a, b string) bool {
		return a == "*" || b == "*" || strings.EqualFold(a, b)
	})
}

func outOfReach(directive routing.Directive, match matchset.Set) matchset.Mistake {
	if !getsHost(directive, match) {
		return matchset.Mistake{
			Detail: "it never matches, since this directive gets requests only for " + strings.Join(directive.Sites, ", "),
			Remedy: "write one of those hosts, or move the rule to the site that it is meant for",
		}
	}
	mistake := matchset.Mistake{
		Detail: "it never matches, since Caddy's routes bring no request with such a path to this directive",
		Remedy: "write the whole path, or move the rule to the directive that gets those requests",
	}
	if prefix := directive.PathPrefix(); prefix != "" {
		mistake.Remedy = "write the whole path, as in `" + prefix + match.Paths()[0] + "`: `handle` strips no prefix"
	}
	return mistake
}
