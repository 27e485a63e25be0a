package guard

import (
	"net/http"
	"regexp"
)

// The guard sees a request, and not what flows through a tunnel that it opens. So
// no request may open one in which the backend reads further HTTP requests.

var (
	protocolForm = regexp.MustCompile("^[-!#$%&'*+.^_`|~0-9A-Za-z]+(/[-!#$%&'*+.^_`|~0-9A-Za-z]+)?$")
	// TLS is RFC 2817's upgrade, after which HTTP goes on.
	carriesHTTP = regexp.MustCompile(`(?i)^(h[23]|http|tls|ssl|quic)`)
)

// dropHTTPUpgrades takes the protocols that carry HTTP out of Upgrade. The request is still served,
// since clients such as Java's offer h2c unasked.
func dropHTTPUpgrades(header http.Header) {
	filterList(header, "Upgrade", func(offer string) bool {
		return protocolForm.MatchString(offer) && !carriesHTTP.MatchString(offer)
	})
	delete(header, "Http2-Settings")
}

// isRawTunnel reports whether a request is a CONNECT that opens no WebSocket. The
// proxy sends the body of one without framing, so a backend reads it as requests.
func isRawTunnel(r *http.Request) bool {
	if r.Method != http.MethodConnect {
		return false
	}
	webSocketOverHTTP2 := r.ProtoMajor == 2 && r.Header.Get(":protocol") == "websocket"
	webSocketOverHTTP3 := r.ProtoMajor == 3 && r.Proto == "websocket"
	return !webSocketOverHTTP2 && !webSocketOverHTTP3
}
