// Package ntlm has Samba's ntlm_auth verify NTLM handshakes, bare or inside
// SPNEGO. No response is ever checked here. It needs winbind on the same machine,
// joined to the domain.
//
// A handshake is two requests on one connection, and one ntlm_auth process must
// see both. It proves who sent the second request, and nothing about later ones.
package ntlm

import (
	"cmp"
	"context"
	"fmt"
	"os/exec"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/gatehouse/gatehouse/verifiers"
)

// maxCallTime bounds a call whose caller sets no earlier deadline.
const maxCallTime = 10 * time.Second

// ErrNoHandshake means that no challenge is pending on the connection: none was
// given, or it was used, timed out or displaced. No password was tried.
var ErrNoHandshake = fmt.Errorf("%w: no NTLM challenge is pending on this connection; the client must start again, and keep its connection open", verifiers.ErrRejected)

// Config says how to reach Samba.
type Config struct {
	// Program is the path of ntlm_auth; "" means to find it on PATH.
	Program string
}

// A Client is who a handshake proves.
type Client struct {
	// Domain is the NetBIOS name of the domain that authenticated the user. It can differ
	// from the claimed domain, which may be empty or a DNS name. Some controllers also
	// accept any domain name that they do not know.
	Domain string
	// User is the claimed or expected user, less any @realm, in winbind's letter case.
	User string
	// Reply is the last SPNEGO token for the client, or nil for bare NTLM.
	Reply []byte

	logon *logon
}

// An Authenticator runs handshakes. It is safe for concurrent use.
type Authenticator struct {
	pool *pool
	// lookups holds a token for each program that runs outside the pool.
	lookups chan struct{}
}

// New checks that the program exists. It starts no process.
func New(config Config) (*Authenticator, error) {
	program, err := exec.LookPath(cmp.Or(config.Program, "ntlm_auth"))
	if err != nil {
		return nil, fmt.Errorf("ntlm: install Samba's winbind package, or give the path of ntlm_auth: %w", err)
	}
	return &Authenticator{pool: newPool(program), lookups: make(chan struct{}, maxLookups)}, nil
}

// Challenge answers a Negotiate message, framed as that was, and replaces any
// handshake pending on conn. conn must identify one connection and no other.
func (a *Authenticator) Challenge(ctx context.Context, conn string, m Message) (reply []byte, err error) {
	if m.Kind != Negotiate {
		return nil, rejected("the NTLM message does not ask for a challenge")
	}
	ctx, cancel := context.WithTimeout(ctx, maxCallTime)
	defer cancel()

	verb := verbBegin
	p := a.pool.resume(conn)
	// A SPNEGO handshake can take a round to agree on NTLM, before any challenge is given.
	awaitsNegotiate := p != nil && p.inSPNEGO && p.challenge == nil
	if m.continues && awaitsNegotiate {
		verb = verbContinue
	} else {
		a.pool.release(p)
		if m.continues {
			return nil, ErrNoHandshake
		}
		p, err = a.pool.acquire(ctx, m.inSPNEGO)
		if err != nil {
			return nil, err
		}
	}
	answer, err := p.exchange(ctx, verb, m.token)
	if err != nil && verb == verbBegin && p.used && ctx.Err() == nil {
		// The process died while it was idle. No handshake was under way, so start another.
		if err = p.restart(); err == nil {
			answer, err = p.exchange(ctx, verb, m.token)
		}
	}
	if err == nil && answer.code != codeMoreNeeded {
		err = answer.failure()
	}
	if err != nil {
		a.pool.finish(p, err)
		return nil, err
	}
	p.challenge = readChallenge(answer.token)
	a.pool.suspend(conn, p)
	return answer.token, nil
}

// Verify has the domain check an Authenticate message, and ends the handshake
// whatever the outcome. Only NTLMv2 is accepted, and no anonymous or guest logon.
func (a *Authenticator) Verify(ctx context.Context, conn string, m Message) (Client, error) {
	return a.VerifyAs(ctx, conn, m, m.User)
}

// VerifyAs is Verify for a caller who has looked the claimed name up, which may be a UPN.
// The domain must authenticate the user with the given sAMAccountName.
func (a *Authenticator) VerifyAs(ctx context.Context, conn string, m Message, user string) (_ Client, err error) {
	p := a.pool.resume(conn)
	if p == nil {
		return Client{}, ErrNoHandshake
	}
	defer func() { a.pool.finish(p, err) }()
	switch {
	case p.challenge == nil || p.inSPNEGO != m.inSPNEGO:
		return Client{}, ErrNoHandshake
	case m.Kind != Authenticate:
		return Client{}, rejected("the NTLM message does not answer a challenge")
	case m.invalid != "":
		return Client{}, rejected(m.invalid)
	case m.unicode != p.challenge.unicode:
		// Samba would read another name than the one that was claimed.
		return Client{}, rejected("the NTLM message does not use the character set that was agreed")
	}
	ctx, cancel := context.WithTimeout(ctx, maxCallTime)
	defer cancel()
	answer, err := p.exchange(ctx, verbContinue, m.token)
	if err != nil {
		return Client{}, err
	}
	if answer.code != codeAuthenticated {
		// For a UPN, a Samba controller reports these two refusals with unusual statuses.
		isUPN := strings.Contains(m.User, "@")
		status := statusPattern.FindString(answer.text)
		switch {
		case isUPN && status == "NT_STATUS_NO_MEMORY":
			return Client{}, rejected("the domain does not know the realm in the user's name; add it to the forest's UPN suffixes")
		case isUPN && status == "NT_STATUS_NOT_FOUND":
			return Client{}, rejected("the password is wrong: ntlm_auth answered " + status)
		}
		return Client{}, answer.failure()
	}
	client, err := identify(answer.text, user, p.challenge.domain)
	if err == nil {
		client.Reply = answer.token
		client.logon = &logon{name: answer.text, nonce: p.challenge.nonce, message: m}
	}
	return client, err
}

// identify splits the name that winbind verified into a domain and a user. Depending
// on winbind's settings the separator varies, and its own domain may be left out.
//
// The user must be the claimed one. That refuses a stranger whom the domain maps to
// its guest account, and an attacker who uses an alias to avoid brute-force limits.
func identify(verified, claimed, ownDomain string) (Client, error) {
	if at := strings.LastIndex(claimed, "@"); at >= 0 {
		claimed = claimed[:at]
	}
	name := []rune(verified)
	start := len(name) - utf8.RuneCountInString(claimed)
	var domain string
	switch {
	case start == 0:
		domain = ownDomain
	case start > 1 && isSeparator(name[start-1]):
		domain = string(name[:start-1])
	}
	// Only with a domain is start known to lie within the name.
	validDomain := domain != "" && !strings.Contains(domain, `\`)
	if !validDomain || claimed == "" || !strings.EqualFold(string(name[start:]), claimed) {
		return Client{}, rejected(`the domain authenticated another user than the claimed one; sign in as DOMAIN\sAMAccountName`)
	}
	if strings.EqualFold(claimed, "guest") {
		return Client{}, rejected("the guest account is not accepted; sign in as a user of the domain")
	}
	return Client{Domain: domain, User: string(name[start:])}, nil
}

// isSeparator admits only characters that no account's name can hold, so that a
// part of a name is never taken for a domain.
func isSeparator(r rune) bool { return strings.ContainsRune(`\/+:;|=,*?`, r) }

// Abandon ends the handshake pending on conn, if there is one.
func (a *Authenticator) Abandon(conn string) { a.pool.release(a.pool.resume(conn)) }

// Close ends the pending handshakes, waits for the calls in flight, and returns
// when every process is gone. Later calls fail.
func (a *Authenticator) Close() { a.pool.close() }

func rejected(reason string) error { return fmt.Errorf("%w: %s", verifiers.ErrRejected, reason) }
