package guard

import (
	"net/http"
	"slices"
	"strings"

	"github.com/gatehouse/gatehouse/internal/guard/reading"
)

// Browsers attach Windows and Basic credentials by themselves, so any page could have its
// visitor's browser act at the API. This file refuses that (cross-site request forgery).

var crossOriginProtection = http.NewCrossOriginProtection()

// checkCrossSite refuses a forged request whose credential a browser may have attached.
func (p *Pass) checkCrossSite(r *http.Request) *refusal {
	if !p.carrier.isAmbient() || !p.guard.isCrossSiteAction(r) || p.cors().lists(r) {
		return nil
	}
	return forbidden("A page of another origin may not change anything or open a WebSocket with Windows or Basic credentials, " +
		"which browsers attach by themselves. Send a bearer token, or have the origin listed under `cors`.")
}

// cors returns the origins that count for a request. A guard that lists none goes by the
// list of the outer guard that authenticated the caller.
func (p *Pass) cors() *CORS {
	if p.guard.CORS != nil {
		return p.guard.CORS
	}
	return p.outerCORS
}

// isCrossSiteAction reports whether a browser made a request for a page of another origin,
// and the request may do more than read. It needs no credential.
func (g *Guard) isCrossSiteAction(r *http.Request) bool {
	// The library passes every GET. A WebSocket or a method override makes one unsafe, so it
	// is asked only about the origin.
	asPost := &http.Request{Method: http.MethodPost, Host: r.Host, URL: r.URL, Header: r.Header}
	if forwarded := r.Header.Get("X-Forwarded-Host"); g.ForwardAuth && forwarded != "" {
		asPost.Host = forwarded // the auth request's own Host may be the gateway's
	}
	if crossOriginProtection.Check(asPost) == nil {
		return false
	}
	readings := g.readingsOf(r)
	return isUpgrade(r) || readings.Boundless || slices.ContainsFunc(readings.Methods, isUnsafeMethod)
}

// isUnsafeMethod counts the CONNECT that opens a WebSocket over HTTP/2 and HTTP/3.
func isUnsafeMethod(method string) bool {
	return method != http.MethodGet && method != http.MethodHead && method != http.MethodOptions
}

// isUpgrade looks at more than Upgrade, which a proxy may drop from its auth request.
func isUpgrade(r *http.Request) bool {
	return len(r.Header["Upgrade"]) > 0 ||
		len(r.Header["Sec-Websocket-Version"]) > 0 ||
		strings.EqualFold(r.Header.Get("Sec-Fetch-Mode"), "websocket")
}

// readingsOf returns all that a backend may take a request for. The rules have already
// refused a backslash where it is not allowed.
func (g *Guard) readingsOf(r *http.Request) *reading.Readings {
	readings := &reading.Readings{Backslash: true, Named: g.ForwardAuth}
	readings.Read(r, r.URL)
	return readings
}
