package caddymodule

import (
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

const (
	looseProxies       = "a client can choose the address that it is throttled and audited under, if your proxy appends to X-Forwarded-For"
	looseProxiesRemedy = "add trusted_proxies_strict beside trusted_proxies or trusted_proxies_unix"
)

// trustsProxies reports whether a server has trusted_proxies. Caddy clears that setting
// before any handler is provisioned, so this tries the addresses of likelyProxies on the
// server. It misses a list that holds none of them.
func trustsProxies(server *caddyhttp.Server) bool {
	return server.TrustedProxiesUnix || slices.ContainsFunc(likelyProxies(), func(address netip.Addr) bool {
		// PrepareRequest only fills the context: nothing is sent, served or logged.
		r := &http.Request{URL: new(url.URL), Header: http.Header{}, RemoteAddr: netip.AddrPortFrom(address, 1).String()}
		return fromTrustedProxy(caddyhttp.PrepareRequest(r, caddy.NewEmptyReplacer(), nil, server))
	})
}

// warnOfProxies is called for a request that came through a trusted proxy. It gives the
// warning that was missed at startup if trustsProxies did not find that proxy.
func (app *App) warnOfProxies(server *caddyhttp.Server) {
	app.proxiesSeen.Do(func() {
		if !trustsProxies(server) {
			app.config.Logger.Warn(looseProxies + "; " + looseProxiesRemedy)
		}
	})
}

func fromTrustedProxy(r *http.Request) bool {
	trusted, _ := caddyhttp.GetVar(r.Context(), caddyhttp.TrustedProxyVarKey).(bool)
	return trusted
}

// likelyProxies returns a sample of the addresses that proxies have: on this machine, on
// its networks, in the usual private subnets, and in any range as wide as a CDN's.
func likelyProxies() []netip.Addr {
	addresses := []netip.Addr{netip.IPv6Loopback(), netip.MustParseAddr("fd00::1"), netip.MustParseAddr("fe80::1")}
	vary := func(base [4]byte, position int) {
		for value := range 256 {
			base[position] = byte(value)
			addresses = append(addresses, netip.AddrFrom4(base))
		}
	}
	own, _ := net.InterfaceAddrs()
	for _, address := range own {
		if prefix, err := netip.ParsePrefix(address.String()); err == nil {
			addresses = append(addresses, prefix.Addr())
			if prefix.Addr().Is4() {
				vary(prefix.Addr().As4(), 3)
				vary(prefix.Addr().As4(), 2)
			}
		}
	}
	for _, network := range [][4]byte{{10, 0, 0, 1}, {172, 16, 0, 1}, {192, 168, 0, 1}, {192, 168, 1, 1}, {127, 0, 0, 1}} {
		for position := 1; position < 4; position++ {
			vary(network, position)
		}
	}
	for first := range 224 {
		for second := 0; second < 256; second += 16 {
			addresses = append(addresses, netip.AddrFrom4([4]byte{byte(first), byte(second), 0, 1}))
		}
	}
	return addresses
}
