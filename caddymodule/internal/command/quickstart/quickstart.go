// Package quickstart is what `caddy gatehouse serve` does in place of a config file.
package quickstart

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// FirstTechnician is the name of the account that an empty store gets.
const FirstTechnician = "admin"

// defaultPorts has the port of each scheme that is allowed.
var defaultPorts = map[string]string{"http": "80", "https": "443"}

// Options are the command's flags.
type Options struct {
	From, To, Data, Admin string
	Relay                 bool
}

// A Plan is a gateway that is ready to be started.
type Plan struct {
	Caddyfile string
	// Listen is where this machine would reach it.
	Listen string

	managed, relay bool
	url            *url.URL
	backend        string
}

// NewPlan starts the built-in backend if there is no other.
func NewPlan(o Options) (*Plan, error) {
	for _, value := range []string{o.From, o.To, o.Data, o.Admin} {
		if strings.ContainsAny(value, "`{}\r\n") {
			return nil, fmt.Errorf("%q has a brace, a backtick or a line end, which only a config file can hold", value)
		}
	}
	from, err := parseFrom(o.From)
	if err != nil {
		return nil, err
	}
	if info, err := os.Stat(o.Data); err == nil && !info.IsDir() {
		return nil, fmt.Errorf("--data %s is a file; name a folder", o.Data)
	}
	host := "localhost"
	port := cmp.Or(from.Port(), defaultPorts[from.Scheme])
	if ip, err := netip.ParseAddr(from.Hostname()); err == nil && ip.IsLoopback() {
		host = ip.String()
	}
	p := &Plan{Listen: net.JoinHostPort(host, port), url: from, backend: o.To, managed: o.Admin != "off", relay: o.Relay}
	directive := "gatehouse"
	if o.Relay {
		o.To, directive, err = relayTo(o.To)
		if err != nil {
			return nil, err
		}
	} else if o.To == "" {
		o.To, err = startBackend()
		if err != nil {
			return nil, err
		}
		p.backend = "a built-in backend that shows the identity it gets"
	}
	var global, site strings.Builder
	if o.Data != "" {
		fmt.Fprintf(&global, "storage file_system `%s`\ngatehouse {\nstore bolt `%s`\n}\n", o.Data, filepath.Join(o.Data, "gatehouse", "gatehouse.db"))
	}
	address := from.String()
	if bind := loopbackAddresses(from.Hostname()); bind != "" {
		fmt.Fprintf(&site, "bind %s\n", bind)
		global.WriteString("auto_https disable_redirects\nskip_install_trust\n")
	}
	if from.Scheme == "http" && site.Len() > 0 {
		address = "http://:" + port // by whichever name loopback is called
	}
	// Caddy keeps 32 idle connections to a backend, and opens a new one for each
	// request beyond those.
	proxy := fmt.Sprintf("reverse_proxy `%s` {\ntransport http {\nkeepalive_idle_conns_per_host 1024\n}\n}\n", strings.TrimSuffix(o.To, "/"))
	globalBlock := fmt.Sprintf("{\nadmin `%s`\npersist_config off\nlog {\nformat gatehouse_lazy\n}\n%s}\n", o.Admin, &global)
	siteBlock := fmt.Sprintf("`%s` {\n%s%s\n%s}\n", address, &site, directive, proxy)
	p.Caddyfile = globalBlock + siteBlock
	return p, nil
}

// relayTo returns the upstream and the directive for a backend with a sign-in of its own.
// A path in its URL is that of its API.
func relayTo(to string) (upstream, directive string, err error) {
	if !strings.Contains(to, "://") {
		scheme := "http://"
		if strings.HasSuffix(to, ":443") {
			scheme = "https://"
		}
		to = scheme + to
	}
	u, err := url.Parse(strings.Replace(to, "://:", "://localhost:", 1))
	if err != nil || !isBackendURL(u) {
		return "", "", errors.New("--relay needs the backend in --to, such as https://alloy.example.com or localhost:9000")
	}
	upstream = u.Scheme + "://" + u.Host
	base := cmp.Or(strings.TrimRight(u.Path, "/"), "/api")
	return upstream, fmt.Sprintf("gatehouse {\nbase_path `%s`\nrelay `%s` {\nenroll\n}\n}", base, upstream+base), nil
}

// isBackendURL reports whether u is an HTTP or HTTPS URL with a host and at most a path.
func isBackendURL(u *url.URL) bool {
	isHTTP := defaultPorts[u.Scheme] != ""
	isSocket := strings.HasPrefix(u.Host, "unix") && strings.HasPrefix(u.Path, "//") // as in unix//run/app.sock
	return isHTTP && !isSocket && u.Host != "" && u.RawQuery == "" && u.User == nil
}

// parseFrom reads --from, and fills in its scheme.
func parseFrom(from string) (*url.URL, error) {
	text := from
	if !strings.Contains(from, "://") {
		text = "//" + from
	}
	u, err := url.Parse(strings.TrimSuffix(text, "/"))
	if err != nil || !isSiteAddress(u) {
		return nil, fmt.Errorf("--from %q is not an address without a path, such as api.example.com or localhost:8080", from)
	}
	if u.Scheme == "" {
		u.Scheme = defaultScheme(u.Hostname(), u.Port())
	}
	return u, nil
}

// isSiteAddress reports whether u is a host, with at most an HTTP or HTTPS scheme and a port.
func isSiteAddress(u *url.URL) bool {
	knownScheme := u.Scheme == "" || defaultPorts[u.Scheme] != ""
	hasMore := u.Path != "" || u.RawQuery != "" || u.Fragment != "" || u.User != nil
	return u.Host != "" && knownScheme && !hasMore
}

// defaultScheme is http for port 80, and for a port other than 443 on loopback or
// without a host. Everything else gets https.
func defaultScheme(host, port string) string {
	switch port {
	case "80":
		return "http"
	case "", "443":
		return "https"
	}
	if host == "" || loopbackAddresses(host) != "" {
		return "http"
	}
	return "https"
}

// loopbackAddresses returns what to bind for a loopback host, and none for another.
func loopbackAddresses(host string) string {
	if ip, err := netip.ParseAddr(host); err == nil && ip.IsLoopback() {
		return host
	}
	if !strings.EqualFold(host, "localhost") {
		return ""
	}
	if listener, err := net.Listen("tcp", "[::1]:0"); err == nil && listener.Close() == nil {
		return "127.0.0.1 ::1"
	}
	return "127.0.0.1"
}

func startBackend() (address string, err error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", fmt.Errorf("cannot start the built-in backend: %w", err)
	}
	server := &http.Server{ReadHeaderTimeout: time.Minute, Handler: http.HandlerFunc(showIdentity)}
	go server.Serve(listener) //nolint:errcheck // it runs as long as the process
	return listener.Addr().String(), nil
}

func showIdentity(w http.ResponseWriter, r *http.Request) {
	identity := map[string]string{}
	for name := range r.Header {
		if strings.HasPrefix(name, "X-Gatehouse-") {
			identity[name] = r.Header.Get(name)
		}
	}
	w.Header().Set("Content-Type", "application/json")
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	_ = encoder.Encode(struct { // the client may be gone
		Request  string            `json:"request"`
		Identity map[string]string `json:"identity"`
	}{r.Method + " " + r.URL.RequestURI(), identity})
}

// Welcome says where the gateway is, and how to try it if there is a new password.
func (p *Plan) Welcome(out io.Writer, password string) {
	base := *p.url
	if base.Hostname() == "" {
		base.Host = "localhost" + base.Host
	}
	fmt.Fprintf(out, "\nGatehouse is at %s, in front of %s.\n", &base, p.backend)
	if p.relay {
		fmt.Fprint(out, "Clients sign in here with the backend's credentials, and get an account when they first do.\n")
	}
	if password == "" {
		if p.managed {
			fmt.Fprint(out, "Manage its accounts with `caddy gatehouse account`.\n\n")
		}
		return
	}
	curl := "curl -sS"
	if base.Scheme == "https" && loopbackAddresses(base.Hostname()) != "" {
		curl += "k" // the certificate is from Caddy's own authority
	}
	fmt.Fprintf(out, `
The store was empty, so it now has a technician. The password is not shown again.

  username: %[1]s
  password: %[2]s

Get a token, and use it:

  TOKEN=$(%[4]s %[3]s/api/token -d grant_type=password -d username=%[1]s -d password=%[2]s | cut -d'"' -f4)
  %[4]s -H "Authorization: bearer $TOKEN" %[3]s/api/hello

`, FirstTechnician, password, &base, curl)
}
