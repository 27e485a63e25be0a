// Package kerberos accepts the Kerberos tickets that clients send under the
// Negotiate scheme. It needs only a keytab, and contacts a KDC only to check that.
//
// gokrb5 supplies the message formats and the ciphers. The checks are made here,
// because gokrb5's own acceptor trusts the realm that the client writes, accepts a
// replay that races the original, and sends no AP-REP.
package kerberos

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/gatehouse/gatehouse/verifiers"
)

// maxSkew is how far a client's clock may be from ours: the default of every KDC.
const maxSkew = 5 * time.Minute

// ErrOtherRealm means that a ticket is not for this keytab, or that its client
// is of another realm. Nothing was used up, so another Acceptor may take it.
var ErrOtherRealm = fmt.Errorf("%w: the ticket is for another realm or keytab", verifiers.ErrRejected)

// Config describes one realm.
type Config struct {
	// Keytab is the content of a keytab file. Only its AES keys for HTTP/
	// principals are used.
	Keytab []byte
	// Realm is the only realm whose clients count, in any case. It may differ
	// from the keytab's where that realm trusts it.
	Realm string
	// FirstUse records id until the given time, and reports whether it was new.
	// It must be atomic among all who share the keytab. The id is 43 characters
	// of URL-safe base64, and is no secret.
	FirstUse func(ctx context.Context, id string, until time.Time) (bool, error)
	// Now is the clock; nil means time.Now.
	Now func() time.Time
}

// A Client is who a ticket proves.
type Client struct {
	// User has no realm. Where the ticket names an Active Directory account, it
	// is that account's sAMAccountName. Otherwise it is the principal's name,
	// which may have an instance, as in alice/admin.
	User  string
	Realm string
	// SID is the user's own, if the ticket has a verified PAC.
	SID string
	// SIDs are the groups in a verified PAC, nested ones too.
	SIDs []string
	// Reply is the token for WWW-Authenticate, framed as the client's was. It has
	// an AP-REP if the client asked for mutual authentication, and is nil for a
	// bare Kerberos token that did not.
	Reply []byte
	// Expires is when the ticket ends or, if that has just passed, when the allowance
	// for clock skew does. It is always in the future.
	Expires time.Time
}

// An Acceptor verifies the tickets of one realm. It is safe for concurrent use.
type Acceptor struct {
	keys     []serviceKey
	realm    string
	firstUse func(ctx context.Context, id string, until time.Time) (bool, error)
	now      func() time.Time
}

// New reads the keytab, and refuses one that could accept no ticket.
func New(config Config) (*Acceptor, error) {
	if config.Realm == "" {
		return nil, errors.New("keytab: no realm is set; set realm to the domain's DNS name")
	}
	if config.FirstUse == nil {
		return nil, errors.New("keytab: Config.FirstUse is needed to refuse replays")
	}
	keys, err := readKeytab(config.Keytab)
	if err != nil {
		return nil, fmt.Errorf("keytab: %w", err)
	}
	if config.Now == nil {
		config.Now = time.Now
	}
	return &Acceptor{keys: keys, realm: config.Realm, firstUse: config.FirstUse, now: config.Now}, nil
}

// Accept verifies a SPNEGO token or a bare Kerberos GSS-API token. Each token is
// accepted once. Addresses in a ticket are ignored, as proxies and NAT hide the client's.
func (a *Acceptor) Accept(ctx context.Context, token []byte) (Client, error) {
	verified, err := withoutPanic(func() (verifiedToken, error) { return a.verify(token) })
	if err != nil {
		return Client{}, err
	}
	first, err := a.firstUse(ctx, verified.id, verified.until)
	if err != nil {
		return Client{}, fmt.Errorf("%w: checking for a replayed ticket: %w", verifiers.ErrUnavailable, err)
	}
	if !first {
		return Client{}, rejected("the token is a replay; a client must make a new one for each request")
	}
	// If the token became too old while the store was being asked, the record of an
	// earlier use may have expired too.
	if !a.now().Before(verified.until) {
		return Client{}, errSkew
	}
	return verified.client, nil
}

// A verifiedToken has passed every check except the one for replays.
type verifiedToken struct {
	client Client
	// id identifies the token to the replay check.
	id string
	// until is when the token becomes too old to accept, so that id can be forgotten.
	until time.Time
}

func (a *Acceptor) verify(token []byte) (verifiedToken, error) {
	req, err := parseRequest(token)
	if err != nil {
		return verifiedToken{}, err
	}
	ticket, key, err := a.decryptTicket(req.Ticket)
	if err != nil {
		return verifiedToken{}, err
	}
	if !strings.EqualFold(ticket.CRealm, a.realm) {
		return verifiedToken{}, fmt.Errorf("%w: its client is not of %s", ErrOtherRealm, a.realm)
	}
	now := a.now()
	if err := checkTicket(ticket, now); err != nil {
		return verifiedToken{}, err
	}
	authenticator, err := verifyAuthenticator(req.EncryptedAuthenticator, ticket, now)
	if err != nil {
		return verifiedToken{}, err
	}
	client, err := identify(ticket, key)
	if err != nil {
		return verifiedToken{}, err
	}
	if !now.Before(client.Expires) {
		client.Expires = client.Expires.Add(maxSkew)
	}
	client.Reply, err = req.reply(ticket.Key, authenticator)
	if err != nil {
		return verifiedToken{}, fmt.Errorf("%w: making the AP-REP: %w", verifiers.ErrUnavailable, err)
	}
	// The ciphertext is the one part of a token that an eavesdropper cannot vary.
	id := sha256.Sum256(req.EncryptedAuthenticator.Cipher)
	return verifiedToken{
		client: client,
		id:     base64.RawURLEncoding.EncodeToString(id[:]),
		until:  authenticator.CTime.Add(maxSkew),
	}, nil
}

// withoutPanic turns a panic of decode into errMalformed. gokrb5's decoders trust the
// lengths in their input. The inputs known to make them panic are refused earlier.
func withoutPanic[T any](decode func() (T, error)) (result T, err error) {
	defer func() {
		if recover() != nil {
			err = errMalformed
		}
	}()
	return decode()
}

var (
	errMalformed = rejected("the token is not a well-formed Kerberos request")
	errSkew      = rejected("the token is stale, or the client's clock is 5 minutes or more from the gateway's; synchronize the clocks")
)

func rejected(reason string) error { return fmt.Errorf("%w: %s", verifiers.ErrRejected, reason) }
