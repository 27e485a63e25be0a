package reading

import (
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// A proxy that asks whether a request may pass names it in these headers. It sets one of
// each kind, and hands on whichever others the client sent. So none is believed alone.
var (
	namedURLHeaders    = [...]string{"X-Forwarded-Uri", "X-Original-Uri", "X-Original-Url", "X-Forwarded-Url", "X-Envoy-Original-Path"}
	namedMethodHeaders = [...]string{"X-Forwarded-Method", "X-Original-Method"}
	namedHostHeaders   = [...]string{"X-Forwarded-Host", "X-Original-Host"}
)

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

// IsQuestion reports whether a request names another.
func IsQuestion(r *http.Request) bool { return len(values(r.Header, namedURLHeaders[:])) > 0 }

// NamesTargetAndMethod reports whether a request is surely an auth request. Some load
// balancers add a header with the target to ordinary requests, but none adds the method.
func NamesTargetAndMethod(r *http.Request) bool {
	return IsQuestion(r) && len(values(r.Header, namedMethodHeaders[:])) > 0
}

// BecomeNamed turns a question into the first of the requests that it names. Readings
// with Named set has the others. A problem is worded for the administrator of the proxy.
func BecomeNamed(r *http.Request) (problem string) {
	targets := values(r.Header, namedURLHeaders[:])
	if len(targets) == 0 {
		return "The question names no request. Have the proxy set X-Forwarded-Uri, X-Forwarded-Method and X-Forwarded-Host."
	}
	for _, target := range targets {
		// A blank is where a proxy has added its value to the client's.
		if _, ok := parseTarget(target); !ok || strings.Contains(target, " ") {
			return "X-Forwarded-Uri, or a header like it, does not hold one path or URL. Have the proxy set it to the request's target, undecoded."
		}
	}
	u, _ := parseTarget(targets[0])
	r.URL.Path, r.URL.RawPath, r.URL.RawQuery, r.RequestURI = u.Path, u.RawPath, u.RawQuery, u.RequestURI()
	r.Method = firstMethod(r)
	if hosts := namedHosts(r); len(hosts) > 0 {
		r.Host = hosts[0]
	}
	return ""
}

// firstMethod keeps the question's own, unless proxies ask with that one anyway.
func firstMethod(r *http.Request) string {
	switch named := values(r.Header, namedMethodHeaders[:]); {
	case slices.Contains(named, http.MethodConnect):
		return http.MethodConnect // only the first is screened for a tunnel
	case len(named) > 0 && (r.Method == http.MethodGet || r.Method == http.MethodHead):
		return named[0]
	}
	return r.Method
}

// NamedPaths returns the decoded path of each request that a question names.
func NamedPaths(r *http.Request) (paths []string) {
	for _, target := range values(r.Header, namedURLHeaders[:]) {
		if u, ok := parseTarget(target); ok {
			paths = append(paths, u.Path)
		}
	}
	return paths
}

// namedHosts starts with the question's own, if that may be the client's: a proxy which
// keeps Host may set no other. An address or a name without a dot is the gateway's.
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
