package guard

import (
	"net/http"
	"strings"

	"github.com/gatehouse/gatehouse/internal/guard/reading"
	"github.com/gatehouse/gatehouse/internal/reply"
)

// nginx drops the body of an answer, and every challenge but the first of a 401. These
// headers repeat them, so that its config can put them back without asking again.
const (
	refusalHeader   = "X-Gatehouse-Refusal"
	challengeHeader = "X-Gatehouse-Challenge"
)

// allowedHeader is "yes" in each answer that lets a request pass. The manual's recipes
// require it, so that a 200 from anything but a guard is no yes.
const allowedHeader = "X-Gatehouse-Allowed"

// answerHeaders are in every yes, empty if need be, so that a proxy which copies them
// overwrites a client's own.
var answerHeaders = append(identityHeaders[:], onBehalfOfHeader, impersonationHeader, "Authorization")

// Answer tells another proxy whether the original request may pass. The auth request is
// changed in place into the original one, so that matchers and placeholders see that.
func (g *Guard) Answer(w http.ResponseWriter, r *http.Request, origin Origin) (p *Pass, admitted bool) {
	refusals := &refusalWriter{ResponseWriter: w}
	if problem := reading.BecomeOriginal(r); problem != "" {
		g.refuse(refusals, r, badRequest(problem))
		return &Pass{}, false
	}
	origin.URL = r.URL
	p, admitted = g.Admit(refusals, r, origin)
	if !admitted {
		return p, false
	}
	p.count()
	header := w.Header()
	for _, name := range answerHeaders {
		header[name] = []string{r.Header.Get(name)}
	}
	for _, name := range g.Carriers.KeyHeaders {
		header[name] = []string{r.Header.Get(name)} // empty, unless it is kept for the backend
	}
	header.Set(allowedHeader, "yes")
	repeatChallenge(header, http.StatusOK)
	header.Set("Cache-Control", "no-store")
	header.Set("Content-Length", "0")
	w.WriteHeader(http.StatusOK)
	if r.Header.Get(AssertionHeader) != "" && sendHeader(w) == nil {
		delete(header, AssertionHeader) // or the access log would have it
	}
	return p, true
}

// RefuseUnanswered answers an auth request to which Caddy's routes give no guard's own answer.
func RefuseUnanswered(w http.ResponseWriter, r *http.Request, text string) {
	refused := &refusal{status: http.StatusServiceUnavailable, text: text}
	reply.SkipBody(w, r)
	refused.write(&refusalWriter{ResponseWriter: w})
}

// sendHeader goes past writers that wait for a body, as that of encode does.
func sendHeader(w http.ResponseWriter) error {
	if wrapper, ok := w.(interface{ Unwrap() http.ResponseWriter }); ok {
		return sendHeader(wrapper.Unwrap())
	}
	return http.NewResponseController(w).Flush()
}

// repeatChallenge repeats those that nginx drops: all but the first of a 401, and any other's.
func repeatChallenge(header http.Header, status int) {
	dropped := header.Values("WWW-Authenticate")
	if status == http.StatusUnauthorized && len(dropped) > 0 {
		dropped = dropped[1:]
	}
	if len(dropped) > 0 {
		header.Set(challengeHeader, strings.Join(dropped, ", "))
	}
}

// A refusalWriter holds a refusal's status back until its body, which comes in one piece.
type refusalWriter struct {
	http.ResponseWriter
	status int
}

func (w *refusalWriter) WriteHeader(status int) { w.status = status }

func (w *refusalWriter) Write(body []byte) (int, error) {
	w.Header().Set(refusalHeader, string(body))
	repeatChallenge(w.Header(), w.status)
	w.ResponseWriter.WriteHeader(w.status)
	return w.ResponseWriter.Write(body)
}

func (w *refusalWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
