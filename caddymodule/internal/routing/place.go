package routing

import (
	"encoding/json"
	"maps"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

const (
	errorsStep    = "handle_errors"
	interceptStep = "intercept"
	namedStep     = "named route "
	// maxWords keeps a matcher with a long list from filling the message.
	maxWords = 5
)

// A place is a position in the routes, in the words of a Caddyfile.
type place struct {
	server *caddyhttp.Server
	hosts  []string
	steps  []string
	// innermostHosts are those of the last host matcher on the way.
	innermostHosts []string
}

func (p place) String() string {
	site := strings.Join(p.server.Listen, " ")
	if len(p.hosts) > 0 {
		site = abbreviate(p.hosts) + " on " + site
	}
	return strings.Join(slices.Concat([]string{"site " + site}, p.steps), " > ")
}

func (p place) in(step string) place {
	p.steps = appendCopy(p.steps, step)
	return p
}

// under returns the place inside a route. The first host matcher names the site.
func (p place) under(sets []caddyhttp.MatcherSet) place {
	if len(sets) == 0 {
		return p
	}
	for _, matcher := range sets[0] {
		if hosts, ok := matcher.(*caddyhttp.MatchHost); ok {
			p.innermostHosts = *hosts
		}
	}
	atTopLevel := len(p.steps) == 0 || slices.Equal(p.steps, []string{errorsStep})
	singleMatcher := len(sets) == 1 && len(sets[0]) == 1
	if len(p.hosts) == 0 && atTopLevel && singleMatcher {
		if hosts, ok := sets[0][0].(*caddyhttp.MatchHost); ok {
			p.hosts = *hosts
			return p
		}
	}
	return p.in(describe(sets))
}

func (p place) named() bool {
	return slices.ContainsFunc(p.steps, func(step string) bool { return strings.HasPrefix(step, namedStep) })
}

// remedy says how to guard a proxy at this place.
func (p place) remedy() string {
	for _, step := range slices.Backward(p.steps) {
		if step == errorsStep || step == interceptStep {
			return "add `gatehouse` with the same rules before the proxy inside `" + step + "`, or with `public *` if anybody may see what it serves"
		}
	}
	return "put `gatehouse` without a matcher before the proxy, in the same block, and open paths with `public`"
}

func describe(sets []caddyhttp.MatcherSet) string {
	var either []string
	for _, set := range sets {
		var all []string
		for _, matcher := range sorted(set) {
			all = append(all, strings.TrimSpace(caddy.GetModuleName(matcher)+" "+arguments(matcher)))
		}
		either = append(either, strings.Join(all, " and "))
	}
	return strings.Join(either, " or ")
}

// arguments describes a matcher's arguments. It leaves out values that may be secrets.
func arguments(matcher any) string {
	switch m := matcher.(type) {
	case *caddyhttp.MatchNot:
		return "(" + describe(m.MatcherSets) + ")"
	case *caddyhttp.MatchPathRE:
		return m.Pattern
	case *caddyhttp.MatchRemoteIP:
		return abbreviate(m.Ranges)
	case *caddyhttp.MatchClientIP:
		return abbreviate(m.Ranges)
	case *caddyhttp.MatchExpression:
		if strings.ContainsAny(m.Expr, `"'`) {
			return m.Name
		}
		return m.Expr
	case *caddyhttp.MatchHeader, *caddyhttp.MatchHeaderRE, *caddyhttp.MatchQuery, *caddyhttp.VarsMatcher, *caddyhttp.MatchVarsRE:
		var fields map[string]json.RawMessage
		if text, err := json.Marshal(m); err == nil && json.Unmarshal(text, &fields) == nil {
			return abbreviate(slices.Sorted(maps.Keys(fields)))
		}
	}
	return abbreviate(patternsOf(matcher))
}

func abbreviate(words []string) string {
	if len(words) > maxWords {
		words = appendCopy(words[:maxWords], "…")
	}
	return strings.Join(words, " ")
}
