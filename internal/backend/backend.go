// Package backend signs in to a backend that has a sign-in of its own: with a
// client's credentials, as a [Relay], or with the gateway's, as a [Credential].
//
// Its errors wrap verifiers.ErrRejected or ErrUnavailable. They quote no reply, since
// a backend may repeat what it was sent.
package backend

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/metrics"
	"github.com/gatehouse/gatehouse/verifiers"
)

const (
	timeout  = 5 * time.Second
	maxReply = 64 << 10
)

var defaultPorts = map[string]string{"http": ":80", "https": ":443"}

// parseURL reads a backend's URL, and spells it in one way.
func parseURL(text string) (*url.URL, error) {
	u, err := url.Parse(strings.TrimSpace(text))
	if err != nil || defaultPorts[u.Scheme] == "" || u.Hostname() == "" || u.User != nil || u.Fragment != "" {
		return nil, errors.New("the backend's URL must be like https://backend.example.com/api, without a user or a password")
	}
	u.Host = strings.TrimSuffix(strings.ToLower(u.Host), defaultPorts[u.Scheme])
	return u, nil
}

// Exposed reports whether what is sent to a URL crosses the network readable.
func Exposed(address string) bool {
	u, err := parseURL(address)
	if err != nil {
		return false
	}
	ip, _ := netip.ParseAddr(u.Hostname())
	return u.Scheme == "http" && !ip.IsLoopback() && u.Hostname() != "localhost"
}

// newClient returns one that talks to nobody but the URL's host: it takes no proxy
// from the environment, and follows no redirect.
func newClient(roots *x509.CertPool) *http.Client {
	return &http.Client{
		Timeout:       timeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Transport: jsonOnly{&http.Transport{
			TLSClientConfig: &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12},
			// A POST cannot be repeated on a kept connection that the backend has just closed.
			DisableKeepAlives: true,
		}},
	}
}

// jsonOnly makes an error of each reply that is not an API's.
type jsonOnly struct{ http.RoundTripper }

func (t jsonOnly) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	r.Header.Set("Accept", "application/json")
	response, err := t.RoundTripper.RoundTrip(r)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, maxReply+1))
	body = bytes.TrimSpace(bytes.TrimPrefix(body, []byte("\ufeff")))
	status := response.StatusCode
	switch {
	case err != nil:
		return nil, replyError{status, "a body that breaks off"}
	case status/100 == 3:
		return nil, fmt.Errorf("it redirects (%d), and no redirect is followed", status)
	case len(body) > maxReply:
		return nil, replyError{status, fmt.Sprintf("more than %d KiB", maxReply>>10)}
	case bytes.HasPrefix(body, []byte("<")):
		return nil, replyError{status, "a web page"}
	}
	if bytes.HasPrefix(body, []byte("{")) {
		response.Header.Set("Content-Type", "application/json") // x/oauth2 takes text/plain for a form
	}
	response.Body = io.NopCloser(bytes.NewReader(body))
	return response, nil
}

// A replyError is about a reply whose body is not an API's.
type replyError struct {
	status int
	body   string
}

func (e replyError) Error() string { return fmt.Sprintf("it answers %d with %s", e.status, e.body) }

// isRefusal reports whether a status is a backend's verdict on a credential, and not a
// fault of its own.
func isRefusal(status int) bool {
	return status == http.StatusBadRequest || status == http.StatusUnauthorized || status == http.StatusForbidden
}

// requestFailure returns the error of a sign-in that got no readable reply. A refusal is one
// whatever its body: IIS, for one, puts its own page in place of the application's.
func requestFailure(err error) error {
	if reply, ok := errors.AsType[replyError](err); ok && isRefusal(reply.status) {
		return fmt.Errorf("%w by the backend: %w", verifiers.ErrRejected, reply)
	}
	return unavailable(err)
}

func unavailable(cause error) error {
	return fmt.Errorf("the backend is %w: %w", verifiers.ErrUnavailable, cause)
}

var errorCodeForm = regexp.MustCompile(`^(invalid|unauthorized|unsupported|access)_[a-z_]{1,30}$`)

// failure returns the error of a sign-in that got this status and OAuth error code.
func failure(status int, code string) error {
	answer := fmt.Sprint("it answers ", status)
	if errorCodeForm.MatchString(code) {
		answer += " " + code
	}
	if isRefusal(status) {
		return fmt.Errorf("%w by the backend: %s", verifiers.ErrRejected, answer)
	}
	return unavailable(errors.New(answer))
}

// checkToken says why a token cannot be sent as a bearer token, if so.
func checkToken(token, kind string) error {
	switch {
	case token == "":
		return unavailable(errors.New("its reply has no access_token"))
	case len(token) > access.MaxToken:
		return unavailable(fmt.Errorf("its token is longer than %d KiB", access.MaxToken>>10))
	case strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }):
		return unavailable(errors.New("its token has a character that no header can carry"))
	case kind != "" && !strings.EqualFold(kind, "bearer"):
		return unavailable(errors.New("its token_type is not bearer"))
	}
	return nil
}

func count(kind string, err error) {
	result := "success"
	if errors.Is(err, verifiers.ErrRejected) {
		result = "refused"
	} else if err != nil {
		result = "unavailable"
	}
	metrics.BackendSignIns.WithLabelValues(kind, result).Inc()
}

func fault(subject string, err error, remedy string) verifiers.Finding {
	if _, ok := errors.AsType[x509.UnknownAuthorityError](err); ok {
		remedy = "name the backend's certificate authority with `ca <pem file>`"
	}
	return verifiers.Finding{Subject: subject, Status: verifiers.Fault, Detail: err.Error(), Remedy: remedy}
}
