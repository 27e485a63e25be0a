package guard

import (
	"encoding/base64"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/gatehouse/gatehouse/internal/access"
)

// This file is the one place that knows where a request can have a credential.

// Carriers are the places besides `Authorization: Bearer` in which a directive reads the
// gateway's own tokens. They are no authentication methods: each leads to the token's session.
type Carriers struct {
	Basic, Ticket bool
	// KeyHeaders are canonical header names.
	KeyHeaders []string
}

// A carrier is the place in a request where its credential was found.
type carrier int

const (
	noCredential carrier = iota
	// unreadScheme is an Authorization header with a scheme that the directive does not accept.
	unreadScheme
	bearerScheme
	basicScheme
	windowsScheme
	keyHeader
	ticketParameter
)

// isAmbient reports whether browsers attach such a credential by themselves, even to a
// request that another site's page makes.
func (c carrier) isAmbient() bool { return c == basicScheme || c == windowsScheme }

// A credential is what a request offers as proof of its caller.
type credential struct {
	carrier carrier
	// value is the token, the ticket, or the Base64 of a Windows message.
	value string
	// scheme is that of the Authorization header, as the client spelled it.
	scheme string
}

// findCredential returns the request's one credential. The same token may come in several
// places, as some SDKs send it. Headers that are kept for the backend are not read.
func (p *Pass) findCredential(r *http.Request) (credential, *refusal) {
	g := p.guard
	var found credential
	if headers := r.Header["Authorization"]; len(headers) > 1 {
		return found, g.invalidRequest(authorizationTwice)
	} else if len(headers) == 1 && p.kept["Authorization"] == nil {
		found = g.readAuthorization(headers[0])
	}
	for _, other := range p.credentialsOutsideAuthorization(r) {
		switch {
		case found.value == "":
			found = other
		case found.value != other.value:
			return credential{}, g.invalidRequest("The request has two different credentials. Send only one.")
		case found.carrier == basicScheme:
			found = other // the caller knows the token, so no browser added it unasked
		}
	}
	return found, nil
}

const authorizationTwice = "The Authorization header is given twice."

// readAuthorization gives a value only to a scheme that the directive accepts.
func (g *Guard) readAuthorization(header string) credential {
	scheme, rest := access.Credentials(header)
	switch {
	case strings.EqualFold(scheme, "Bearer") && g.acceptsBearer():
		return credential{carrier: bearerScheme, value: rest, scheme: scheme}
	case strings.EqualFold(scheme, "Basic") && g.Carriers.Basic:
		return credential{carrier: basicScheme, value: basicToken(rest), scheme: scheme}
	case isWindowsScheme(scheme) && g.Accept.Windows:
		return credential{carrier: windowsScheme, value: rest, scheme: scheme}
	}
	return credential{carrier: unreadScheme, scheme: scheme}
}

func (g *Guard) acceptsBearer() bool { return g.Accept.Tokens || g.Accept.SSO }

func isWindowsScheme(scheme string) bool {
	return strings.EqualFold(scheme, "Negotiate") || strings.EqualFold(scheme, "NTLM")
}

// credentialsOutsideAuthorization returns those in the key headers and in the query.
func (p *Pass) credentialsOutsideAuthorization(r *http.Request) []credential {
	var found []credential
	for _, name := range p.guard.Carriers.KeyHeaders {
		for _, value := range r.Header[name] {
			if token := keyHeaderToken(value); token != "" && p.kept[name] == nil {
				found = append(found, credential{carrier: keyHeader, value: token})
			}
		}
	}
	if p.guard.Carriers.Ticket {
		tickets, _ := cutTickets(p.origin.URL.RawQuery)
		for _, ticket := range tickets {
			found = append(found, credential{carrier: ticketParameter, value: ticket})
		}
	}
	return found
}

// basicToken returns the password of Basic credentials, or the user name if there is no password.
func basicToken(encoded string) string {
	user, password, _ := strings.Cut(decodeBasic(encoded), ":")
	// `echo user:token | base64` leaves a line end.
	if token := strings.TrimSpace(password); token != "" {
		return token
	}
	return strings.TrimSpace(user)
}

// decodeBasic returns as much as can be decoded, since a lenient backend would read that much.
func decodeBasic(encoded string) string {
	decoded, _ := base64.RawStdEncoding.DecodeString(strings.TrimRight(encoded, "="))
	return string(decoded)
}

// keyHeaderToken also takes a value that was copied from an Authorization header.
func keyHeaderToken(value string) string {
	if scheme, rest := access.Credentials(value); strings.EqualFold(scheme, "Bearer") {
		return rest
	}
	return strings.TrimSpace(value)
}

// TicketParameter is the query parameter that carries a ticket.
const TicketParameter = "gatehouse_ticket"

// cutTickets returns the tickets in a raw query, and the rest of the query byte for byte.
func cutTickets(query string) (tickets []string, rest string) {
	if !strings.Contains(query, TicketParameter) {
		return nil, query
	}
	var others []string
	for pair := range strings.SplitSeq(query, "&") {
		name, value, _ := strings.Cut(pair, "=")
		if name != TicketParameter {
			others = append(others, pair)
		} else if value != "" {
			tickets = append(tickets, value)
		}
	}
	return tickets, strings.Join(others, "&")
}

// removeCredentials empties every place that findCredential reads, and puts back the headers
// that are kept for the backend.
func (p *Pass) removeCredentials(r *http.Request) {
	delete(r.Header, "Authorization")
	for _, name := range p.guard.Carriers.KeyHeaders {
		delete(r.Header, name)
	}
	for name, values := range p.kept {
		r.Header[name] = slices.Clone(values)
	}
	if !p.guard.Carriers.Ticket {
		return
	}
	// FastCGI and error routes go back to the original URL.
	for _, u := range []*url.URL{r.URL, p.origin.URL} {
		_, u.RawQuery = cutTickets(u.RawQuery)
	}
	if strings.Contains(r.RequestURI, TicketParameter) {
		r.RequestURI = r.URL.RequestURI()
	}
}

// misplacedCredential says what to do about one of the gateway's tokens or tickets that
// came in a place which the directive does not read. It returns "" if there is none.
func (p *Pass) misplacedCredential(r *http.Request) string {
	g := p.guard
	if !g.Accept.Tokens {
		return ""
	}
	if tickets, _ := cutTickets(p.origin.URL.RawQuery); len(tickets) > 0 && !g.Carriers.Ticket {
		return "This API takes no tickets. " + g.whereToSend()
	}
	place := ""
	if access.HoldsOurs(p.origin.URL.RawQuery) {
		place = "the URL"
	}
	for name, values := range r.Header {
		if slices.ContainsFunc(values, holdsOurToken) {
			place = max(place, "the header "+name) // the same choice every time
		}
	}
	switch place {
	case "":
		return ""
	case "the header Authorization":
		return "The Authorization header has a token or API key in a form that is not read here. " + g.whereToSend()
	}
	return "A token or API key came in " + place + ", which is not read here. " + g.whereToSend()
}

// holdsOurToken reports whether a header's value has one of the gateway's tokens anywhere in it.
func holdsOurToken(value string) bool {
	scheme, rest := access.Credentials(value)
	if strings.EqualFold(scheme, "Basic") && access.HoldsOurs(decodeBasic(rest)) {
		return true
	}
	return access.HoldsOurs(value)
}

// whereToSend lists the places in which the directive reads a token.
func (g *Guard) whereToSend() string {
	places := []string{"in the header Authorization: bearer <token>"}
	for _, name := range g.Carriers.KeyHeaders {
		places = append(places, "in the header "+name)
	}
	if g.Carriers.Basic {
		places = append(places, "as the password of Basic authentication")
	}
	return "Send a token " + strings.Join(places, ", or ") + "."
}
