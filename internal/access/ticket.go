package access

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
)

// A ticket stands for a stored token in one request, where a client cannot set a header.
//
// Its text has the token's ID, a digest of its path, and 256 random bits. The store has only
// two marks under the hash of that text: that it was issued, and that it was spent. So a
// ticket cannot be altered, the store cannot give one away, and a gateway that knows no
// tickets finds no token by it. The session is always the token's own, as it is at that moment.

const (
	// TicketLife is how long a ticket can be spent.
	TicketLife = 30 * time.Second

	ticketPrefix = "ght_"
	// spentMemory outlasts a ticket by far, in case the gateways' clocks differ.
	spentMemory = 5 * time.Minute

	idSize     = len(tokenstore.TokenID{})
	pathSize   = 16
	randomSize = 32
)

var (
	// ErrNoTicket means that a ticket is unknown, expired or spent.
	ErrNoTicket = errors.New("the ticket is not valid")
	// ErrTicketPath means that a ticket was issued for another path.
	ErrTicketPath = errors.New("the ticket is for another path")
)

func pathDigest(path string) []byte {
	digest := sha256.Sum256([]byte(path))
	return digest[:pathSize]
}

func ticketMarks(ticket string) (issued, spent string) {
	hash := sha256.Sum256([]byte(ticket))
	name := hex.EncodeToString(hash[:])
	return "ticket:" + name, "ticket spent:" + name
}

// IssueTicket returns a ticket for a stored token and one path.
func (c *Checker) IssueTicket(ctx context.Context, token tokenstore.TokenID, path string, now time.Time) (string, error) {
	random := make([]byte, randomSize)
	_, _ = rand.Read(random) // it never fails
	ticket := ticketPrefix + base64.RawURLEncoding.EncodeToString(slices.Concat(token[:], pathDigest(path), random))
	issued, _ := ticketMarks(ticket)
	if _, err := c.store.Mark(ctx, issued, now, now.Add(TicketLife)); err != nil {
		return "", err
	}
	return ticket, nil
}

// SpendTicket returns the session of a ticket's token, or ErrInvalid if that token is dead.
// A ticket is spent even if it is then refused, since its URL may be in some log by now.
func (c *Checker) SpendTicket(ctx context.Context, ticket, path string, now time.Time) (*Session, error) {
	encoded, hasPrefix := strings.CutPrefix(ticket, ticketPrefix)
	content, err := base64.RawURLEncoding.DecodeString(encoded)
	if !hasPrefix || err != nil || len(content) != idSize+pathSize+randomSize {
		return nil, ErrNoTicket
	}
	if err := c.markSpent(ctx, ticket, now); err != nil {
		return nil, err
	}
	if !slices.Equal(content[idSize:idSize+pathSize], pathDigest(path)) {
		return nil, ErrTicketPath
	}
	record, err := c.store.Token(ctx, tokenstore.TokenID(content[:idSize]))
	if errors.Is(err, tokenstore.ErrNotFound) {
		return nil, ErrInvalid
	} else if err != nil {
		return nil, err
	}
	return c.check(ctx, record.Hash, now)
}

// markSpent succeeds once for each ticket that was issued. A made-up one causes no write.
func (c *Checker) markSpent(ctx context.Context, ticket string, now time.Time) error {
	issuedMark, spentMark := ticketMarks(ticket)
	issued, err := c.store.Marked(ctx, issuedMark, now)
	if err != nil {
		return err
	}
	if !issued {
		return ErrNoTicket
	}
	first, err := c.store.Mark(ctx, spentMark, now, now.Add(spentMemory))
	if err != nil {
		return err
	}
	if !first {
		return ErrNoTicket
	}
	return nil
}
