package guard

import (
	"io"
	"net/http"
	"strings"
)

const (
	// AssertionHeader carries the signed identity.
	AssertionHeader = "X-Gatehouse-Assertion"

	onBehalfOfHeader = "X-Gatehouse-On-Behalf-Of"
)

var identityHeaders = [...]string{"X-Gatehouse-User", "X-Gatehouse-Type", "X-Gatehouse-Method", "X-Gatehouse-Email", "X-Gatehouse-Roles", AssertionHeader}

// isOurs reports whether a backend could take a field for one that only the
// gateway may set. CGI and its heirs read any punctuation as an underscore.
func isOurs(name string) bool {
	const authorization, impersonation = "authorization", "impersonating-user-id"
	return hasPrefixLoosely(name, "x-gatehouse-") ||
		len(name) == len(impersonation) && hasPrefixLoosely(name, impersonation) ||
		len(name) == len(authorization) && hasPrefixLoosely(name, authorization)
}

func hasPrefixLoosely(name, prefix string) bool {
	if len(name) < len(prefix) {
		return false
	}
	for i := range len(prefix) {
		b := name[i]
		if lower := b | 0x20; 'a' <= lower && lower <= 'z' {
			b = lower
		} else if b < '0' || b > '9' {
			b = '-'
		}
		if b != prefix[i] {
			return false
		}
	}
	return true
}

// stamp takes from a request all that a client could pass off as ours, and then
// adds the identity.
func (p *Pass) stamp(r *http.Request) {
	for name := range r.Header {
		if isOurs(name) {
			delete(r.Header, name)
		}
	}
	p.removeCredentials(r)
	if options := r.Header["Connection"]; len(options) > 0 {
		cleanConnection(r.Header, options)
	}
	if len(r.Header["Upgrade"]) > 0 {
		dropHTTPUpgrades(r.Header)
	}
	if r.Trailer != nil {
		filterTrailers(r)
	}
	// The slices are this request's own, since later handlers edit them in place.
	if last := len(p.values) - 1; p.authorization != "" {
		p.values[last] = p.authorization
		r.Header["Authorization"] = p.values[last:]
	}
	if p.session == nil {
		return
	}
	if p.onBehalfOf != "" {
		r.Header.Set(onBehalfOfHeader, p.onBehalfOf)
		r.Header.Set(impersonationHeader, p.onBehalfOf)
	}
	facts := &p.session.Headers
	for i, value := range [len(identityHeaders)]string{facts.Name, string(facts.Type), facts.Method, facts.Email, p.roles(facts.Roles), p.assertion} {
		if p.values[i] = value; value != "" {
			r.Header[identityHeaders[i]] = p.values[i : i+1 : i+1]
		}
	}
	if p.guard.Subrequests {
		r.Header[p.session.Mark()] = nil // see parent; without a value it is sent to nobody
	}
}

// cleanConnection takes our names out of Connection, where they would have the
// proxy drop our headers.
func cleanConnection(header http.Header, options []string) {
	if len(options) == 1 && !strings.Contains(options[0], ",") && !isOurs(strings.TrimSpace(options[0])) {
		return
	}
	var kept []string
	for option := range strings.SplitSeq(strings.Join(options, ","), ",") {
		if option = strings.TrimSpace(option); option != "" && !isOurs(option) {
			kept = append(kept, option)
		}
	}
	if delete(header, "Connection"); len(kept) > 0 {
		header["Connection"] = []string{strings.Join(kept, ", ")}
	}
}

// filterTrailers gives a request trailers of its own. The server fills in the
// client's, announced or not, when the body ends.
func filterTrailers(r *http.Request) {
	body := &trailerFilter{ReadCloser: r.Body, sent: r.Trailer, passed: http.Header{}}
	body.pass()
	r.Body, r.Trailer = body, body.passed
}

type trailerFilter struct {
	io.ReadCloser
	sent, passed http.Header
}

func (f *trailerFilter) Read(p []byte) (int, error) {
	n, err := f.ReadCloser.Read(p)
	if err == io.EOF {
		f.pass()
		f.sent = nil
	}
	return n, err
}

func (f *trailerFilter) pass() {
	for name, values := range f.sent {
		if !isOurs(name) {
			f.passed[name] = values
		}
	}
}
