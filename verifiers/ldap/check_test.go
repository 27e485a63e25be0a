package ldap

import (
	"crypto/x509"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/testbed"
	"github.com/gatehouse/gatehouse/verifiers"
)

func TestCheck(t *testing.T) {
	s := testbed.StartSlapd(t)
	for name, test := range map[string]struct {
		change  func(*Config)
		later   time.Duration
		status  verifiers.Status
		mention string
	}{
		"sound":       {func(*Config) {}, 0, verifiers.Fine, "finds users"},
		"ldaps":       {func(c *Config) { c.URLs[0] = s.TLSURL }, 0, verifiers.Fine, "good until"},
		"expiring":    {func(*Config) {}, 360 * 24 * time.Hour, verifiers.Warning, "renew"},
		"plaintext":   {func(c *Config) { c.InsecurePlaintext = true }, 0, verifiers.Warning, "insecure_plaintext"},
		"no users":    {func(c *Config) { c.BaseDN = "ou=groups," + s.BaseDN }, 0, verifiers.Warning, "finds no user"},
		"second down": {func(c *Config) { c.URLs = append(c.URLs, "ldap://"+testbed.Address(testbed.Port(t))) }, 0, verifiers.Fault, "connecting"},
		"untrusted":   {func(c *Config) { c.Roots = x509.NewCertPool() }, 0, verifiers.Fault, "ca holds its issuer"},
		"bad bind":    {func(c *Config) { c.BindPassword = "wrong" }, 0, verifiers.Fault, "password in bind"},
		"bad base":    {func(c *Config) { c.BaseDN = "dc=gone" }, 0, verifiers.Fault, "base_dn"},
	} {
		config := configFor(s)
		test.change(&config)
		d := open(t, config)
		d.now = func() time.Time { return time.Now().Add(test.later) }
		findings, seen := d.Check(t.Context()), false
		for _, f := range findings {
			seen = seen || (f.Status == test.status && strings.Contains(f.Detail+f.Remedy, test.mention))
			if f.Status != verifiers.Fine && (f.Status != test.status || f.Remedy == "") {
				t.Errorf("%s: unexpected %+v", name, f)
			}
		}
		if !seen {
			t.Errorf("%s: no %s that mentions %q in %+v", name, test.status, test.mention, findings)
		}
	}
}
