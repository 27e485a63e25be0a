package access

import (
	"context"
	"fmt"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers"
)

// A Session is a good token, or a sign-in that no token stands for, with the identity
// that it proves. Every authentication method ends in one. Its identity never changes.
type Session struct {
	// What every request reads comes first, in few cache lines.
	all, token, account stamp
	// recheckAt is when it must be checked again even if nothing has changed, and noted when its
	// use was last recorded. Both are Unix milliseconds.
	recheckAt int64
	noted     *atomic.Int64
	*caller
	// serial is a number that no other session of this process has.
	serial uint64

	// Token has no hash unless it is stored. Its expiry is brought forward to that of
	// the secret which obtained it.
	Token tokenstore.Token
	// Grant is set for the method SSOToken, and for no other.
	Grant *ProviderGrant
	// reverifier is nil for a stored token.
	reverifier Reverifier
}

// A Reverifier checks the credential behind a session that no stored token stands for. It is asked
// after a change to the account or the config, while a request with that session is open.
type Reverifier interface {
	// Reverify is given the session as its account now has it. It returns the one that a new
	// request with the credential would get, or that request's error.
	Reverify(ctx context.Context, current *Session, now time.Time) (*Session, error)
}

// WithVerifier returns a copy of a session that [Checker.Recheck] has reverified: after a change,
// and otherwise from the given time on.
func (s *Session) WithVerifier(reverifier Reverifier, from time.Time) *Session {
	session := *s
	session.reverifier = reverifier
	session.recheckAt = min(s.recheckAt, from.UnixMilli())
	return &session
}

func (s *Session) expired(now time.Time) bool { return now.UnixMilli() >= s.Token.Expires.UnixMilli() }

// A caller is the part of a session that those of one account can share. The garbage
// collector scans every cached session in each cycle, and one of more than 512 bytes
// so slowly that it costs a proxied request a few percent.
type caller struct {
	Identity
	// Headers is Identity.ForHeaders, worked out once.
	Headers Identity
	// Allow has the account's addresses.
	Allow accounts.Networks
	owner *accounts.Account
}

// SessionHeaderPrefix starts each session's HeaderName.
const SessionHeaderPrefix = "X-Gatehouse-Session-"

var lastSerial atomic.Uint64

// HeaderName returns one that no other session of this process has. It lets a subrequest, which
// has a copy of its parent's headers, be traced to that request.
func (s *Session) HeaderName() string { return SessionHeaderPrefix + strconv.FormatUint(s.serial, 10) }

func (s *Session) holds(now time.Time) bool {
	return s.all.holds() && s.token.holds() && s.account.holds() && now.UnixMilli() < s.recheckAt
}

func (s *Session) isStored() bool { return s.Token.Hash != tokenHash{} }

// ErrNoAccess is for a credential that is good, but opens no account.
var ErrNoAccess = fmt.Errorf("%w: no enabled account", verifiers.ErrRejected)

// A client is told these reasons, so that it can use Kerberos instead.
var (
	ErrNTLMOff        = fmt.Errorf("%w: NTLM is off", verifiers.ErrRejected)
	ErrNTLMNeedsHTTP1 = fmt.Errorf("%w: NTLM needs HTTP/1.1", verifiers.ErrRejected)
)

// A Handshake is the outcome of one step of Windows authentication.
type Handshake struct {
	// Session is nil while the client has a further step to make.
	Session *Session
	// Reply goes to the client in WWW-Authenticate, if there is one.
	Reply []byte
	// Who is the account or login that was proved, even one without access, and
	// Method how.
	Who, Method string
}
