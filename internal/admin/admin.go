// Package admin is the API that the commands use. It authenticates nobody:
// whoever can reach Caddy's admin endpoint can replace the whole config anyway.
package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/admin/backup"
	"github.com/gatehouse/gatehouse/internal/audit"
	"github.com/gatehouse/gatehouse/internal/charset"
	"github.com/gatehouse/gatehouse/internal/gateway"
	"github.com/gatehouse/gatehouse/internal/reply"
)

const (
	maxRequest = 1 << 20
	maxFaults  = 1000
)

// An Error is the body of every failure.
type Error struct {
	Text string `json:"error"`
	// Faults are the first thousand faults in an imported file.
	Faults accounts.RowFaults `json:"faults,omitempty"`

	status int
}

func (e *Error) Error() string { return e.Text }

func badRequest(format string, args ...any) *Error {
	return &Error{Text: fmt.Sprintf(format, args...), status: http.StatusBadRequest}
}

// A call is one request to the API.
type call struct {
	*gateway.Gateway
	w http.ResponseWriter
	r *http.Request
	// ctx is not cancelled when the client goes, so that a change is never stored without
	// its audit record.
	ctx context.Context
}

var routes = map[string]func(*call) error{
	"GET /gatehouse/accounts":                  (*call).listAccounts,
	"POST /gatehouse/accounts":                 (*call).addAccount,
	"GET /gatehouse/accounts/{name}":           (*call).showAccount,
	"PATCH /gatehouse/accounts/{name}":         (*call).setAccount,
	"DELETE /gatehouse/accounts/{name}":        (*call).removeAccount,
	"POST /gatehouse/accounts/{name}/password": (*call).setPassword,
	"POST /gatehouse/accounts/{name}/rotate":   (*call).rotateSecret,
	"POST /gatehouse/accounts/{name}/unlock":   (*call).unlockAccount,
	"DELETE /gatehouse/accounts/{name}/tokens": (*call).revokeAccount,
	"DELETE /gatehouse/accounts/{name}/pins":   (*call).unpinAccount,
	"DELETE /gatehouse/pins":                   (*call).unpinProvider,
	"POST /gatehouse/unblock":                  (*call).unblock,
	"POST /gatehouse/tokens":                   (*call).createKey,
	"POST /gatehouse/import":                   (*call).importAccounts,
	"GET /gatehouse/tokens":                    (*call).listTokens,
	"DELETE /gatehouse/tokens":                 (*call).revokeAll,
	"DELETE /gatehouse/tokens/{id}":            (*call).revokeToken,
	"GET /gatehouse/backup":                    (*call).backup,
	"POST /gatehouse/restore":                  (*call).restore,
	"POST /gatehouse/keys/rotate":              (*call).rotateKey,
	"GET /gatehouse/check":                     (*call).check,
	"POST /gatehouse/explain":                  (*call).explain,
}

// parameters has the query parameters of each route that takes any.
var parameters = map[string][]string{
	"GET /gatehouse/accounts":     {"unused", "role"},
	"DELETE /gatehouse/pins":      {"provider"},
	"POST /gatehouse/keys/rotate": {"leaked"},
	"POST /gatehouse/import":      {"dry_run"},
	"GET /gatehouse/tokens":       {"account", "keys", "expiring", "limit", "cursor"},
	"DELETE /gatehouse/tokens":    {"all"},
	"POST /gatehouse/restore":     {"tokens"},
}

// NewHandler serves the routes under /gatehouse/. It asks for the current gateway at each
// request, because a reload may replace it.
func NewHandler(current func(context.Context) (*gateway.Gateway, error)) http.Handler {
	mux := http.NewServeMux()
	for pattern := range routes {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			// Caddy allows a body ten seconds, too few for a large backup.
			_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(time.Hour))
			if err := handle(w, r, pattern, current); err != nil {
				e := errorFor(err)
				reply.JSON(w, e.status, e)
			}
		})
	}
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		reply.JSON(w, http.StatusNotFound, Error{Text: "Gatehouse's admin API has no route " + r.Method + " " + r.URL.Path})
	})
	return mux
}

func handle(w http.ResponseWriter, r *http.Request, pattern string, current func(context.Context) (*gateway.Gateway, error)) error {
	g, err := current(r.Context())
	if err != nil {
		return err
	}
	if err := checkQuery(r, parameters[pattern]); err != nil {
		return err
	}
	serve := routes[pattern]
	return serve(&call{Gateway: g, w: w, r: r, ctx: context.WithoutCancel(r.Context())})
}

// checkQuery refuses a parameter that the route does not know. Were it ignored, a misspelt
// dry_run would import.
func checkQuery(r *http.Request, known []string) error {
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return badRequest("the query cannot be read: %v", err)
	}
	for name := range query {
		if !slices.Contains(known, name) {
			return badRequest("this route has no parameter %q; it has %q", name, known)
		}
	}
	return nil
}

func errorFor(err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok {
		return e
	}
	e := &Error{Text: err.Error(), status: http.StatusServiceUnavailable}
	if faults, ok := errors.AsType[accounts.RowFaults](err); ok {
		e.Faults = faults[:min(len(faults), maxFaults)]
	}
	switch {
	case errors.Is(err, accounts.ErrNotFound):
		e.status = http.StatusNotFound
	case errors.Is(err, accounts.ErrConflict):
		e.status = http.StatusConflict
	case errors.Is(err, accounts.ErrInvalid), errors.Is(err, backup.ErrBadFile), errors.Is(err, accounts.ErrFormat1):
		e.status = http.StatusBadRequest
	}
	return e
}

func ok[T any](c *call, body T) error {
	reply.JSON(c.w, http.StatusOK, body)
	return nil
}

func (c *call) body(limit int) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(c.r.Body, int64(limit)+1))
	if err == nil && len(data) > limit {
		err = &Error{Text: fmt.Sprintf("the body is larger than %d MiB", limit>>20), status: http.StatusRequestEntityTooLarge}
	}
	return data, err
}

// decode reads a JSON body, which may be empty.
func decode[T any](c *call) (value T, err error) {
	data, err := c.body(maxRequest)
	if err != nil {
		return value, err
	}
	data, err = charset.Narrow(data)
	if err == nil {
		decoder := json.NewDecoder(strings.NewReader(charset.Text(data)))
		decoder.DisallowUnknownFields()
		err = decoder.Decode(&value)
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return value, badRequest("the body cannot be read: %v", err)
	}
	return value, nil
}

// flag reads a query parameter that is true or false.
func (c *call) flag(name string) (bool, error) {
	query := c.r.URL.Query()
	if !query.Has(name) {
		return false, nil
	}
	value, err := strconv.ParseBool(query.Get(name))
	if err != nil {
		return false, badRequest("the parameter %s must be true or false", name)
	}
	return value, nil
}

// duration reads a query parameter that is a duration above zero. It returns zero if the
// parameter is absent.
func (c *call) duration(name string) (time.Duration, error) {
	query := c.r.URL.Query()
	if !query.Has(name) {
		return 0, nil
	}
	value, err := time.ParseDuration(query.Get(name))
	if err != nil || value <= 0 {
		return 0, badRequest("the parameter %s must be a duration above zero, such as 168h", name)
	}
	return value, nil
}

// withCaller completes an audit record with who made the call.
func (c *call) withCaller(r audit.Record) audit.Record {
	r.Method, r.Address = "admin", c.callerAddress()
	return r
}

func (c *call) callerAddress() string {
	if host, _, err := net.SplitHostPort(c.r.RemoteAddr); err == nil {
		return host
	}
	return c.r.RemoteAddr // a Unix socket has no port
}

func (c *call) auditChange(action, account, detail string) {
	c.Audit.Write(c.withCaller(audit.Record{Event: audit.Change, Action: action, Account: account, Detail: detail}))
}

func (c *call) auditRevocation(action, account string) {
	c.Audit.Write(c.withCaller(audit.Record{Event: audit.Revocation, Action: action, Account: account}))
}
