package guard

import (
	"fmt"
	"net/url"
	"regexp"
	"strings"

	"golang.org/x/net/publicsuffix"
)

// An originPattern is one origin, or all the subdomains of one.
type originPattern struct {
	// scheme ends in ://. rest is the host and the port, without a wildcard's *.
	scheme, rest string
	wildcard     bool
}

var (
	defaultPorts = map[string]string{"http": ":80", "https": ":443"}
	// hostName is one or more labels, as a browser writes them in Origin.
	hostName = regexp.MustCompile(`^[a-z0-9_-]+(\.[a-z0-9_-]+)*$`)
	numeric  = regexp.MustCompile(`(^|\.)[0-9]+$`)
)

func parseOriginPattern(text string) (originPattern, error) {
	u, err := url.Parse(strings.ToLower(strings.TrimSuffix(text, "/")))
	if err != nil || u.Scheme == "" || u.Host == "" || u.String() != u.Scheme+"://"+u.Host {
		return originPattern{}, fmt.Errorf("%q is not an origin; write it as https://app.example.com or https://*.example.com, without a path, or * for all", text)
	}
	// Browsers leave the default port out.
	pattern := originPattern{scheme: u.Scheme + "://", rest: strings.TrimSuffix(u.Host, defaultPorts[u.Scheme])}
	if !strings.Contains(u.Host, "*") {
		return pattern, nil
	}
	domain, isFirstLabel := strings.CutPrefix(u.Hostname(), "*.")
	if !isFirstLabel || !hostName.MatchString(domain) || numeric.MatchString(domain) {
		return originPattern{}, fmt.Errorf("%q has a wildcard that is not the first label of a domain name; write it as https://*.example.com", text)
	}
	if isPublicSuffix(domain) {
		return originPattern{}, fmt.Errorf("%q would let in strangers, since anybody can get a name under %s; write a domain of your own, as in https://*.example.com, or list each origin", text, domain)
	}
	pattern.wildcard = true
	pattern.rest = strings.TrimPrefix(pattern.rest, "*")
	return pattern, nil
}

// isPublicSuffix reports whether strangers can get names right under a domain, as under
// com, co.uk or github.io. Every name under localhost is the user's own machine.
func isPublicSuffix(domain string) bool {
	// Asking about a subdomain also finds the list's wildcard rules, such as *.compute.amazonaws.com.
	suffix, _ := publicsuffix.PublicSuffix("subdomain." + domain)
	return len(suffix) >= len(domain) && domain != "localhost"
}

func (p originPattern) matches(origin string) bool {
	host, sameScheme := strings.CutPrefix(origin, p.scheme)
	if !p.wildcard {
		return sameScheme && host == p.rest
	}
	subdomain, sameDomain := strings.CutSuffix(host, p.rest)
	if !sameScheme || !sameDomain || !hostName.MatchString(subdomain) {
		return false
	}
	// A public suffix can lie deeper down, as s3.amazonaws.com does under amazonaws.com.
	name, _, _ := strings.Cut(host, ":")
	domain, _, _ := strings.Cut(p.rest, ":")
	suffix, _ := publicsuffix.PublicSuffix(name)
	return len(suffix) < len(domain)
}
