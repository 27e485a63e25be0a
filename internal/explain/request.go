package explain

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/gatehouse/gatehouse/internal/access"
)

// A Request is one that nobody sends.
type Request struct {
	Method string
	// URL has no scheme or host if only a path was given.
	URL    *url.URL
	Header http.Header
	// From is the client's address. It is invalid if none was given.
	From netip.Addr
}

// stranger is a client on the internet: an address that RFC 5737 keeps for documentation.
var stranger = netip.MustParseAddr("192.0.2.1")

// Address returns the client's.
func (r Request) Address() netip.Addr { return cmp.Or(r.From, stranger) }

// maxMethod is the longest method that Caddy routes.
const maxMethod = 32

// ParseRequest reads a request as people type it. Each header is `Name: value`, and from may be empty.
func ParseRequest(method, target string, headers []string, from string) (request Request, err error) {
	request = Request{Method: strings.ToUpper(method), Header: http.Header{}}
	if !httpguts.ValidHeaderFieldName(method) || len(method) > maxMethod {
		return request, fmt.Errorf("%.40q is not one method, such as GET; the method comes before the URL", method)
	}
	request.URL, err = parseTarget(target)
	if err != nil {
		return request, err
	}
	for _, line := range headers {
		name, value, hasColon := strings.Cut(line, ":")
		name, value = strings.TrimSpace(name), strings.TrimSpace(value)
		if !hasColon || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			return request, errors.New("a header is not written as 'Name: value'") // it may hold a secret, so it is not repeated
		}
		if access.HoldsOurs(value) {
			return request, errors.New("a header holds a token, which is never checked here; name it with --token and its ID from `token list`")
		}
		request.Header.Add(name, value)
	}
	if from != "" {
		request.From, err = netip.ParseAddr(strings.Trim(from, "[]"))
		if err != nil {
			return request, fmt.Errorf("%.60q is not one IP address, such as 192.0.2.7", from)
		}
	}
	return request, nil
}

func parseTarget(target string) (*url.URL, error) {
	target, _, _ = strings.Cut(target, "#") // a client sends no fragment
	u, err := url.ParseRequestURI(target)
	isPath := strings.HasPrefix(target, "/")
	if err == nil && isPath {
		return u, nil
	}
	if err != nil || u.Host == "" || u.User != nil {
		return nil, errors.New("the URL cannot be read; write it as https://api.example.com/api/items, or give only the path, from its first slash")
	}
	scheme, known := map[string]string{"http": "http", "ws": "http", "https": "https", "wss": "https"}[u.Scheme]
	if !known {
		return nil, fmt.Errorf("the URL's scheme is %.20q; write http or https", u.Scheme)
	}
	u.Scheme, u.Path = scheme, cmp.Or(u.Path, "/")
	return u, nil
}
