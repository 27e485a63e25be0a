package reading

import (
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// In an auth request, a proxy names the original request in these headers. It sets one
// header of each kind, and passes on any of the others that the client sent. We cannot
// tell which is which, so the rules are applied to what each of them says.
var (
	namedURLHeaders    = [...]string{"X-Forwarded-Uri", "X-Original-Uri", "X-Original-Url", "X-Forwarded-Url", "X-Envoy-Original-Path"}
	namedMethodHeaders = [...]string{"X-Forwarded-Method", "X-Original-Method"}
	namedHostHeaders   = [...]string{"X-Forwarded-Host", "X-Original-Host"}
)

// values returns the non-empty values of all the named headers.
func values(header http.Header, names []string) (all []string) {
	for _, name := range names {
		for _, value := range header[name] {
			if value != "" {
				all = append(all, value)
			}
		}
	}
	return all
}

func parseTarget(text string) (*url.URL, bool) {
	u, err := url.ParseRequestURI(text)
	return u, err == nil && u.Opaque == ""
}

// IsAuthRequest reports whether a request has a header that names an original request.
func IsAuthRequest(r *http.Request) bool { return len(values(r.Header, namedURLHeaders[:])) > 0 }

// NamesTargetAndMethod reports whether a request is surely an auth request. Some load
// balancers add a header with the target to ordinary requests, but none adds the method.
func NamesTargetAndMethod(r *http.Request) bool {
	return IsAuthRequest(r) && len(values(r.Header, namedMethodHeaders[:])) > 0
}

// BecomeOriginal rewrites an auth request into the first original request that it names.
// Readings with Named set cover the others. problem is worded for the proxy's administrator.
func BecomeOriginal(r *http.Request) (problem string) {
	targets := values(r.Header, namedURLHeaders[:])
	if len(targets) == 0 {
		return "The auth request names no original request. Have the proxy set X-Forwarded-Uri, X-Forwarded-Method and X-Forwarded-Host."
	}
	for _, target := range targets {
		// A space means that a proxy has joined its value to the client's.
		if _, ok := parseTarget(target); !ok || strings.Contains(target, " ") {
			return "X-Forwarded-Uri, or a header like it, does not hold one path or URL. Have the proxy set it to the request's target, undecoded."
		}
	}
	u, _ := parseTarget(targets[0])
	r.URL.Path = u.Path
	r.URL.RawPath = u.RawPath
	r.URL.RawQuery = u.RawQuery
	r.RequestURI = u.RequestURI()
	r.Method = firstMethod(r)
	if hosts := namedHosts(r); len(hosts) > 0 {
		r.Host = hosts[0]
	}
	return ""
}

// firstMethod returns the original request's method. It keeps the auth request's own,
// unless that is GET or HEAD, which proxies use whatever the original method was.
func firstMethod(r *http.Request) string {
	named := values(r.Header, namedMethodHeaders[:])
	switch {
	case slices.Contains(named, http.MethodConnect):
		return http.MethodConnect // the guard looks for a tunnel only in the first method
	case len(named) > 0 && (r.Method == http.MethodGet || r.Method == http.MethodHead):
		return named[0]
	}
	return r.Method
}

// NamedPaths returns the decoded path of each original request that an auth request names.
func NamedPaths(r *http.Request) (paths []string) {
	for _, target := range values(r.Header, namedURLHeaders[:]) {
		if u, ok := parseTarget(target); ok {
			paths = append(paths, u.Path)
		}
	}
	return paths
}

// namedHosts returns the hosts that the original request may have had. The auth request's
// own Host comes first, since a proxy that keeps the client's Host may set no other. It is
// left out if it is an IP address or has no dot, because then it is the gateway's.
func namedHosts(r *http.Request) (hosts []string) {
	if own := (&url.URL{Host: r.Host}).Hostname(); strings.Contains(own, ".") && net.ParseIP(own) == nil {
		hosts = []string{r.Host}
	}
	for _, list := range values(r.Header, namedHostHeaders[:]) {
		for host := range strings.SplitSeq(list, ",") {
			hosts = addOnce(hosts, strings.TrimSpace(host))
		}
	}
	for _, target := range values(r.Header, namedURLHeaders[:]) {
		if u, ok := parseTarget(target); ok && u.Host != "" {
			hosts = addOnce(hosts, u.Host)
		}
	}
	return hosts
}
