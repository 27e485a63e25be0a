// Package matchset reads the JSON of a rule's matchers, without running them. It words a
// rule for people, says what the rule depends on, and finds the mistakes in it.
package matchset

import (
	"encoding/json"
	"maps"
	"regexp"
	"slices"
	"strings"
)

// A Set has the JSON of matchers by their names. It matches where all of them do.
type Set map[string]json.RawMessage

// decode returns the zero value for JSON of another shape, which Caddy refuses anyway.
func decode[T any](raw json.RawMessage) T {
	var value T
	_ = json.Unmarshal(raw, &value)
	return value
}

type regexpJSON struct{ Pattern string }

type expressionJSON struct{ Expr, Name string }

func decodeExpression(raw json.RawMessage) expressionJSON {
	if text := decode[string](raw); text != "" {
		return expressionJSON{Expr: text}
	}
	return decode[expressionJSON](raw)
}

func keysOf(raw json.RawMessage) []string {
	return slices.Sorted(maps.Keys(decode[map[string]json.RawMessage](raw)))
}

// each visits every matcher of the set, also those inside `not`.
func (set Set) each(negated bool, visit func(name string, raw json.RawMessage, negated bool)) {
	for _, name := range slices.Sorted(maps.Keys(set)) {
		if name != "not" {
			visit(name, set[name], negated)
			continue
		}
		for _, inner := range decode[[]Set](set[name]) {
			inner.each(!negated, visit)
		}
	}
}

// String words the set much as a Caddyfile does. It goes to logs and metrics, so it leaves
// out the values that may be a secret or an account's name.
func (set Set) String() string {
	paths := set.Paths()
	switch {
	case len(set) == 0:
		return "*"
	case len(set) == 1 && len(paths) == 1:
		return paths[0]
	}
	return "(" + set.describe() + ")"
}

func (set Set) describe() string {
	var matchers []string
	for _, name := range slices.Sorted(maps.Keys(set)) {
		words := append([]string{name}, arguments(name, set[name])...)
		matchers = append(matchers, strings.TrimSpace(strings.Join(words, " ")))
	}
	return strings.Join(matchers, " and ")
}

func arguments(name string, raw json.RawMessage) []string {
	switch name {
	case "path", "method", "host":
		return decode[[]string](raw)
	case "protocol":
		return []string{decode[string](raw)}
	case "path_regexp":
		return []string{decode[regexpJSON](raw).Pattern}
	case "client_ip", "remote_ip":
		return decode[struct{ Ranges []string }](raw).Ranges
	case "header", "header_regexp", "query", "vars", "vars_regexp":
		return keysOf(raw)
	case "expression":
		return []string{decodeExpression(raw).Name}
	case "not":
		var sets []string
		for _, inner := range decode[[]Set](raw) {
			sets = append(sets, "("+inner.describe()+")")
		}
		return sets
	}
	return nil
}

// Paths returns the patterns of the set's own path matcher, if it has one.
func (set Set) Paths() []string { return decode[[]string](set["path"]) }

// Hosts returns the names of the set's own host matcher, if it has one.
func (set Set) Hosts() []string { return decode[[]string](set["host"]) }

// PathPrefixes returns texts in lower case, with one of which every path that the set
// matches must start, once it is cleaned. It returns nil if the set may match any path.
func (set Set) PathPrefixes() (prefixes []string) {
	for _, pattern := range set.Paths() {
		// Caddy holds such a pattern against another form of the path.
		if strings.ContainsAny(pattern, "%{") || strings.Contains(pattern, "//") {
			return nil
		}
		if wildcard := strings.IndexAny(pattern, `*?[\`); wildcard >= 0 {
			pattern = pattern[:wildcard]
		}
		if !strings.HasPrefix(pattern, "/") {
			return nil
		}
		prefixes = append(prefixes, strings.ToLower(pattern))
	}
	return prefixes
}

// requestMatchers are those of Caddy's that read the request alone, unless they are given a
// placeholder.
var requestMatchers = []string{"path", "path_regexp", "method", "host", "query", "header", "header_regexp", "protocol", "client_ip", "remote_ip", "tls"}

var (
	placeholderForm = regexp.MustCompile(`\{([A-Za-z_][^{}"]*)\}`)
	// beforeAuthentication matches the placeholders that cannot depend on the caller.
	beforeAuthentication = regexp.MustCompile(`^(http\.request|env|file|system|time)\.`)
)

// MayReadCaller reports whether the set's answer can depend on who the caller is. A
// variable, a `map` or a plugin can all lead to {http.auth.user.*}.
func (set Set) MayReadCaller() (may bool) {
	set.each(false, func(name string, raw json.RawMessage, _ bool) {
		if !slices.Contains(requestMatchers, name) {
			may = true
		}
		for _, match := range placeholderForm.FindAllSubmatch(raw, -1) {
			if !beforeAuthentication.Match(match[1]) {
				may = true
			}
		}
	})
	return may
}
