// Package reply writes the gateway's own answers.
package reply

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"strconv"
	"time"

	"golang.org/x/time/rate"

	"github.com/gatehouse/gatehouse/tokenstore"
)

// JSON writes a body that nothing may cache.
func JSON[T any](w http.ResponseWriter, status int, body T) {
	data, err := json.Marshal(body)
	if err != nil {
		panic(err) // every body is a plain struct
	}
	header := w.Header()
	header.Set("Content-Type", "application/json; charset=utf-8")
	header.Set("Content-Length", strconv.Itoa(len(data)))
	header.Set("Cache-Control", "no-store")
	header.Set("Pragma", "no-cache")
	header.Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_, _ = w.Write(data) // the client may be gone
}

// A Retry is a 429 or a 503, which asks the client to send the same request again after Wait.
type Retry struct {
	Status int
	Text   string
	Wait   time.Duration
}

// ErrBusy is wrapped by the error of a sign-in that found the queue full.
var ErrBusy = errors.New("too many sign-ins are under way")

// A Ban is the error of a sign-in that came after too many failures.
type Ban interface {
	error
	RetryAfter() time.Duration
}

// RetryFor returns the reply to an error that says nothing about the credential. The reply
// leaves the error's own text out, since that may describe the gateway's network.
func RetryFor(err error) Retry {
	if ban, ok := errors.AsType[Ban](err); ok {
		return Retry{http.StatusTooManyRequests, "Too many failed attempts to sign in. Try again later.", ban.RetryAfter()}
	}
	switch {
	case errors.Is(err, tokenstore.ErrQuota):
		return Retry{http.StatusTooManyRequests, "This account holds as many tokens as it may. Reuse or revoke one.", time.Minute}
	case errors.Is(err, ErrBusy):
		return Retry{http.StatusServiceUnavailable, "Too many sign-ins are under way. Try again shortly.", 2 * time.Second}
	}
	return Retry{http.StatusServiceUnavailable, "The gateway cannot reach something that it needs to decide. Try again shortly.", 5 * time.Second}
}

// SetRetryAfter sets that header, in whole seconds rounded up.
func (l Retry) SetRetryAfter(header http.Header) {
	header.Set("Retry-After", strconv.Itoa(Seconds(l.Wait)))
}

// Seconds returns a wait in whole seconds, rounded up, and at least one.
func Seconds(wait time.Duration) int { return max(1, int((wait+time.Second-1)/time.Second)) }

// SkipBody is called before answering a request whose body was not read. To keep the
// connection, an HTTP/1 server would first wait for the body, which a client may be holding
// back until it has a reply. So SkipBody has the connection closed instead.
func SkipBody(w http.ResponseWriter, r *http.Request) {
	if r.ProtoMajor == 1 && r.ContentLength != 0 {
		w.Header().Set("Connection", "close")
	}
}

// refusals lets 200 failed requests a second be answered at once.
var refusals = rate.NewLimiter(200, 400)

// Pace delays the reply to a failed request by half a second if there is a flood of them.
// Clients that retry at once would otherwise take the CPU from guarded requests.
func Pace(ctx context.Context) {
	if refusals.Allow() {
		return
	}
	select {
	case <-time.After(500 * time.Millisecond):
	case <-ctx.Done():
	}
}
