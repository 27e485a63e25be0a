package caddymodule

import (
	"encoding/json"
	"net/http"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse/gatehouse/internal/guard/reading"
)

// A pathMatcher is Caddy's `path`, made wider for May and narrower for Must.
//
// For May, a final * or ** covers the whole rest of a path. Caddy's covers one segment only,
// if the pattern has another wildcard. For Must, a path has to match a pattern as it is written.
// Caddy ignores case and doubled slashes, but to many backends /HEALTH is not /health.
type pathMatcher struct {
	written []string
	// caddys has the patterns in lower case, as Caddy's own provisioning would.
	caddys caddyhttp.MatchPath
	// openEnded has those with a final star that Caddy reads narrowly, with that star written once.
	openEnded []string
}

func newPathMatcher(raw json.RawMessage) (*pathMatcher, error) {
	m := new(pathMatcher)
	if err := json.Unmarshal(raw, &m.written); err != nil {
		return nil, err
	}
	for _, pattern := range m.written {
		if !strings.Contains(pattern, "{") {
			pattern = strings.ToLower(pattern)
		}
		m.caddys = append(m.caddys, pattern)
		beforeLastStar, endsInStar := strings.CutSuffix(pattern, "*")
		if endsInStar && strings.ContainsAny(beforeLastStar, "*?[%{") {
			m.openEnded = append(m.openEnded, strings.TrimRight(pattern, "*")+"*")
		}
	}
	return m, nil
}

func (m *pathMatcher) May(r *http.Request, readings *reading.Readings) (bool, error) {
	return withSomePath(r, readings, m.matchWidely)
}

func (m *pathMatcher) matchWidely(r *http.Request) (bool, error) {
	for _, pattern := range m.openEnded {
		// With its last star written once, Caddy itself may take it for a prefix or a substring.
		if matches, err := (caddyhttp.MatchPath{pattern}).MatchWithError(r); matches || err != nil {
			return matches, err
		}
		pattern = strings.ToLower(unescapePattern(fillPlaceholders(r, pattern)))
		cleaned := caddyhttp.CleanPath(strings.ToLower(r.URL.Path), !strings.Contains(pattern, "//"))
		if matchesFirstSegments(pattern, cleaned) {
			return true, nil
		}
	}
	return m.caddys.MatchWithError(r)
}

// matchesFirstSegments holds a pattern against as many of a path's segments as it has itself.
func matchesFirstSegments(pattern, requested string) bool {
	count := strings.Count(pattern, "/") + 1
	if segments := strings.SplitN(requested, "/", count+1); len(segments) > count {
		requested = strings.Join(segments[:count], "/")
	}
	matches, _ := path.Match(pattern, requested) // a malformed pattern matches nothing
	return matches
}

func (m *pathMatcher) Must(r *http.Request, readings *reading.Readings) (bool, error) {
	return withEach(r, &r.URL.Path, readings.Paths, true, m.matchNarrowly)
}

func (m *pathMatcher) matchNarrowly(r *http.Request) (bool, error) {
	for i, pattern := range m.written {
		if callerActsAsPattern(r, pattern) || !matchesExactly(unescapePattern(fillPlaceholders(r, pattern)), r.URL.Path) {
			continue
		}
		if matches, err := m.caddys[i : i+1].MatchWithError(r); matches || err != nil {
			return matches, err
		}
	}
	return false, nil
}

var callerPlaceholder = regexp.MustCompile(`\{http\.auth\.user\.[^{}]*\}`)

// callerActsAsPattern reports whether a fact about the caller would be read as a pattern's own
// syntax. With /users/{http.auth.user.id}/*, an account named * would match everybody's paths.
func callerActsAsPattern(r *http.Request, pattern string) bool {
	if !strings.Contains(pattern, "{") {
		return false
	}
	return slices.ContainsFunc(callerPlaceholder.FindAllString(pattern, -1), func(placeholder string) bool {
		return strings.ContainsAny(fillPlaceholders(r, placeholder), `*?[\%/`)
	})
}

// matchesExactly reads a pattern as Caddy does, but minds case and every slash.
func matchesExactly(pattern, decodedPath string) bool {
	inner := strings.Trim(pattern, "*")
	openStart, openEnd := strings.HasPrefix(pattern, "*"), strings.HasSuffix(pattern, "*")
	isGlob := strings.Contains(inner, "*") || (!openStart && !openEnd)
	switch {
	case isGlob:
		matches, _ := path.Match(pattern, decodedPath) // a malformed pattern matches nothing
		return matches
	case openStart && openEnd:
		return strings.Contains(decodedPath, inner)
	case openStart:
		return strings.HasSuffix(decodedPath, inner)
	}
	return strings.HasPrefix(decodedPath, inner)
}

func fillPlaceholders(r *http.Request, pattern string) string {
	if !strings.Contains(pattern, "{") {
		return pattern
	}
	return replacerOf(r).ReplaceAll(pattern, "")
}

func replacerOf(r *http.Request) *caddy.Replacer {
	return r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
}

// unescapePattern returns the form of a pattern that is held against a decoded path.
func unescapePattern(pattern string) string {
	if !strings.Contains(pattern, "%") {
		return pattern
	}
	pattern = strings.ReplaceAll(pattern, "%*", "*")
	if decoded, err := url.PathUnescape(pattern); err == nil {
		return decoded
	}
	return pattern
}
