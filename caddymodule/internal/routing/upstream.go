package routing

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
)

const thisMachine = "localhost"

// An upstream has its name as the config writes it, and a key that all spellings share.
type upstream struct {
	name, key string
	// pattern is set if the address has placeholders that a request fills.
	pattern *regexp.Regexp
}

func upstreamsOf(h *reverseproxy.Handler) (all []upstream) {
	for _, static := range h.Upstreams {
		all = append(all, parseUpstream(static.Dial))
	}
	switch source := h.DynamicUpstreams.(type) {
	case nil:
	case *reverseproxy.AUpstreams:
		all = append(all, parseUpstream(net.JoinHostPort(source.Name, cmp.Or(source.Port, "80"))))
	case *reverseproxy.SRVUpstreams:
		name := "dynamic srv " + source.String()
		all = append(all, upstream{name: name, key: strings.TrimSuffix(strings.ToLower(name), ".")})
	default:
		// Its targets are not known, so it equals no other upstream.
		all = append(all, upstream{name: "dynamic " + caddy.GetModuleName(source), key: fmt.Sprintf("%p", h)})
	}
	return all
}

func parseUpstream(dial string) upstream {
	address := caddy.NewReplacer().ReplaceKnown(dial, "")
	u := upstream{name: dial, key: addressKey(address)}
	if literals := placeholder.Split(u.key, -1); len(literals) > 1 {
		for i := range literals {
			literals[i] = regexp.QuoteMeta(literals[i])
		}
		// It fails only on bytes that are not UTF-8, which name no host.
		u.pattern, _ = regexp.Compile("^" + strings.Join(literals, ".*") + "$")
	}
	return u
}

// addressKey returns the same text for all spellings of an address. It resolves no
// name, since loading a config must not wait for DNS.
func addressKey(address string) string {
	if network, rest, found := strings.Cut(address, "/"); found {
		if caddy.IsUnixNetwork(network) {
			path, _, _ := strings.Cut(rest, "|")
			return "unix/" + filepath.Clean(path)
		}
		address = rest
	}
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return address
	}
	if number, err := strconv.Atoi(port); err == nil {
		port = strconv.Itoa(number)
	}
	return net.JoinHostPort(hostKey(host), port)
}

func hostKey(host string) string {
	host = strings.TrimSuffix(strings.ToLower(host), ".")
	if ip, err := netip.ParseAddr(host); err == nil {
		host = ip.Unmap().String()
	}
	if slices.Contains([]string{"", "127.0.0.1", "::1", "0.0.0.0", "::"}, host) {
		return thisMachine
	}
	return host
}

// mayBe reports whether u's placeholders can be filled so that it is other.
func (u upstream) mayBe(other upstream) bool {
	if u.pattern == nil {
		return false
	}
	if u.pattern.MatchString(other.key) {
		return true
	}
	port, local := strings.CutPrefix(other.key, thisMachine+":")
	return local && u.pattern.MatchString("127.0.0.1:"+port)
}

// servedBy reports whether u is a listener of the server, by its address or by the
// name of one of these sites.
func (u upstream) servedBy(server *caddyhttp.Server, sites []string) bool {
	host, port, _ := net.SplitHostPort(u.key)
	number, _ := strconv.ParseUint(port, 10, 16)
	return slices.ContainsFunc(server.Listen, func(listen string) bool {
		address, err := caddy.ParseNetworkAddress(listen)
		if err != nil || address.IsUnixNetwork() {
			return addressKey(listen) == u.key
		}
		samePort := address.StartPort <= uint(number) && uint(number) <= address.EndPort
		sameHost := hostKey(address.Host) == host || slices.Contains(sites, host)
		return samePort && sameHost
	})
}
