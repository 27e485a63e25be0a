package caddymodule

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"golang.org/x/net/http/httpguts"

	"github.com/gatehouse/gatehouse/internal/guard"
	"github.com/gatehouse/gatehouse/internal/guard/reading"
)

// This file applies Caddy's matchers to every reading of a request. Each matcher has two
// methods. May is true if some reading matches, and makes a restricting rule apply. Must
// is true only if every reading matches, and is needed to let a request through.

// A matcherSet matches where all its matchers do.
type matcherSet []guard.Matcher

func loadMatcherSet(ctx caddy.Context, raw caddy.ModuleMap) (set matcherSet, err error) {
	for _, name := range slices.Sorted(maps.Keys(raw)) {
		matcher, err := loadMatcher(ctx, name, raw[name])
		if err != nil {
			return nil, fmt.Errorf("the matcher %s: %w", name, err)
		}
		set = append(set, matcher)
	}
	return set, nil
}

func loadMatcher(ctx caddy.Context, name string, raw json.RawMessage) (guard.Matcher, error) {
	if name == "not" {
		return loadNegation(ctx, raw)
	}
	loaded, err := ctx.LoadModuleByID("http.matchers."+name, raw)
	if err != nil {
		return nil, err
	}
	switch matcher := loaded.(type) {
	case *caddyhttp.MatchPath:
		return newPathMatcher(raw)
	case *caddyhttp.MatchPathRE:
		// Caddy has compiled the pattern already.
		return regexpMatcher{regexp.MustCompile(matcher.Pattern), regexp.MustCompile("(?i)" + matcher.Pattern)}, nil
	case *caddyhttp.MatchQuery:
		return newQueryMatcher(*matcher), nil
	case *caddyhttp.MatchHeader:
		return headerMatcher{otherMatcher{match: matcher.MatchWithError}, slices.Collect(maps.Keys(*matcher))}, nil
	case *caddyhttp.MatchHeaderRE:
		return headerMatcher{otherMatcher{match: matcher.MatchWithError}, slices.Collect(maps.Keys(*matcher))}, nil
	case *caddyhttp.MatchMethod:
		return methodMatcher(*matcher), nil
	case caddyhttp.RequestMatcherWithError:
		ignoresQuery := slices.Contains([]string{"host", "protocol", "remote_ip", "client_ip"}, name)
		return otherMatcher{match: matcher.MatchWithError, readsQuery: !ignoresQuery}, nil
	case interface{ Match(*http.Request) bool }:
		match := func(r *http.Request) (bool, error) { return matcher.Match(r), nil }
		return otherMatcher{match: match, readsQuery: true}, nil
	}
	return nil, fmt.Errorf("%T is not a request matcher", loaded)
}

func (set matcherSet) May(r *http.Request, readings *reading.Readings) (bool, error) {
	return every(set, func(m guard.Matcher) (bool, error) { return m.May(r, readings) })
}

func (set matcherSet) Must(r *http.Request, readings *reading.Readings) (bool, error) {
	return every(set, func(m guard.Matcher) (bool, error) { return m.Must(r, readings) })
}

func every[T any](items []T, test func(T) (bool, error)) (bool, error) {
	for _, item := range items {
		if ok, err := test(item); err != nil || !ok {
			return false, err
		}
	}
	return true, nil
}

// not negates a result. With an error it is false either way.
func not(ok bool, err error) (bool, error) { return !ok && err == nil, err }

// A negation swaps May and Must: a request may be outside a set unless it must be inside.
type negation []matcherSet

func loadNegation(ctx caddy.Context, raw json.RawMessage) (n negation, err error) {
	var sets []caddy.ModuleMap
	if err := json.Unmarshal(raw, &sets); err != nil {
		return nil, err
	}
	for _, raw := range sets {
		set, err := loadMatcherSet(ctx, raw)
		if err != nil {
			return nil, err
		}
		n = append(n, set)
	}
	return n, nil
}

func (n negation) May(r *http.Request, readings *reading.Readings) (bool, error) {
	return every(n, func(set matcherSet) (bool, error) { return not(set.Must(r, readings)) })
}

func (n negation) Must(r *http.Request, readings *reading.Readings) (bool, error) {
	return every(n, func(set matcherSet) (bool, error) { return not(set.May(r, readings)) })
}

type matchFunc func(*http.Request) (bool, error)

// withEach reports whether match returns want for every one of the values in a field of
// the request. The field is changed in place, so that placeholders see it too, and is
// then restored. With no values, the request is tested as it is.
func withEach(r *http.Request, field *string, values []string, want bool, match matchFunc) (bool, error) {
	if len(values) == 0 {
		values = []string{*field}
	}
	defer func(own string) { *field = own }(*field)
	return every(values, func(value string) (bool, error) {
		*field = value
		ok, err := match(r)
		return ok == want, err
	})
}

// withSomePath reports whether match is true for any of the paths and near paths. RawPath
// need not be changed, since Go ignores it when it is not an encoding of Path.
func withSomePath(r *http.Request, readings *reading.Readings, match matchFunc) (bool, error) {
	if none, err := withEach(r, &r.URL.Path, readings.Paths, false, match); err != nil || !none {
		return not(none, err)
	}
	return not(withEach(r, &r.URL.Path, readings.Near, false, match))
}

// An otherMatcher may look at anything, so it is asked about each combination.
type otherMatcher struct {
	match      matchFunc
	readsQuery bool
}

func (m otherMatcher) May(r *http.Request, readings *reading.Readings) (bool, error) {
	noPathMatches := func(r *http.Request) (bool, error) { return not(withSomePath(r, readings, m.match)) }
	return not(m.withEachForm(r, readings, true, noPathMatches))
}

func (m otherMatcher) Must(r *http.Request, readings *reading.Readings) (bool, error) {
	everyPathMatches := func(r *http.Request) (bool, error) { return withEach(r, &r.URL.Path, readings.Paths, true, m.match) }
	return m.withEachForm(r, readings, false, everyPathMatches)
}

// maxQueryWork bounds the bytes of query that a matcher may have to parse for a request.
const maxQueryWork = 512 << 10

// withEachForm reports whether test passes for every combination of method, host and
// query. If there are too many to try it returns false, which makes May true and Must false.
func (m otherMatcher) withEachForm(r *http.Request, readings *reading.Readings, near bool, test matchFunc) (bool, error) {
	var queries []string
	if m.readsQuery {
		queries = readings.Queries(r.URL, near)
		queryBytes := len(strings.Join(queries, ""))
		paths := len(readings.Paths) + len(readings.Near)
		combinations := paths * len(readings.Methods) * max(1, len(readings.Hosts))
		if queryBytes*combinations > maxQueryWork {
			return false, nil
		}
	}
	return withEach(r, &r.Method, readings.Methods, true, func(r *http.Request) (bool, error) {
		return withEach(r, &r.Host, readings.Hosts, true, func(r *http.Request) (bool, error) {
			return withEach(r, &r.URL.RawQuery, queries, true, test)
		})
	})
}

type methodMatcher []string

func (m methodMatcher) May(_ *http.Request, readings *reading.Readings) (bool, error) {
	return slices.ContainsFunc(readings.Methods, func(method string) bool { return slices.Contains(m, method) }), nil
}

func (m methodMatcher) Must(_ *http.Request, readings *reading.Readings) (bool, error) {
	return every(readings.Methods, func(method string) (bool, error) { return slices.Contains(m, method), nil })
}

// A headerMatcher wraps Caddy's, which matches if any one of a field's values does.
// Backends take the first, the last or all, so Must is false if the values differ.
type headerMatcher struct {
	otherMatcher
	fields []string
}

func (m headerMatcher) Must(r *http.Request, readings *reading.Readings) (bool, error) {
	for _, field := range m.fields {
		// The proxy drops a field that Connection names, and puts back only Upgrade.
		dropped := !strings.EqualFold(field, "Upgrade") && httpguts.HeaderValuesContainsToken(r.Header["Connection"], field)
		valuesDiffer := len(slices.Compact(slices.Clone(r.Header.Values(field)))) > 1
		if dropped || valuesDiffer {
			return false, nil
		}
	}
	return m.otherMatcher.Must(r, readings)
}

// A queryMatcher treats a query that Go cannot parse as unknown: May is true and Must is
// false. Caddy's matcher treats it as empty, but backends use the parts that they can parse.
type queryMatcher struct {
	// loose is exact with each name reduced by reading.LooseName.
	exact, loose caddyhttp.MatchQuery
}

func newQueryMatcher(exact caddyhttp.MatchQuery) queryMatcher {
	return queryMatcher{exact, caddyhttp.MatchQuery(withLooseNames(url.Values(exact)))}
}

func withLooseNames(query url.Values) url.Values {
	loose := url.Values{}
	for name, values := range query {
		loose[reading.LooseName(name)] = append(loose[reading.LooseName(name)], values...)
	}
	return loose
}

func (m queryMatcher) May(r *http.Request, readings *reading.Readings) (bool, error) {
	return not(withEach(r, &r.URL.RawQuery, readings.Queries(r.URL, true), false, func(r *http.Request) (bool, error) {
		query, parseErr := url.ParseQuery(r.URL.RawQuery)
		matches, err := m.exact.MatchWithError(r)
		if parseErr != nil || matches || err != nil {
			return true, err
		}
		r.URL.RawQuery = withLooseNames(query).Encode()
		return m.loose.MatchWithError(r)
	}))
}

func (m queryMatcher) Must(r *http.Request, readings *reading.Readings) (bool, error) {
	return withEach(r, &r.URL.RawQuery, readings.Queries(r.URL, false), true, func(r *http.Request) (bool, error) {
		if _, err := url.ParseQuery(r.URL.RawQuery); err != nil {
			return false, nil //nolint:nilerr // a query that cannot be parsed is no match, and no failure
		}
		return m.exact.MatchWithError(r)
	})
}

// A regexpMatcher ignores case for May, as some backends do.
type regexpMatcher struct{ exact, anyCase *regexp.Regexp }

func (m regexpMatcher) May(_ *http.Request, readings *reading.Readings) (bool, error) {
	matches := func(path string) bool { return m.exact.MatchString(path) || m.anyCase.MatchString(path) }
	return slices.ContainsFunc(readings.Paths, matches) || slices.ContainsFunc(readings.Near, matches), nil
}

func (m regexpMatcher) Must(_ *http.Request, readings *reading.Readings) (bool, error) {
	return every(readings.Paths, func(path string) (bool, error) { return m.exact.MatchString(path), nil })
}
