package reading

import (
	"net/url"
	"slices"
	"strings"
)

// Unauthenticated clients choose the query, so these limits keep its readings about as
// large as the query itself.
const (
	// maxSpellings is how many spellings of one parameter's name are kept.
	maxSpellings = 4
	// maxValues is how many of its first values are kept, besides the last.
	maxValues = 2
	// maxValue is how many bytes of a value are kept.
	maxValue = 128
)

// Queries returns the raw queries that a backend may take the request to have. With
// near, it adds those that can only make a rule apply.
func (rs *Readings) Queries(own *url.URL, near bool) []string {
	if rs.allQueries == nil {
		rs.allQueries = appendQueries(nil, append([]string{own.RawQuery}, rs.queries...))
		rs.sureQueries = len(rs.allQueries)
		rs.allQueries = appendQueries(rs.allQueries, rs.nearQueries)
	}
	if near {
		return rs.allQueries
	}
	return rs.allQueries[:rs.sureQueries]
}

var underscores = strings.NewReplacer(".", "_", " ", "_")

// LooseName reduces a parameter's name so that two names are equal if some backend
// takes them for the same parameter:
//   - ASP.NET ignores case.
//   - PHP drops leading spaces, ends a name at NUL, and reads a dot or a space as an underscore.
//   - PHP and Express take a[] and a[0] for a. Express takes [a] for a too.
func LooseName(name string) string {
	name, _, _ = strings.Cut(strings.TrimLeft(name, " []"), "\x00")
	name, _, _ = strings.Cut(name, "[]")
	if strings.ContainsAny(name, "[]") {
		keys := strings.FieldsFunc(name, func(r rune) bool { return r == '[' || r == ']' })
		named := slices.DeleteFunc(keys[1:], func(key string) bool { return strings.Trim(key, "0123456789") == "" })
		name = strings.Join(keys[:1+len(named)], "[")
	}
	return strings.ToLower(underscores.Replace(name))
}

func appendQueries(queries, raws []string) []string {
	for _, raw := range raws {
		queries = appendChoices(queries, raw)
		// Parsed once more as a URL, it ends at #.
		if before, _, cut := strings.Cut(raw, "#"); cut {
			queries = appendChoices(queries, before)
		}
	}
	return queries
}

// A parameter is all that a query gives under one loose name.
type parameter struct{ spellings, values []string }

// appendChoices adds a query. If that gives a parameter several values, it also adds
// the readings of backends that take the first value, the last, or all as one list.
func appendChoices(queries []string, raw string) []string {
	queries = addOnce(queries, raw)
	if !strings.Contains(raw, "&") {
		return queries
	}
	given := map[string]parameter{}
	hasSeveralValues := false
	for pair := range strings.SplitSeq(raw, "&") {
		name, value, _ := strings.Cut(pair, "=")
		name = unescapeQuery(name)
		value = unescapeQuery(value)
		value = value[:min(len(value), maxValue)]
		loose := LooseName(name)
		p := given[loose]
		switch {
		case len(p.values) == 0:
			p.values = append(p.values, value)
		case p.values[len(p.values)-1] != value:
			hasSeveralValues = true
			p.values = p.values[:min(len(p.values), maxValues)]
			p.values = append(p.values, value)
		}
		if len(p.spellings) < maxSpellings {
			p.spellings = addOnce(p.spellings, name)
		}
		given[loose] = p
	}
	if !hasSeveralValues {
		return queries
	}
	first := url.Values{}
	last := url.Values{}
	all := url.Values{}
	for _, p := range given {
		for _, name := range p.spellings {
			first[name] = p.values[:1]
			last[name] = p.values[len(p.values)-1:]
			all[name] = []string{strings.Join(p.values, ",")}
		}
	}
	queries = addOnce(queries, first.Encode())
	queries = addOnce(queries, last.Encode())
	return addOnce(queries, all.Encode())
}

func unescapeQuery(text string) string { return decode(strings.ReplaceAll(text, "+", " ")) }

func addOnce(list []string, item string) []string {
	if slices.Contains(list, item) {
		return list
	}
	return append(list, item)
}
