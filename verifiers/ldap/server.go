package ldap

import (
	"cmp"
	"errors"
	"net"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"time"
)

const (
	maxIdleTime = 2 * time.Minute  // firewalls forget connections that are idle for long
	avoidTime   = 30 * time.Second // for which a server that failed is asked last
)

// defaultPorts has the port of each scheme that is allowed.
var defaultPorts = map[string]string{"ldap": "389", "ldaps": "636"}

// A server is one URL, with its idle connections and whether it has failed lately.
type server struct {
	url, host, address string
	implicitTLS        bool

	mu         sync.Mutex
	idle       [purposeCount][]*conn // oldest first
	avoidUntil time.Time             // zero once the server has answered again
	closed     bool
}

// newServer does not quote the URL in its errors, as it may hold a password.
func newServer(text string) (*server, error) {
	u, err := url.Parse(text)
	if err != nil || defaultPorts[u.Scheme] == "" || u.Hostname() == "" {
		return nil, errors.New("is not of the form ldaps://host[:port] or ldap://host[:port]")
	}
	if u.User != nil || strings.Trim(u.Path, "/") != "" || u.RawQuery != "" || u.Fragment != "" {
		return nil, errors.New("has more than a host and a port; use bind, base_dn and user_filter for the rest")
	}
	port := cmp.Or(u.Port(), defaultPorts[u.Scheme])
	if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
		return nil, errors.New("needs a port from 1 to 65535")
	}
	return &server{
		url:         text,
		host:        u.Hostname(),
		address:     net.JoinHostPort(u.Hostname(), port),
		implicitTLS: u.Scheme == "ldaps",
	}, nil
}

// take returns the most recently used connection, or nil.
func (s *server) take(p purpose, now time.Time) *conn {
	s.mu.Lock()
	defer s.mu.Unlock()
	idle := s.idle[p]
	for len(idle) > 0 && now.Sub(idle[0].idleSince) > maxIdleTime {
		idle[0].close()
		idle = idle[1:]
	}
	var c *conn
	if last := len(idle) - 1; last >= 0 {
		c, idle = idle[last], idle[:last]
	}
	s.idle[p] = idle
	return c
}

// put takes back a connection that has just answered.
func (s *server) put(c *conn, now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.avoidUntil = time.Time{}
	if s.closed || len(s.idle[c.purpose]) >= maxCalls {
		c.close()
		return
	}
	c.idleSince = now
	s.idle[c.purpose] = append(s.idle[c.purpose], c)
}

func (s *server) markFailed(now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.avoidUntil = now.Add(avoidTime)
}

// preferred reports whether to ask the server in its configured turn. When the time
// after a failure is up, it returns true to one call only, which tests the server.
func (s *server) preferred(now time.Time) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.avoidUntil.IsZero() {
		return true
	}
	if now.Before(s.avoidUntil) {
		return false
	}
	s.avoidUntil = now.Add(avoidTime)
	return true
}

func (s *server) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	for p, idle := range s.idle {
		for _, c := range idle {
			c.close()
		}
		s.idle[p] = nil
	}
}
