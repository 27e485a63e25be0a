package caddymodule

import (
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/charset"
)

// placeholder matches {env.NAME} and {file.PATH}, the two kinds that a setting may hold.
// Caddy's replacer is not used, since it would treat any brace in a password as syntax.
var placeholder = regexp.MustCompile(`\{(env|file)\.([^{}]+)\}`)

func hasPlaceholder(values ...string) bool {
	return slices.ContainsFunc(values, placeholder.MatchString)
}

// An expander resolves the placeholders and files in settings. It keeps the first
// error in err, so that a caller can resolve many settings and check once.
type expander struct{ err error }

func (e *expander) fail(setting string, err error) {
	if e.err == nil {
		e.err = fmt.Errorf("%s: %w", setting, err)
	}
}

// text replaces placeholders. What they hold is not read for further ones.
func (e *expander) text(setting, value string) string {
	return placeholder.ReplaceAllStringFunc(value, func(match string) string {
		parts := placeholder.FindStringSubmatch(match)
		kind, name := parts[1], parts[2]
		content := os.Getenv(name)
		if kind == "file" {
			data, err := os.ReadFile(name)
			if err == nil {
				data, err = charset.Narrow(data)
			}
			if err != nil {
				e.fail(setting, fmt.Errorf("%s: %w", match, err))
			}
			content = string(data)
		}
		content = strings.TrimRight(content, "\r\n")
		if strings.TrimSpace(content) == "" {
			e.fail(setting, fmt.Errorf("%s is empty or not set; give it a value where Caddy runs", match))
		}
		return content
	})
}

func (e *expander) list(setting string, values []string) (expanded []string) {
	for _, value := range values {
		expanded = append(expanded, e.text(setting, value))
	}
	return expanded
}

// file returns what the named file holds, or nil if none is named.
func (e *expander) file(setting, path string) []byte {
	if path == "" {
		return nil
	}
	data, err := os.ReadFile(e.text(setting, path))
	if err != nil {
		e.fail(setting, err)
	}
	return data
}

// roots reads the `ca` setting. Without a path it returns nil, which means the system's roots.
func (e *expander) roots(path string) *x509.CertPool {
	if path == "" {
		return nil
	}
	data := e.file("ca", path)
	pool := x509.NewCertPool()
	// Windows exports a certificate as DER unless told otherwise.
	if certificate, err := x509.ParseCertificate(data); err == nil {
		pool.AddCert(certificate)
		return pool
	}
	pem, err := charset.Narrow(data)
	if err != nil || !pool.AppendCertsFromPEM(pem) {
		e.fail("ca", fmt.Errorf("%s holds no certificate; export the authority's as PEM (Base-64)", path))
	}
	return pool
}

// networks reads addresses and ranges, of which a placeholder may hold several.
func (e *expander) networks(values []string) (accounts.Networks, error) {
	words := strings.Fields(strings.Join(e.list("addresses", values), " "))
	if e.err != nil {
		return nil, e.err
	}
	networks, err := accounts.ParseNetworks(words)
	if err != nil {
		return nil, err
	}
	if len(networks) == 0 && len(values) > 0 {
		return nil, errors.New("the list of addresses is blank; give an IP address or a range such as 10.0.0.0/8, or remove the setting")
	}
	return networks, nil
}

func checkNetwork(text string) error {
	_, err := accounts.ParseNetworks([]string{text})
	return err
}
