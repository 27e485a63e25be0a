package reading

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
)

var (
	methodHeaders = [...]string{"X-Http-Method-Override", "X-Http-Method", "X-Method-Override"}
	pathHeaders   = [...]string{"X-Original-Url", "X-Rewrite-Url"}
)

// Readings are all the ways in which a backend may interpret one request.
type Readings struct {
	// Backslash and Named are inputs to Read. Backslash allows backslashes in the path.
	// Named marks an auth request, whose headers name the original request.
	Backslash, Named bool

	// Paths are decoded, and start with the request's own. A request is public
	// only if each of them is.
	Paths []string
	// Near are further paths that a rule's author surely meant too: with and without a
	// trailing slash, in lower case, before any rewrite, and as other proxies' headers name
	// it. They can make a rule apply, but never make a request public.
	Near []string
	// Methods start with the request's own.
	Methods []string
	// Hosts is empty if there is only the request's own.
	Hosts []string
	// Boundless is set if there are too many readings to list.
	Boundless bool

	// These are the queries that headers give, beside the request's own.
	queries, nearQueries []string
	// allQueries has their readings once Queries has been called, the sure ones first.
	allQueries  []string
	sureQueries int

	// These arrays back the slices above, so that most requests allocate nothing.
	paths   [2]string
	near    [6]string
	methods [2]string
}

// Read fills in the readings of a request. original is its URL before any rewrite.
func (rs *Readings) Read(r *http.Request, original *url.URL) {
	rs.Paths = rs.paths[:0]
	rs.Near = rs.near[:0]
	rs.Methods = rs.methods[:0]
	header := headerIfRelevant(r)

	rs.Paths = rs.appendURL(rs.Paths, r.URL)
	rs.Paths, rs.queries = rs.appendTargets(rs.Paths, nil, values(header, pathHeaders[:]))
	namedTargets := values(header, namedURLHeaders[:])
	if rs.Named {
		rs.Paths, rs.queries = rs.appendTargets(rs.Paths, rs.queries, namedTargets)
		rs.Hosts = namedHosts(r)
	} else {
		rs.Near, rs.nearQueries = rs.appendTargets(rs.Near, nil, namedTargets)
	}
	rs.addHostsWithoutDot(r)
	if original.Path != r.URL.Path {
		rs.Near = rs.appendURL(rs.Near, original)
	}
	if rs.Boundless {
		return
	}
	rs.addNearSpellings()
	rs.readMethods(r, header)

	// Some matchers are asked about each combination.
	paths := len(rs.Paths) + len(rs.Near)
	queries := 1 + len(rs.queries) + len(rs.nearQueries)
	combinations := paths * queries * len(rs.Methods) * max(1, len(rs.Hosts))
	if len(rs.Hosts) > maxOthers || combinations > maxCombinations {
		rs.Boundless = true
	}
}

// headerIfRelevant returns the request's header, or nil if nothing in it can add a
// reading. All such headers start with X-, and one scan is faster than looking each up.
func headerIfRelevant(r *http.Request) http.Header {
	for name := range r.Header {
		if strings.HasPrefix(name, "X-") {
			return r.Header
		}
	}
	return nil
}

// appendURL adds the readings of a URL's path to paths.
func (rs *Readings) appendURL(paths []string, u *url.URL) []string {
	paths, complete := appendPaths(paths, u)
	if !complete {
		rs.Boundless = true
	}
	return paths
}

// appendTargets adds the paths and queries of request targets that headers give.
func (rs *Readings) appendTargets(paths, queries, targets []string) (allPaths, allQueries []string) {
	for _, target := range targets {
		u, ok := parseTarget(target)
		if !ok || Refused(u.Path, rs.Backslash) || tooMany(paths) || len(queries) > maxOthers {
			rs.Boundless = true
			break
		}
		paths = rs.appendURL(paths, u)
		queries = addOnce(queries, u.RawQuery)
	}
	return paths, queries
}

// addHostsWithoutDot adds each host without the dot that may end a DNS name, which
// nginx and Django drop.
func (rs *Readings) addHostsWithoutDot(r *http.Request) {
	if len(rs.Hosts) == 0 && (strings.HasSuffix(r.Host, ".") || strings.Contains(r.Host, ".:")) {
		rs.Hosts = []string{r.Host}
	}
	for _, host := range rs.Hosts {
		rs.Hosts = addOnce(rs.Hosts, strings.TrimRight(strings.ReplaceAll(host, ".:", ":"), "."))
	}
}

// addNearSpellings adds every path so far to Near in lower case, and with or without
// its trailing slash.
func (rs *Readings) addNearSpellings() {
	for _, paths := range [...][]string{rs.Paths, rs.Near} {
		for _, path := range paths {
			rs.addNear(path)
			if !isASCII(path) {
				path = strings.ToUpper(path) // Windows takes ı for I and ſ for S
			}
			if lower := strings.ToLower(path); !slices.Contains(paths, lower) {
				rs.Near = append(rs.Near, lower)
				rs.addNear(lower)
			}
		}
	}
}

// addNear adds a path's twin with or without the trailing slash.
func (rs *Readings) addNear(path string) {
	if !strings.HasSuffix(path, "/") {
		rs.Near = append(rs.Near, path+"/")
	} else if len(path) > 1 {
		rs.Near = append(rs.Near, path[:len(path)-1])
	}
}

// A request with more readings than these limits allow is Boundless.
const (
	maxMethods = 8
	// maxOthers limits the hosts, and the queries that headers give.
	maxOthers       = 4
	maxCombinations = 2048
)

func (rs *Readings) readMethods(r *http.Request, header http.Header) {
	rs.Methods = append(rs.Methods, r.Method)
	rs.addMethods(r.Method)
	named := values(header, namedMethodHeaders[:])
	if rs.Named && len(named) == 0 {
		named = []string{"GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS"} // it could be any
	}
	for _, value := range append(named, values(header, methodHeaders[:])...) {
		rs.addMethods(value)
	}
	rs.readMethodParameter(r.URL.RawQuery)
	for _, query := range slices.Concat(rs.queries, rs.nearQueries) {
		rs.readMethodParameter(query)
	}
}

// readMethodParameter adds the methods in a _method parameter, by which some frameworks
// let a request override its own.
func (rs *Readings) readMethodParameter(query string) {
	for pair := range strings.FieldsFuncSeq(query, func(r rune) bool { return r == '&' || r == ';' || r == '#' }) {
		name, value, _ := strings.Cut(pair, "=")
		if len(name) >= len("_method") && LooseName(unescapeQuery(name)) == "_method" {
			rs.addMethods(unescapeQuery(value))
		}
	}
}

func (rs *Readings) addMethods(list string) {
	for method := range strings.SplitSeq(list, ",") {
		method = strings.ToUpper(strings.TrimSpace(method))
		if method != "" && !slices.Contains(rs.Methods, method) {
			rs.Methods = append(rs.Methods, method)
			if len(rs.Methods) > maxMethods {
				rs.Boundless, rs.Methods = true, rs.Methods[:1]
			}
		}
		// The proxy turns the CONNECT that opens a WebSocket into a GET.
		if method == http.MethodHead || method == http.MethodConnect {
			rs.addMethods(http.MethodGet)
		}
	}
}
