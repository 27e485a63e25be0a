package ldap

import (
	"context"
	"crypto/x509"
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/testbed"
	_ "github.com/gatehouse/gatehouse/internal/testbed/seeded"
	"github.com/gatehouse/gatehouse/verifiers"
)

func configFor(servers ...*testbed.Slapd) Config {
	config := Config{Roots: x509.NewCertPool(), BaseDN: servers[0].BaseDN, BindUser: servers[0].BindUser, BindPassword: servers[0].BindPassword}
	for _, s := range servers {
		config.URLs = append(config.URLs, s.URL)
		certificate, _ := os.ReadFile(s.CAFile) // a missing one fails the test's first call
		config.Roots.AppendCertsFromPEM(certificate)
	}
	return config
}

// open returns a directory that never hedges, so that a busy machine changes no count.
func open(t *testing.T, config Config) *Directory {
	t.Helper()
	d, err := New(config)
	if err != nil {
		t.Fatal(err)
	}
	d.hedgeDelay = time.Hour
	t.Cleanup(d.Close)
	return d
}

func find(t *testing.T, d *Directory, user string) Entry {
	t.Helper()
	entry, err := d.Find(t.Context(), user)
	if err != nil {
		t.Fatalf("finding %s: %v", user, err)
	}
	return entry
}

func signIn(ctx context.Context, d *Directory, user, password string) error {
	entry, err := d.Find(ctx, user)
	if err != nil {
		return err
	}
	return d.Verify(ctx, entry, password)
}

// expect checks that err is want, and is not also of the opposite class.
func expect(t *testing.T, err, want error, mentions ...string) {
	t.Helper()
	if !errors.Is(err, want) || (errors.Is(err, verifiers.ErrRejected) && errors.Is(err, verifiers.ErrUnavailable)) ||
		errors.Is(err, ErrNoSuchUser) != errors.Is(want, ErrNoSuchUser) {
		t.Fatalf("got %v, want %v", err, want)
	}
	for _, text := range mentions {
		if !strings.Contains(err.Error(), text) {
			t.Errorf("%q does not mention %q", err, text)
		}
	}
}

func TestNewNamesTheBadSetting(t *testing.T) {
	for name, test := range map[string]struct {
		change  func(*Config)
		setting string
	}{
		"no URL":            {func(c *Config) { c.URLs = nil }, "ldap:"},
		"no scheme":         {func(c *Config) { c.URLs = []string{"localhost:389"} }, "ldap:"},
		"another scheme":    {func(c *Config) { c.URLs = []string{"https://localhost"} }, "ldap:"},
		"a DN in the URL":   {func(c *Config) { c.URLs = []string{"ldap://localhost/dc=test"} }, "ldap:"},
		"a password in it":  {func(c *Config) { c.URLs = []string{"ldap://me:hunter2@localhost"} }, "ldap:"},
		"a bad port":        {func(c *Config) { c.URLs = []string{"ldap://localhost:70000"} }, "ldap:"},
		"no base":           {func(c *Config) { c.BaseDN = "" }, "base_dn:"},
		"a domain for base": {func(c *Config) { c.BaseDN = "example.test" }, "base_dn:"},
		"no password":       {func(c *Config) { c.BindPassword = "" }, "bind:"},
		"no user":           {func(c *Config) { c.BindUser = "" }, "bind:"},
		"no placeholder":    {func(c *Config) { c.UserFilter = "(uid=alice)" }, "user_filter:"},
		"no filter":         {func(c *Config) { c.UserFilter = "(uid=%s" }, "user_filter:"},
	} {
		config := Config{URLs: []string{"ldaps://localhost"}, BaseDN: "dc=test", BindUser: "cn=me", BindPassword: "hunter2"}
		test.change(&config)
		if _, err := New(config); err == nil || !strings.HasPrefix(err.Error(), test.setting) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v, want an error about %s", name, err, test.setting)
		}
	}
}

func TestVerify(t *testing.T) {
	s := testbed.StartSlapd(t)
	d := open(t, configFor(s))
	alice := find(t, d, "alice")

	t.Run("right and wrong", func(t *testing.T) {
		expect(t, d.Verify(t.Context(), alice, "alice-pw"), nil)
		for _, password := range []string{"bob-pw", "alice-pw ", "ALICE-PW"} {
			err := d.Verify(t.Context(), alice, password)
			expect(t, err, verifiers.ErrRejected)
			if strings.Contains(strings.ToLower(err.Error()), "alice") || strings.Contains(err.Error(), password) {
				t.Errorf("the error holds a name or the password: %v", err)
			}
		}
	})
	t.Run("what a server might take for anonymous is not sent", func(t *testing.T) {
		before := strings.Count(s.Log(t), "BIND")
		for _, password := range []string{"", "\x00", "alice-pw\x00x", strings.Repeat("x", 2000)} {
			expect(t, d.Verify(t.Context(), alice, password), verifiers.ErrRejected)
		}
		expect(t, d.Verify(t.Context(), Entry{}, "alice-pw"), verifiers.ErrRejected)
		if strings.Count(s.Log(t), "BIND") != before {
			t.Error("a bind reached the server")
		}
	})
	t.Run("a failed bind does not affect searches", func(t *testing.T) {
		// It leaves its connection anonymous, and anonymous may read nothing here.
		expect(t, d.Verify(t.Context(), alice, "wrong"), verifiers.ErrRejected)
		before := strings.Count(s.Log(t), "ACCEPT")
		find(t, d, "bob")
		if strings.Count(s.Log(t), "ACCEPT") != before {
			t.Error("the search needed a new connection")
		}
	})
	t.Run("transports", func(t *testing.T) {
		for _, test := range []struct {
			url               string
			plaintext, secure bool
		}{{s.URL, false, true}, {s.TLSURL, false, true}, {s.TLSURL, true, true}, {s.URL, true, false}} {
			config := configFor(s)
			config.URLs, config.InsecurePlaintext = []string{test.url}, test.plaintext
			before := strings.Count(s.Log(t), "TLS established")
			expect(t, signIn(t.Context(), open(t, config), "bob", "bob-pw"), nil)
			if secure := strings.Count(s.Log(t), "TLS established") == before+2; secure != test.secure {
				t.Errorf("%+v: TLS on both connections is %v", test, secure)
			}
		}
	})
	t.Run("no password goes to an unverified server", func(t *testing.T) {
		before := strings.Count(s.Log(t), "BIND")
		for _, url := range []string{s.URL, s.TLSURL} {
			config := configFor(s)
			config.URLs, config.Roots = []string{url}, x509.NewCertPool()
			expect(t, open(t, config).Verify(t.Context(), alice, "alice-pw"), verifiers.ErrUnavailable, "certificate")

			config.Roots = s.Roots
			d := open(t, config)
			d.servers[0].host = "other.example.test"
			expect(t, d.Verify(t.Context(), alice, "alice-pw"), verifiers.ErrUnavailable, "other.example.test")
		}
		if strings.Count(s.Log(t), "BIND") != before {
			t.Error("a bind reached the server")
		}
	})
}
