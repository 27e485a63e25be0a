package reading

import (
	"net/http"
	"strings"
)

// relayedHeaders are those that a proxy adds to an auth request, or copies to it from its
// client. A health probe has no need of any.
var relayedHeaders = [...]string{
	"Authorization", "Content-Length", "Cookie", "Forwarded", "Via",
	"X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Method", "X-Original-Method", "X-Real-Ip", "X-Request-Id",
}

// MayBeAuthRequest reports whether a proxy could have sent a request to ask about another.
// Envoy names no target in a header: it asks at its client's own path, and always adds
// Content-Length and headers of its own.
func MayBeAuthRequest(r *http.Request) bool {
	for _, name := range relayedHeaders {
		if len(r.Header[name]) > 0 {
			return true
		}
	}
	for name := range r.Header {
		if strings.HasPrefix(name, "X-Envoy-") {
			return true
		}
	}
	return IsAuthRequest(r)
}
