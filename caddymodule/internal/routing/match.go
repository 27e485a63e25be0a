package routing

import (
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// A part is something of a request that matchers read and handlers change.
type part uint8

const (
	hostPart part = 1 << iota
	pathPart
	methodPart
	queryPart
	// otherPart is headers, variables and placeholders.
	otherPart

	allParts   = hostPart | pathPart | methodPart | queryPart | otherPart
	allButHost = allParts &^ hostPart
)

// partsRead says what each of Caddy's own matchers reads. Two of these with the same
// JSON behave the same.
var partsRead = map[string]part{
	"host":          hostPart,
	"path":          pathPart,
	"path_regexp":   pathPart,
	"method":        methodPart,
	"query":         queryPart,
	"header":        otherPart | hostPart,
	"header_regexp": otherPart | hostPart,
	"client_ip":     otherPart,
	"remote_ip":     0,
	"protocol":      otherPart,
	"tls":           0,
	"expression":    allParts,
	"file":          allParts,
	"url_pattern":   allParts,
	"vars":          allParts,
	"vars_regexp":   allParts,
}

var placeholder = regexp.MustCompile(`\{[^{}"]+\}`)

// A matcherInfo is what the walk knows of a matcher. Matchers that are written alike share one.
type matcherInfo struct {
	name  string
	reads part
	// patterns are set for host, path and method matchers, which match if any pattern does.
	// Of other matchers we know only that they give the same result each time.
	patterns []string
}

// A condition says that a matcher matched a class of requests, or that it did not.
type condition struct {
	*matcherInfo
	holds bool
}

func (c condition) negated() condition { return condition{c.matcherInfo, !c.holds} }

// A matcherCache has the matcherInfo of each distinct matcher.
type matcherCache map[string]*matcherInfo

func (known matcherCache) of(matcher any) *matcherInfo {
	name := caddy.GetModuleName(matcher)
	reads, stock := partsRead[name]
	text, err := json.Marshal(matcher)
	key := name + string(text)
	if !stock || err != nil {
		key = fmt.Sprintf("%s %p", name, matcher)
	}
	readsPlaceholder := name != "host" && placeholder.Match(text)
	if !stock || readsPlaceholder {
		reads = allParts
	}
	if known[key] == nil {
		known[key] = &matcherInfo{name: name, reads: reads, patterns: patternsOf(matcher)}
	}
	return known[key]
}

func patternsOf(matcher any) []string {
	switch m := matcher.(type) {
	case *caddyhttp.MatchHost:
		return *m
	case *caddyhttp.MatchPath:
		return *m
	case *caddyhttp.MatchMethod:
		return *m
	}
	return nil
}

// split divides classes by whether any of the sets matches. Without sets, all match.
func (known matcherCache) split(classes []class, sets []caddyhttp.MatcherSet) (yes, no []class) {
	if len(sets) == 0 || len(classes) == 0 {
		return classes, nil
	}
	no = classes
	for _, set := range sets {
		rest, missed := no, []class(nil)
		for _, matcher := range sorted(set) {
			var failed []class
			if not, ok := matcher.(*caddyhttp.MatchNot); !ok {
				t := known.of(matcher)
				rest, failed = restrict(rest, condition{t, true}), restrict(rest, condition{t, false})
			} else if len(not.MatcherSets) > 0 {
				failed, rest = known.split(rest, not.MatcherSets)
			}
			missed = append(missed, failed...)
		}
		yes = union(yes, rest)
		no = union(missed)
	}
	return yes, no
}

// sorted orders a set's matchers by name. Caddy loads them from a map, in random order.
func sorted(set caddyhttp.MatcherSet) []any {
	return slices.SortedFunc(slices.Values(set), func(a, b any) int { return strings.Compare(caddy.GetModuleName(a), caddy.GetModuleName(b)) })
}

// restrict narrows each class to its requests that meet cond, and drops the classes
// that have none.
func restrict(classes []class, cond condition) (restricted []class) {
	isHost := cond.name == "host"
	for _, c := range classes {
		if !c.allows(cond) {
			continue
		}
		// A server may have thousands of sites, so no redundant condition on the host is kept.
		redundant := slices.Contains(c.conditions, cond) || (isHost && !c.allows(cond.negated()))
		if !redundant {
			c.conditions = appendCopy(c.conditions, cond)
			if isHost && cond.holds {
				c.conditions = slices.DeleteFunc(c.conditions, cond.rulesOutHosts)
			}
		}
		restricted = append(restricted, c)
	}
	return restricted
}

// rulesOutHosts reports whether old excludes only hosts that c cannot match anyway.
func (c condition) rulesOutHosts(old condition) bool {
	return old.name == c.name && !old.holds && !c.mayMatchAny(old.patterns...)
}

// allows reports whether some request of the class may meet cond. In doubt it returns true.
func (c class) allows(cond condition) bool {
	if slices.Contains(c.conditions, cond.negated()) {
		return false
	}
	if cond.patterns == nil {
		return true
	}
	if !c.satisfiable(cond, cond) {
		return false
	}
	for _, known := range c.conditions {
		if !c.satisfiable(known, cond) {
			return false
		}
	}
	return true
}

// satisfiable reports whether required can still hold once added joins the class's
// conditions. It can if one of its patterns is ruled out by no other condition.
func (c class) satisfiable(required, added condition) bool {
	if !required.holds || required.name != added.name || required.patterns == nil {
		return true
	}
	return slices.ContainsFunc(required.patterns, func(pattern string) bool {
		excludes := func(other condition) bool {
			return other.name == added.name && other.matcherInfo != required.matcherInfo && other.excludes(pattern)
		}
		return !excludes(added) && !slices.ContainsFunc(c.conditions, excludes)
	})
}

// excludes reports whether no request that meets c can match the pattern.
func (c condition) excludes(pattern string) bool {
	if c.holds {
		return c.patterns != nil && !c.mayMatchAny(pattern)
	}
	return slices.ContainsFunc(c.patterns, func(own string) bool { return c.covers(own, pattern) })
}

// mayMatchAny reports whether a request may match both the matcher and one of the patterns.
func (t *matcherInfo) mayMatchAny(patterns ...string) bool {
	return slices.ContainsFunc(t.patterns, func(own string) bool {
		return slices.ContainsFunc(patterns, func(pattern string) bool { return t.overlap(own, pattern) })
	})
}

// covers reports whether all that matches narrow surely matches wide.
func (t *matcherInfo) covers(wide, narrow string) bool {
	if wide == narrow {
		return true
	}
	switch t.name {
	case "path":
		if wide == "*" {
			return true
		}
		stem, rest := pathStem(wide)
		narrowStem, _ := pathStem(narrow)
		return rest == "*" && strings.HasPrefix(narrowStem, stem)
	case "host":
		if !strings.Contains(wide, "*") || strings.Contains(wide+narrow, "{") {
			return false
		}
		labelCovers := func(w, n string) bool { return w == "*" || strings.EqualFold(w, n) }
		return slices.EqualFunc(strings.Split(wide, "."), strings.Split(narrow, "."), labelCovers)
	}
	return false
}

// overlap reports whether something may match both patterns.
func (t *matcherInfo) overlap(a, b string) bool {
	switch {
	case t.name == "path":
		stemA, restA := pathStem(a)
		stemB, restB := pathStem(b)
		aMayIncludeB := restA != "" && strings.HasPrefix(stemB, stemA)
		bMayIncludeA := restB != "" && strings.HasPrefix(stemA, stemB)
		return stemA == stemB || aMayIncludeB || bMayIncludeA
	case t.name == "host" && (strings.ContainsAny(a, "*{") || strings.ContainsAny(b, "*{")):
		if strings.Contains(a+b, "{") {
			return true // a placeholder may stand for any host
		}
		labelsOverlap := func(x, y string) bool { return x == "*" || y == "*" || strings.EqualFold(x, y) }
		return slices.EqualFunc(strings.Split(a, "."), strings.Split(b, "."), labelsOverlap)
	}
	return a == b
}

// pathStem returns the text that a matching path starts with, and the rest of the pattern.
// A pattern with % or // has no stem, since Caddy compares it with another form of the path.
func pathStem(pattern string) (stem, rest string) {
	if strings.ContainsAny(pattern, "%{") || strings.Contains(pattern, "//") {
		return "", pattern
	}
	if i := strings.IndexAny(pattern, `*?[\`); i >= 0 {
		return pattern[:i], pattern[i:]
	}
	return pattern, ""
}
