package guard

import (
	"encoding/base64"
	"errors"
	"net/http"
	"strconv"
	"strings"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/audit"
	"github.com/gatehouse/gatehouse/internal/reply"
	"github.com/gatehouse/gatehouse/verifiers"
	"github.com/gatehouse/gatehouse/verifiers/ntlm"
)

// authenticateWindows proves the caller of one request. No identity stays with the connection,
// which a proxy in front may share between clients.
func (p *Pass) authenticateWindows(r *http.Request, scheme, credentials string) (*access.Session, *refusal) {
	w := p.writer.ResponseWriter
	token, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(credentials, "="))
	if err != nil || len(token) == 0 {
		return nil, p.guard.unauthorized(p.gate, "", "The Windows credentials are not Base64.")
	}
	connection := p.handshakeConnection(r)
	// The body is read first, so that no ntlm_auth process waits for it. The handshake needs
	// this connection, so here even a client that expects 100 Continue is told to go on.
	if connection != "" && p.startsNTLM(token) && !handshakes.discardBeforeReply(w, r) {
		return nil, p.guard.unauthorized(p.gate, "", uploadTooLarge)
	}
	handshake, err := p.gate.Prover.Windows(r.Context(), p.origin.Address, connection, token)
	answer := windowsAnswer(scheme, handshake.Reply)
	if err != nil {
		reply.Pace(r.Context())
		return nil, p.refuseWindows(r, handshake, answer, err)
	}
	if handshake.Session == nil {
		return nil, &refusal{status: http.StatusUnauthorized, text: "Answer the NTLM challenge on this connection.", challenges: []string{answer}}
	}
	if len(handshake.Reply) > 0 {
		w.Header().Set("WWW-Authenticate", answer)
	}
	w.Header().Set("Persistent-Auth", "false")
	return handshake.Session, nil
}

// handshakeConnection names the connection that an NTLM handshake would be tied to. It returns
// "" if the client has none to itself, as over HTTP/2 or under forward auth.
func (p *Pass) handshakeConnection(r *http.Request) string {
	c := ownConn(r)
	if c == nil || p.guard.ForwardAuth {
		return ""
	}
	return strconv.FormatUint(c.id, 10)
}

func (p *Pass) startsNTLM(token []byte) bool {
	message, _ := ntlm.Parse(token) // a Kerberos token has no kind
	return message.Kind == ntlm.Negotiate && p.gate.Prover.OffersNTLM()
}

// windowsAnswer returns the WWW-Authenticate value for a message, in the client's scheme.
func windowsAnswer(scheme string, message []byte) string {
	encoded := base64.StdEncoding.EncodeToString(message)
	if strings.EqualFold(scheme, "NTLM") {
		return "NTLM " + encoded
	}
	return "Negotiate " + encoded
}

func (p *Pass) refuseWindows(r *http.Request, handshake access.Handshake, answer string, err error) *refusal {
	g := p.guard
	switch {
	case errors.Is(err, access.ErrNTLMOff):
		return g.unauthorized(p.gate, "", "NTLM is turned off here. Use Kerberos: call this server by the name that its SPN has.")
	case errors.Is(err, access.ErrNTLMNeedsHTTP1) && g.ForwardAuth:
		return g.unauthorized(p.gate, "", "NTLM cannot work through another proxy's auth requests. Use Kerberos.")
	case errors.Is(err, access.ErrNTLMNeedsHTTP1):
		return g.unauthorized(p.gate, "", "NTLM works over HTTP/1.1 only. Use that, or Kerberos.")
	case errors.Is(err, access.ErrNoAccess):
		record := p.auditRecord(r, audit.Forbidden, err.Error())
		record.Account, record.Method = handshake.Who, handshake.Method
		p.gate.Audit.Write(record)
		refused := forbidden("Windows authentication succeeded, but no enabled account matches the user.")
		if len(handshake.Reply) > 0 {
			refused.challenges = []string{answer} // the client still wants to verify the server
		}
		return refused
	case errors.Is(err, verifiers.ErrRejected):
		return g.unauthorized(p.gate, "", "Windows authentication failed.")
	}
	return retryLater(err)
}
