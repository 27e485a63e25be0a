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

// authenticateWindows proves one request. No identity stays with the connection,
// which a proxy in front may share between clients.
func (p *Pass) authenticateWindows(r *http.Request, scheme, credentials string) (*access.Session, *refusal) {
	g, w := p.guard, p.writer.ResponseWriter
	token, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(credentials, "="))
	if err != nil || len(token) == 0 {
		return nil, g.unauthorized(p.gate, "", "The Windows credentials are not Base64.")
	}
	var connName string
	if c := ownConn(r); c != nil && !g.ForwardAuth {
		connName = strconv.FormatUint(c.id, 10)
	}
	// The body goes first, so that no ntlm_auth waits for it. The handshake needs this
	// connection, so here a client that expects 100 Continue is told to go on.
	if message, _ := ntlm.Parse(token); message.Kind == ntlm.Negotiate && connName != "" && p.gate.Prover.OffersNTLM() && !handshakes.discardBeforeReply(w, r) {
		return nil, g.unauthorized(p.gate, "", uploadTooLarge)
	}
	handshake, err := p.gate.Prover.Windows(r.Context(), p.origin.Address, connName, token)
	if err != nil {
		reply.Pace(r.Context())
	}
	answer := "Negotiate "
	if strings.EqualFold(scheme, "NTLM") {
		answer = "NTLM "
	}
	answer += base64.StdEncoding.EncodeToString(handshake.Reply)

	switch {
	case errors.Is(err, access.ErrNTLMOff):
		return nil, g.unauthorized(p.gate, "", "NTLM is turned off here. Use Kerberos: call this server by the name that its SPN has.")
	case errors.Is(err, access.ErrNTLMNeedsHTTP1) && g.ForwardAuth:
		return nil, g.unauthorized(p.gate, "", "NTLM cannot work through another proxy's questions. Use Kerberos.")
	case errors.Is(err, access.ErrNTLMNeedsHTTP1):
		return nil, g.unauthorized(p.gate, "", "NTLM works over HTTP/1.1 only. Use that, or Kerberos.")
	case errors.Is(err, access.ErrNoAccess):
		refused := forbidden("Windows authentication succeeded, but no enabled account matches the user.")
		record := p.auditRecord(r, audit.Forbidden, err.Error())
		record.Account, record.Method = handshake.Who, handshake.Method
		p.gate.Audit.Write(record)
		if len(handshake.Reply) > 0 {
			refused.challenges = []string{answer}
		}
		return nil, refused
	case errors.Is(err, verifiers.ErrRejected):
		return nil, g.unauthorized(p.gate, "", "Windows authentication failed.")
	case err != nil:
		return nil, later(err)
	case handshake.Session == nil:
		return nil, &refusal{status: http.StatusUnauthorized, text: "Answer the NTLM challenge on this connection.", challenges: []string{answer}}
	}
	if len(handshake.Reply) > 0 {
		w.Header().Set("WWW-Authenticate", answer)
	}
	w.Header().Set("Persistent-Auth", "false")
	return handshake.Session, nil
}
