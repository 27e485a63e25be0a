package redis

import (
	"crypto/tls"
	"crypto/x509"
	"net"
	"slices"
)

// tlsConfig returns the TLS settings for a host. A host from the URLs needs a
// certificate for its own name. Any other host was announced by a sentinel or node,
// often as a bare IP address, so its certificate may be for a host of the URLs instead.
func (a dialOptions) tlsConfig(host string) *tls.Config {
	config := &tls.Config{ServerName: host, RootCAs: a.roots, MinVersion: tls.VersionTLS12}
	if slices.Contains(a.hosts, host) {
		return config
	}
	if net.ParseIP(host) != nil {
		config.ServerName = a.hosts[0] // a server may choose its certificate by it
	}
	config.InsecureSkipVerify = true // crypto/tls can check only one name, so VerifyConnection does it all
	config.VerifyConnection = func(state tls.ConnectionState) error {
		leaf := state.PeerCertificates[0] // a handshake without one has failed by now
		options := x509.VerifyOptions{DNSName: host, Roots: a.roots, Intermediates: x509.NewCertPool()}
		if i := slices.IndexFunc(a.hosts, func(name string) bool { return leaf.VerifyHostname(name) == nil }); i >= 0 {
			options.DNSName = a.hosts[i]
		}
		for _, certificate := range state.PeerCertificates[1:] {
			options.Intermediates.AddCert(certificate)
		}
		if _, err := leaf.Verify(options); err != nil {
			return &tls.CertificateVerificationError{UnverifiedCertificates: state.PeerCertificates, Err: err}
		}
		return nil
	}
	return config
}
