package guard

import (
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/guard/reading"
	"github.com/gatehouse/gatehouse/internal/reply"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// ticketQuota bounds what one account's tickets can take up in the store.
var ticketQuota = tokenstore.RateLimit{Key: "tickets", Count: 6000, Window: time.Minute}

// IssueTicket answers a request to the ticket endpoint, for the path of target. The rules
// are not asked here: they apply to the request that spends the ticket.
func (g *Guard) IssueTicket(w http.ResponseWriter, r *http.Request, address string, target *url.URL) {
	p := &Pass{guard: g, origin: Origin{URL: r.URL, Address: address}, writer: writer{ResponseWriter: w}}
	ticket, refused := p.issueTicket(r, target)
	if refused != nil {
		p.auditForbidden(r, refused)
		refused.write(w)
		return
	}
	reply.JSON(w, http.StatusOK, struct {
		Ticket    string `json:"ticket"`
		ExpiresIn int    `json:"expires_in"`
	}{ticket, reply.Seconds(access.TicketLife)})
}

func (p *Pass) issueTicket(r *http.Request, target *url.URL) (string, *refusal) {
	if err := p.openGate(r); err != nil {
		return "", retryLater(err)
	}
	if refused := p.authenticateForTicket(r); refused != nil {
		return "", refused
	}
	if refused := p.takeTicketQuota(r); refused != nil {
		return "", refused
	}
	ticket, err := p.gate.Checker.IssueTicket(r.Context(), p.session.Token.ID(), ticketPath(target), p.now)
	if err != nil {
		return "", retryLater(err)
	}
	return ticket, nil
}

// authenticateForTicket takes only a stored token that the client put in a header itself. A
// credential that browsers attach by themselves would get past the cross-site check as a ticket.
func (p *Pass) authenticateForTicket(r *http.Request) *refusal {
	g := p.guard
	found, refused := p.findCredential(r)
	if refused != nil {
		return refused
	}
	if found.carrier != bearerScheme && found.carrier != keyHeader {
		const text = "To get a ticket, send a token in the header Authorization: bearer <token>."
		return (&refusal{status: http.StatusUnauthorized, text: text}).challenging(g, "")
	}
	if refused := p.verify(r, found); refused != nil {
		return refused
	}
	switch {
	case !p.session.WorksAt(g.Site):
		return p.wrongSite(p.session)
	case p.session.Permit(p.origin.Address) != nil:
		return forbidden(wrongAddress)
	case p.session.Method == access.SSOToken:
		return badRequest("A provider's token gets no ticket, since the gateway does not store it. Sign in at the gateway, and send that token.")
	case p.session.Token.Backend != "":
		return badRequest("A relayed token gets no ticket, since the backend needs the token itself and the gateway keeps only its hash.")
	}
	return nil
}

func (p *Pass) takeTicketQuota(r *http.Request) *refusal {
	if p.gate.Rates == nil {
		return nil // this store cannot count
	}
	subject := tokenstore.RateSubject{Name: p.session.Token.Account, Vital: true}
	granted, left, err := p.gate.Rates.Take(r.Context(), subject, []tokenstore.RateLimit{ticketQuota}, p.now)
	if err != nil {
		return retryLater(err)
	}
	if !granted {
		const text = "This account has asked for too many tickets. Try again after the time in Retry-After."
		return &refusal{status: http.StatusTooManyRequests, text: text, result: "rate_limited", later: &reply.Retry{Wait: left[0].Wait}}
	}
	return nil
}

// authenticateTicket spends a ticket, and returns its token's session or a refusal.
func (p *Pass) authenticateTicket(r *http.Request, ticket string) (*access.Session, *refusal) {
	invalid := func(text string) *refusal { return p.guard.unauthorized(p.gate, invalidToken, text) }
	session, err := p.gate.Checker.SpendTicket(r.Context(), ticket, ticketPath(p.origin.URL), p.now)
	switch {
	case errors.Is(err, access.ErrNoTicket) && access.HoldsOurs(ticket):
		return nil, invalid(TicketParameter + " takes a ticket, never a token. Trade the token for one at the ticket endpoint.")
	case errors.Is(err, access.ErrNoTicket):
		return nil, invalid("The ticket is unknown, expired or used. Get a new one for each request.")
	case errors.Is(err, access.ErrTicketPath):
		return nil, invalid("The ticket is for another path.")
	case err != nil:
		return nil, p.refusalFor(err)
	case !p.isPlainGet(r):
		return nil, invalid("A ticket works only for a GET that names no other method or path.")
	}
	return session, nil
}

// ticketPath spells a path in one way, however a client has escaped it. An escaped slash
// stays different from a slash.
func ticketPath(u *url.URL) string {
	segments := strings.Split(u.EscapedPath(), "/")
	for i, segment := range segments {
		if decoded, err := url.PathUnescape(segment); err == nil {
			segments[i] = url.PathEscape(decoded)
		}
	}
	return strings.Join(segments, "/")
}

// isPlainGet reports whether every reading of a request is a GET of the path in its URL.
func (p *Pass) isPlainGet(r *http.Request) bool {
	all := p.guard.readingsOf(r)
	urlAlone := &reading.Readings{Backslash: true}
	urlAlone.Read(&http.Request{Method: http.MethodGet, URL: r.URL}, r.URL)
	for _, path := range all.Paths {
		if !slices.Contains(urlAlone.Paths, path) {
			return false
		}
	}
	for _, method := range all.Methods {
		// Over HTTP/2 and HTTP/3 a WebSocket opens with CONNECT, which the proxy turns into a GET.
		opensWebSocket := method == http.MethodConnect && r.Method == http.MethodConnect && !isRawTunnel(r)
		if method != http.MethodGet && !opensWebSocket {
			return false
		}
	}
	return !all.Boundless
}
