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

	allParts = hostPart | pathPart | methodPart | queryPart | otherPart
)

// partsRead has Caddy's own matchers, whose JSON says all about them.
var partsRead = map[string]part{
	"host": hostPart, "path": pathPart, "path_regexp": pathPart, "method": methodPart, "query": queryPart,
	"header": otherPart | hostPart, "header_regexp": otherPart | hostPart, "client_ip": otherPart,
	"remote_ip": 0, "protocol": otherPart, "tls": 0,
	"expression": allParts, "file": allParts, "url_pattern": allParts, "vars": allParts, "vars_regexp": allParts,
}

var placeholder = regexp.MustCompile(`\{[^{}"]+\}`)

// A test is a matcher. Those that are written alike share one.
type test struct {
	name  string
	reads part
	// patterns are set for host, path and method, of which one must match. Of other
	// matchers we know only that they agree with themselves.
	patterns []string
}

// A fact is what a test said of a class.
type fact struct {
	*test
	holds bool
}

type tests map[string]*test

func (known tests) of(matcher any) *test {
	name := caddy.GetModuleName(matcher)
	reads, stock := partsRead[name]
	text, err := json.Marshal(matcher)
	key := name + string(text)
	if !stock || err != nil {
		key = fmt.Sprintf("%s %p", name, matcher)
	}
	if !stock || placeholder.Match(text) && name != "host" {
		reads = allParts
	}
	if known[key] == nil {
		known[key] = &test{name: name, reads: reads, patterns: patternsOf(matcher)}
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

// split divides classes by whether any of the sets matches. No set matches all.
func (known tests) split(classes []class, sets []caddyhttp.MatcherSet) (yes, no []class) {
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
				rest, failed = learn(rest, fact{t, true}), learn(rest, fact{t, false})
			} else if len(not.MatcherSets) > 0 {
				failed, rest = known.split(rest, not.MatcherSets)
			}
			missed = append(missed, failed...)
		}
		yes, no = union(yes, rest), union(missed)
	}
	return yes, no
}

// sorted undoes the chance order that a set has from a map.
func sorted(set caddyhttp.MatcherSet) []any {
	return slices.SortedFunc(slices.Values(set), func(a, b any) int { return strings.Compare(caddy.GetModuleName(a), caddy.GetModuleName(b)) })
}

// learn returns the classes of which f can be true, knowing it.
func learn(classes []class, f fact) (learnt []class) {
	for _, c := range classes {
		if !c.allows(f) {
			continue
		}
		// A server may have thousands of sites, so nothing needless is kept about hosts.
		if isHost := f.name == "host"; !slices.Contains(c.facts, f) && (!isHost || c.allows(fact{f.test, !f.holds})) {
			c.facts = with(c.facts, f)
			if isHost && f.holds {
				c.facts = slices.DeleteFunc(c.facts, func(old fact) bool { return old.name == f.name && !old.holds && !f.meets(old.patterns...) })
			}
		}
		learnt = append(learnt, c)
	}
	return learnt
}

// allows reports false only if no request of the class can satisfy f.
func (c class) allows(f fact) bool {
	if slices.Contains(c.facts, fact{f.test, !f.holds}) {
		return false
	} else if f.patterns == nil {
		return true
	}
	// Each test that holds needs a pattern which no other fact rules out.
	possible := func(held fact) bool {
		return !held.holds || held.name != f.name || held.patterns == nil || slices.ContainsFunc(held.patterns, func(pattern string) bool {
			excludes := func(other fact) bool {
				return other.name == f.name && other.test != held.test && other.excludes(pattern)
			}
			return !excludes(f) && !slices.ContainsFunc(c.facts, excludes)
		})
	}
	return possible(f) && !slices.ContainsFunc(c.facts, func(held fact) bool { return !possible(held) })
}

func (f fact) excludes(pattern string) bool {
	if f.holds {
		return f.patterns != nil && !f.meets(pattern)
	}
	return slices.ContainsFunc(f.patterns, func(own string) bool { return f.covers(own, pattern) })
}

// meets reports whether a request may match both the test and one of the patterns.
func (t *test) meets(patterns ...string) bool {
	return slices.ContainsFunc(t.patterns, func(own string) bool {
		return slices.ContainsFunc(patterns, func(pattern string) bool { return t.overlap(own, pattern) })
	})
}

// covers reports whether all that matches narrow surely matches wide.
func (t *test) covers(wide, narrow string) bool {
	switch {
	case wide == narrow || t.name == "path" && wide == "*":
		return true
	case t.name == "path":
		stem, rest := pathStem(wide)
		narrowStem, _ := pathStem(narrow)
		return rest == "*" && strings.HasPrefix(narrowStem, stem)
	case t.name == "host":
		return strings.Contains(wide, "*") && !strings.Contains(wide+narrow, "{") &&
			slices.EqualFunc(strings.Split(wide, "."), strings.Split(narrow, "."), func(w, n string) bool { return w == "*" || strings.EqualFold(w, n) })
	}
	return false
}

// overlap reports whether something may match both patterns.
func (t *test) overlap(a, b string) bool {
	switch {
	case t.name == "path":
		stemA, restA := pathStem(a)
		stemB, restB := pathStem(b)
		return stemA == stemB || restA != "" && strings.HasPrefix(stemB, stemA) || restB != "" && strings.HasPrefix(stemA, stemB)
	case t.name == "host" && (strings.ContainsAny(a, "*{") || strings.ContainsAny(b, "*{")):
		return strings.Contains(a+b, "{") ||
			slices.EqualFunc(strings.Split(a, "."), strings.Split(b, "."), func(x, y string) bool { return x == "*" || y == "*" || strings.EqualFold(x, y) })
	}
	return a == b
}

// pathStem returns the text that a matching path starts with, and the rest of the
// pattern. Caddy holds one with % or // against another reading of the path.
func pathStem(pattern string) (stem, rest string) {
	if strings.ContainsAny(pattern, "%{") || strings.Contains(pattern, "//") {
		return "", pattern
	} else if i := strings.IndexAny(pattern, `*?[\`); i >= 0 {
		return pattern[:i], pattern[i:]
	}
	return pattern, ""
}
