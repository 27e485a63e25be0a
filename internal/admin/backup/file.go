// Package backup writes and restores backups, in a format that is the same for every store.
//
// The file is JSON, an object a line: a header with the format version, the
// accounts, the tokens, and an end that holds the SHA-256 of all lines before it,
// each without its line end. It has hashes only, and no epochs: a token names the
// credential that obtained it. Format 2 adds fields to format 1. Any further field of an
// account or a token takes a new version, since a reader must not pass over a restriction.
//
// Revocation records come between the accounts and the tokens. Each such line also has a
// declared account without a name. No config has that account, so the first release of format 2
// passes over the line, and restores the file as it would one that it wrote itself.
package backup

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"hash"
	"io"
	"time"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/revocation"
	"github.com/gatehouse/gatehouse/tokenstore"
)

const (
	formatVersion = 2
	maxLine       = 1 << 20
)

// ErrBadFile is wrapped by every error about what a file holds.
var ErrBadFile = errors.New("the backup cannot be used")

// A line is the header, an account, a revocation record, a token or the end.
type line struct {
	Format  int               `json:"gatehouse_backup,omitempty"`
	Created time.Time         `json:"created,omitzero"`
	Account *accounts.Account `json:"account,omitempty"`
	Token   *token            `json:"token,omitempty"`
	End     string            `json:"end,omitempty"`

	Revocation *revocation.Record `json:"revocation,omitempty"`
}

type token struct {
	Hash       string    `json:"sha256"`
	Account    string    `json:"account"`
	Credential string    `json:"credential"`
	Method     string    `json:"method"`
	Address    string    `json:"address,omitempty"`
	Provider   string    `json:"provider,omitempty"`
	Groups     []string  `json:"groups,omitempty"`
	Issued     time.Time `json:"issued"`
	Expires    time.Time `json:"expires"`
	Name       string    `json:"name,omitempty"`
	Narrowed   bool      `json:"narrowed,omitempty"`
	Roles      []string  `json:"roles,omitempty"`
	Audience   string    `json:"audience,omitempty"`
	Backend    string    `json:"backend,omitempty"`
	Rule       string    `json:"rule,omitempty"`
}

func tokenOf(t tokenstore.Token, credentialID string) *token {
	return &token{
		Hash:       hex.EncodeToString(t.Hash[:]),
		Account:    t.Account,
		Credential: credentialID,
		Method:     t.Method,
		Address:    t.Address,
		Provider:   t.Provider,
		Groups:     t.Groups,
		Issued:     t.Issued.UTC(),
		Expires:    t.Expires.UTC(),
		Name:       t.Name,
		Narrowed:   t.Narrowed,
		Roles:      t.Roles,
		Audience:   t.Audience,
		Backend:    t.Backend,
		Rule:       t.Rule,
	}
}

func (t *token) record() (tokenstore.Token, bool) {
	hash, err := hex.DecodeString(t.Hash)
	if err != nil || len(hash) != sha256.Size {
		return tokenstore.Token{}, false
	}
	return tokenstore.Token{
		Hash:     [sha256.Size]byte(hash),
		Account:  t.Account,
		Method:   t.Method,
		Address:  t.Address,
		Provider: t.Provider,
		Groups:   t.Groups,
		Issued:   t.Issued,
		Expires:  t.Expires,
		Name:     t.Name,
		Narrowed: t.Narrowed,
		Roles:    t.Roles,
		Audience: t.Audience,
		Backend:  t.Backend,
		Rule:     t.Rule,
	}, true
}

// A writer keeps its first error for finish.
type writer struct {
	out *bufio.Writer
	sum hash.Hash
	err error
}

func (w *writer) write(l line) {
	data, err := json.Marshal(l)
	w.sum.Write(data)
	if err == nil {
		_, err = w.out.Write(append(data, '\n'))
	}
	if w.err == nil {
		w.err = err
	}
}

func (w *writer) finish() error {
	w.write(line{End: hex.EncodeToString(w.sum.Sum(nil))})
	return errors.Join(w.err, w.out.Flush())
}

// Contents counts what a file holds.
type Contents struct {
	// Accounts leaves out those of the Caddyfile.
	Accounts int `json:"accounts"`
	Tokens   int `json:"tokens"`
}

// Verify reads a file to its end.
func Verify(in io.Reader) (Contents, error) {
	return read(in, new(accounts.Backup), func(tokenstore.Token, string) {})
}

// Recognize reports whether a file starts as a backup of any version does.
func Recognize(start []byte) bool { return bytes.HasPrefix(start, []byte(`{"gatehouse_backup":`)) }

func badFile(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrBadFile, fmt.Sprintf(format, args...))
}

// read fills saved, and calls onToken for each token. The caller must discard both
// unless read returns nil, because the checksum comes last.
func read(in io.Reader, saved *accounts.Backup, onToken func(t tokenstore.Token, credentialID string)) (contents Contents, err error) {
	lines := bufio.NewScanner(in)
	sum := sha256.New()
	lines.Buffer(nil, maxLine)
	var header line
	lines.Scan()
	first := bytes.TrimPrefix(lines.Bytes(), []byte("\ufeff"))
	if json.Unmarshal(first, &header) != nil || header.Format < 1 {
		return contents, badFile("it is empty, or not a file that `caddy gatehouse backup` wrote")
	}
	if header.Format > formatVersion {
		return contents, badFile("a newer Gatehouse wrote it, in format %d, and this one reads format %d; run the newer Gatehouse", header.Format, formatVersion)
	}
	sum.Write(first)
	saved.Created = header.Created
	for number := 2; lines.Scan(); number++ {
		var l line
		if err := json.Unmarshal(lines.Bytes(), &l); err != nil {
			return contents, badFile("it is cut off or damaged in line %d", number)
		}
		switch {
		case l.End != "":
			if l.End != hex.EncodeToString(sum.Sum(nil)) {
				return contents, badFile("it does not match its checksum, so it was changed or damaged")
			}
			return contents, nothingMore(lines)
		case l.Revocation != nil:
			if !l.Revocation.Kind.Known() {
				return contents, badFile("line %d has a kind of revocation that this Gatehouse does not know; run the newer one that wrote it", number)
			}
			saved.Revocations = append(saved.Revocations, *l.Revocation)
		case l.Account != nil:
			saved.Accounts = append(saved.Accounts, *l.Account)
			if !l.Account.Declared {
				contents.Accounts++
			}
		case l.Token != nil:
			record, ok := l.Token.record()
			if !ok {
				return contents, badFile("it is damaged in line %d", number)
			}
			onToken(record, l.Token.Credential)
			contents.Tokens++
		default:
			return contents, badFile("it is cut off or damaged in line %d", number)
		}
		sum.Write(lines.Bytes())
	}
	return contents, badFile("it is cut off")
}

func nothingMore(lines *bufio.Scanner) error {
	for lines.Scan() {
		if len(bytes.TrimSpace(lines.Bytes())) > 0 {
			return badFile("it goes on after its end, as if another were appended")
		}
	}
	return lines.Err()
}
