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

// OptionalHeaders has the words by which a directive chooses among the first of identityHeaders.
var OptionalHeaders = [...]string{"user", "type", "method", "email", "roles"}

// WithheldHeaders says which of identityHeaders the backend does not get. The zero value sends all.
type WithheldHeaders [len(identityHeaders)]bool

// isReserved reports whether a backend could take a header for one that only the gateway may set.
func isReserved(name string) bool {
	return hasPrefixLoosely(name, "x-gatehouse-") || equalsLoosely(name, "impersonating-user-id") || equalsLoosely(name, "authorization")
}

func equalsLoosely(name, lowerCase string) bool {
	return len(name) == len(lowerCase) && hasPrefixLoosely(name, lowerCase)
}

// hasPrefixLoosely ignores letter case, and reads all punctuation as a hyphen. CGI and the
// frameworks that follow it cannot tell such spellings apart.
func hasPrefixLoosely(name, prefix string) bool {
	if len(name) < len(prefix) {
		return false
	}
	for i := range len(prefix) {
		if foldByte(name[i]) != prefix[i] {
			return false
		}
	}
	return true
}

func foldByte(b byte) byte {
	switch {
	case 'A' <= b && b <= 'Z':
		return b + 'a' - 'A'
	case 'a' <= b && b <= 'z', '0' <= b && b <= '9':
		return b
	}
	return '-'
}

// prepareForBackend makes an admitted request into the one that the backend gets.
func (p *Pass) prepareForBackend(r *http.Request) {
	removeForgeries(r)
	p.removeCredentials(r)
	if len(r.Header["Upgrade"]) > 0 {
		dropHTTPUpgrades(r.Header)
	}
	p.setHeader(r, "Authorization", len(identityHeaders), p.authorization)
	if p.session != nil {
		p.setIdentity(r)
	}
}

// removeForgeries takes out all that a client could pass off as the gateway's word.
func removeForgeries(r *http.Request) {
	for name := range r.Header {
		if isReserved(name) {
			delete(r.Header, name)
		}
	}
	if options := r.Header["Connection"]; len(options) > 0 {
		cleanConnection(r.Header, options)
	}
	if r.Trailer != nil {
		filterTrailers(r)
	}
}

func (p *Pass) setIdentity(r *http.Request) {
	identity := &p.session.Headers
	values := [len(identityHeaders)]string{identity.Name, string(identity.Type), identity.Method, identity.Email, p.roles(identity.Roles), p.assertion}
	for i, name := range identityHeaders {
		if !p.guard.Withheld[i] {
			p.setHeader(r, name, i, values[i])
		}
	}
	if p.onBehalfOf != "" {
		r.Header.Set(onBehalfOfHeader, p.onBehalfOf)
		r.Header.Set(impersonationHeader, p.onBehalfOf)
	}
	if p.guard.Subrequests {
		r.Header[p.session.HeaderName()] = nil // for parentPass; a header without a value is sent to nobody
	}
}

// setHeader sets a header unless its value is empty. The value is kept in a slot of the pass,
// which saves an allocation. It must be this request's own, since later handlers edit it in place.
func (p *Pass) setHeader(r *http.Request, name string, slot int, value string) {
	if value != "" {
		p.values[slot] = value
		r.Header[name] = p.values[slot : slot+1 : slot+1]
	}
}

// cleanConnection takes the reserved names out of Connection. The proxy drops each header that
// is named there, so a client could otherwise have it drop the identity.
func cleanConnection(header http.Header, options []string) {
	isOneOption := len(options) == 1 && !strings.Contains(options[0], ",")
	if isOneOption && !isReserved(strings.TrimSpace(options[0])) {
		return
	}
	filterList(header, "Connection", func(option string) bool { return !isReserved(option) })
}

// filterList keeps some items of a header that is a comma-separated list, and deletes the
// header if none is left.
func filterList(header http.Header, name string, keep func(item string) bool) {
	var kept []string
	for item := range strings.SplitSeq(strings.Join(header[name], ","), ",") {
		item = strings.TrimSpace(item)
		if item != "" && keep(item) {
			kept = append(kept, item)
		}
	}
	delete(header, name)
	if len(kept) > 0 {
		header[name] = []string{strings.Join(kept, ", ")}
	}
}

// filterTrailers keeps the reserved names out of a request's trailers. The server fills in the
// client's map when the body ends, with names that may not have been announced. So the request
// gets a map of its own, and the body copies the allowed trailers into it at that moment.
func filterTrailers(r *http.Request) {
	body := &trailerFilter{ReadCloser: r.Body, sent: r.Trailer, passed: http.Header{}}
	body.copyAllowed()
	r.Body, r.Trailer = body, body.passed
}

type trailerFilter struct {
	io.ReadCloser
	sent, passed http.Header
}

func (f *trailerFilter) Read(p []byte) (int, error) {
	n, err := f.ReadCloser.Read(p)
	if err == io.EOF {
		f.copyAllowed()
		f.sent = nil
	}
	return n, err
}

func (f *trailerFilter) copyAllowed() {
	for name, values := range f.sent {
		if !isReserved(name) {
			f.passed[name] = values
		}
	}
}
