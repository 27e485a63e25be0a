package access

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"strings"

	"github.com/gatehouse/gatehouse/tokenstore"
)

const (
	tokenPrefix = "gh1_"
	tokenLength = len(tokenPrefix) + 43
	// MaxToken bounds the length of a token that a backend made.
	MaxToken = 8 << 10
)

type tokenHash = [sha256.Size]byte

// NewToken returns a token of 256 random bits, and its hash.
func NewToken() (string, [sha256.Size]byte) {
	var random [32]byte
	_, _ = rand.Read(random[:]) // it never fails
	token := tokenPrefix + base64.RawURLEncoding.EncodeToString(random[:])
	return token, sha256.Sum256([]byte(token))
}

// IsOurs reports whether text has the form of a token that a gateway made.
func IsOurs(token string) bool {
	return len(token) == tokenLength && strings.HasPrefix(token, tokenPrefix)
}

// HoldsOurs reports whether such a token may be anywhere in a text.
func HoldsOurs(text string) bool { return strings.Contains(text, tokenPrefix) }

// hashOf returns false for text that cannot be a token, ours or a backend's.
func hashOf(token string) (tokenHash, bool) {
	var buffer [512]byte // spares most tokens an allocation
	if token == "" || len(token) > MaxToken {
		return tokenHash{}, false
	}
	return sha256.Sum256(append(buffer[:0], token...)), true
}

// IDOf returns the ID of a token, or false for text that cannot be one.
func IDOf(token string) (tokenstore.TokenID, bool) {
	hash, ok := hashOf(token)
	return tokenstore.Token{Hash: hash}.ID(), ok
}

// Record returns what the store holds about a token, good or not, or ErrInvalid.
func (c *Checker) Record(ctx context.Context, token string) (tokenstore.Token, error) {
	hash, ok := hashOf(token)
	if !ok {
		return tokenstore.Token{}, ErrInvalid
	}
	return c.record(ctx, hash)
}

func (c *Checker) record(ctx context.Context, hash tokenHash) (tokenstore.Token, error) {
	record, err := c.store.Token(ctx, tokenstore.Token{Hash: hash}.ID())
	wrongToken := err == nil && record.Hash != hash // the ID is only the start of the hash
	if errors.Is(err, tokenstore.ErrNotFound) || wrongToken {
		return tokenstore.Token{}, ErrInvalid
	}
	return record, err
}

// Credentials splits an Authorization header into its scheme and the rest.
func Credentials(header string) (scheme, rest string) {
	scheme = strings.TrimSpace(header)
	for i := range len(scheme) {
		if scheme[i] == ' ' || scheme[i] == '\t' {
			return scheme[:i], strings.TrimSpace(scheme[i:])
		}
	}
	return scheme, ""
}
