package guard

import (
	"cmp"
	"net/http"

	"github.com/gatehouse/gatehouse/internal/metrics"
	"github.com/gatehouse/gatehouse/internal/reply"
)

const (
	signInFirst  = "Authorization has been denied for this request. Sign in first."
	wrongAddress = "This account may not be used from this address."
)

var (
	allowedRequests = metrics.Requests.WithLabelValues("allowed")
	publicRequests  = metrics.Requests.WithLabelValues("public")

	refusalResults = map[int]string{
		http.StatusBadRequest:         "bad_request",
		http.StatusUnauthorized:       "unauthorized",
		http.StatusForbidden:          "forbidden",
		http.StatusTooManyRequests:    "throttled",
		http.StatusServiceUnavailable: "unavailable",
	}
)

// A refusal is the guard's own answer to a request that may not go on.
type refusal struct {
	status int
	text   string
	// challenges are the values of WWW-Authenticate, in order.
	challenges  []string
	offersBasic bool
	later       *reply.Retry
	// result is the metric's label, if not that of the status.
	result string
}

// envelope is how the Alloy API words a refusal. Error repeats ErrorText for the SDKs
// that print only that field.
type envelope struct {
	Success        bool      `json:"success"`
	ErrorCode      int       `json:"errorCode"`
	ErrorText      string    `json:"errorText"`
	ResponseObject *struct{} `json:"responseObject"`
	Error          string    `json:"error"`
}

func badRequest(text string) *refusal { return &refusal{status: http.StatusBadRequest, text: text} }

func forbidden(text string) *refusal { return &refusal{status: http.StatusForbidden, text: text} }

// retryLater is a 429 or a 503, for an error that is not about the credential.
func retryLater(err error) *refusal {
	l := reply.RetryFor(err)
	return &refusal{status: l.Status, text: l.Text, later: &l}
}

// refuse answers a request whose body nobody has read.
func (g *Guard) refuse(w http.ResponseWriter, r *http.Request, refused *refusal) {
	g.offerBasic(r, refused)
	if g.Accept.Windows && readBodyForRetry(w, r, refused) {
		refused.write(w)
		return
	}
	reply.SkipBody(w, r)
	refused.write(w)
	lingering.discardAfterReply(w, r)
}

// write answers here and not through Caddy's error routes, which could proxy.
func (r *refusal) write(w http.ResponseWriter) {
	metrics.Requests.WithLabelValues(cmp.Or(r.result, refusalResults[r.status])).Inc()
	for _, challenge := range r.challenges {
		w.Header().Add("WWW-Authenticate", challenge)
	}
	if r.later != nil {
		r.later.SetRetryAfter(w.Header())
	}
	reply.JSON(w, r.status, envelope{ErrorCode: r.status, ErrorText: r.text, Error: r.text})
}
