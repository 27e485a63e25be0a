package redis

import (
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

// Config says where Redis is and how to sign in to it.
type Config struct {
	// URLs name one server, any nodes of a Redis Cluster, or the sentinels, as
	// redis[s]://[user[:password]@]host[:port][/database]. A user, password or
	// database in one of them holds for all.
	URLs []string

	// Sentinel is the master's name at the sentinels, if the URLs are theirs.
	Sentinel string

	// Password is the user's password, in place of one in the URLs. With
	// Sentinel both may be given: the URLs' password is then the sentinels'.
	Password string

	// Roots verifies rediss:// servers. Nil means the system's roots.
	Roots *x509.CertPool

	// Prefix and a colon begin every key. The default is "gatehouse".
	Prefix string

	// Logger learns when Redis is lost and regained, and of settings that put
	// records at risk. It may be nil.
	Logger *slog.Logger
}

// Validate reports the first setting that cannot work. It does no I/O.
func (c Config) Validate() error {
	_, err := c.parse()
	return err
}

// settings is a Config that has been checked.
type settings struct {
	addresses []string
	sentinel  string
	keys      keys
	// servers is for the servers that hold the data, and sentinels for the sentinels.
	servers, sentinels dialOptions
}

func (c Config) parse() (settings, error) {
	if len(c.URLs) == 0 {
		return settings{}, errors.New("redis: no URL is given; name a server, such as redis://localhost:6379")
	}
	if strings.ContainsAny(c.Prefix, "{}") {
		return settings{}, errors.New("redis: the prefix has a brace, which would put every key in one cluster slot; leave it out")
	}
	s := settings{sentinel: c.Sentinel, keys: newKeys(c.Prefix)}
	for i, text := range c.URLs {
		// An error names the URL by its position, since any part of a malformed URL may be the password.
		address, given, err := parseURL(text)
		if err == nil && i > 0 {
			given, err = merge(s.servers, given)
		}
		if err != nil {
			return settings{}, fmt.Errorf("redis: URL %d %w", i+1, err)
		}
		s.servers = given
		if !slices.Contains(s.addresses, address) {
			s.addresses = append(s.addresses, address)
		}
	}
	inURL := s.servers.password
	switch {
	case c.Roots != nil && !s.servers.tls:
		return settings{}, errors.New("redis: ca is set, but redis:// does not use TLS; write rediss://, or remove ca")
	case c.Password != "" && inURL != "" && c.Password != inURL && c.Sentinel == "":
		return settings{}, errors.New("redis: password differs from the password in the URL; give only one of them")
	}
	s.servers.roots = c.Roots
	s.servers.password = cmp.Or(c.Password, inURL)
	for _, address := range s.addresses {
		host, _, _ := net.SplitHostPort(address) // parseURL joined it
		s.servers.hosts = append(s.servers.hosts, host)
	}
	s.sentinels = s.servers
	s.sentinels.password = cmp.Or(inURL, c.Password)
	s.sentinels.database = 0
	return s, nil
}

func parseURL(text string) (address string, given dialOptions, err error) {
	u, err := url.Parse(text)
	lower := strings.ToLower(text)
	switch {
	case !strings.HasPrefix(lower, "redis://") && !strings.HasPrefix(lower, "rediss://"):
		return "", dialOptions{}, errors.New("must begin with redis://, or rediss:// for TLS")
	case err != nil || u.Hostname() == "" || strings.ContainsAny(text, "?#"):
		return "", dialOptions{}, errors.New("is not of the form redis://user:password@host:port/database; " +
			"it takes no query, and special characters in a password are percent-encoded")
	}
	port := cmp.Or(u.Port(), "6379")
	if number, err := strconv.ParseUint(port, 10, 16); err != nil || number == 0 {
		return "", dialOptions{}, errors.New("has a port out of range; use one from 1 to 65535")
	}
	database, err := strconv.ParseUint(cmp.Or(strings.TrimPrefix(u.Path, "/"), "0"), 10, 31)
	if err != nil {
		return "", dialOptions{}, errors.New("has a path that is no database number; write one such as /0, or none")
	}
	given = dialOptions{tls: u.Scheme == "rediss", user: u.User.Username(), database: int(database)}
	given.password, _ = u.User.Password()
	return net.JoinHostPort(u.Hostname(), port), given, nil
}

// merge combines the options of two URLs. Nodes are discovered through each other,
// so the same options must work for all of them.
func merge(a, b dialOptions) (dialOptions, error) {
	switch {
	case a.tls != b.tls:
		return dialOptions{}, errors.New("mixes redis:// and rediss://; use one of them throughout")
	case conflict(a.user, b.user) || conflict(a.password, b.password):
		return dialOptions{}, errors.New("has another user or password than an earlier URL; all servers need the same")
	case conflict(a.database, b.database):
		return dialOptions{}, errors.New("has another database than an earlier URL; name one")
	}
	a.user = cmp.Or(a.user, b.user)
	a.password = cmp.Or(a.password, b.password)
	a.database = cmp.Or(a.database, b.database)
	return a, nil
}

// conflict reports whether both values are set, and differ.
func conflict[T comparable](a, b T) bool {
	var unset T
	return a != unset && b != unset && a != b
}
