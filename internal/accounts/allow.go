package accounts

import (
	"net/netip"
	"slices"
	"strings"
)

// Networks are ranges of addresses.
type Networks = []netip.Prefix

// ParseNetworks reads addresses and CIDR ranges, and returns them sorted and without
// repeats. IPv4-mapped ones become IPv4.
func ParseNetworks(texts []string) (networks Networks, err error) {
	for _, text := range texts {
		text = Tidy(text)
		network, err := netip.ParsePrefix(text)
		if ip, ipErr := netip.ParseAddr(strings.Trim(text, "[]")); ipErr == nil && ip.Zone() == "" {
			network = netip.PrefixFrom(ip, ip.BitLen())
			err = nil
		}
		if err != nil {
			return nil, invalid("allow", "%.60q is not one address or range; write it as 192.0.2.7, 192.0.2.0/24 or 2001:db8::/32", text)
		} else if network != network.Masked() {
			return nil, invalid("allow", "%q could mean one address or its whole range; write %s or %s", text, network.Addr(), network.Masked())
		}
		if network.Addr().Is4In6() {
			network = netip.PrefixFrom(network.Addr().Unmap(), network.Bits()-96)
		}
		networks = append(networks, network)
	}
	slices.SortFunc(networks, netip.Prefix.Compare)
	return slices.Compact(networks), nil
}

// Within reports whether an address is in one of the networks. Text that is no
// address, as of a client on a Unix socket, is in none.
func Within(networks Networks, address string) bool {
	ip, _ := netip.ParseAddr(address)
	ip = ip.Unmap().WithZone("")
	for _, network := range networks {
		if network.Contains(ip) {
			return true
		}
	}
	return false
}

// Network returns what counts as one address: for IPv6, its /64.
func Network(address string) string {
	ip, err := netip.ParseAddr(address)
	if err != nil {
		return address
	}
	ip = ip.Unmap()
	if ip.Is4() {
		return ip.String()
	}
	return netip.PrefixFrom(ip.WithZone(""), 64).Masked().String()
}
