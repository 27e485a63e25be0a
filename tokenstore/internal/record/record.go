// Package record is the form in which the stores keep tokens and accounts.
//
// A token is, in order: the part of the hash that follows the ID; the epoch, and
// the times of expiry and issue in Unix milliseconds, as 8 big-endian bytes each;
// then the account, method, address, provider and each group as a varint length
// and that many bytes.
//
// A restricted token has an empty account there, so a format 1 reader finds no account
// for it and refuses it. In place of the groups come its fields, each a tag and a value.
// A later field needs only a new tag: a reader that meets an unknown one leaves the
// account empty too.
package record

import (
	"encoding/binary"
	"errors"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
)

const (
	idSize     = len(tokenstore.TokenID{})
	hashRest   = len(tokenstore.Token{}.Hash) - idSize
	headSize   = hashRest + 3*8
	fixedTexts = 4
)

// The tags of a restricted token's fields. Those of groups and roles repeat.
const (
	accountTag  = 'a'
	groupTag    = 'g'
	nameTag     = 'n'
	narrowedTag = 'w'
	roleTag     = 'r'
	audienceTag = 'u'
	backendTag  = 'b'
	ruleTag     = 'l'
)

// Linger is how long a store keeps a record past its token's expiry, unless it is told to
// sweep or needs the room. A request that is still open ends once the record is gone.
const Linger = 5 * time.Minute

// KeyLinger is how long a store keeps the record of an API key past its expiry.
const KeyLinger = 7 * 24 * time.Hour

// MaxIndexed is the most tokens that [tokenstore.TokenIndex] returns for some epochs.
const MaxIndexed = 10_000

// KeepUntil returns when a store may drop a token's record unasked.
func KeepUntil(t tokenstore.Token) time.Time {
	if t.Name != "" {
		return t.Expires.Add(KeyLinger)
	}
	return t.Expires.Add(Linger)
}

var errDamaged = errors.New("a token's record is damaged")

// Encode returns the record of a token. The ID is left out, being its key.
func Encode(t tokenstore.Token) []byte {
	data := make([]byte, 0, 128)
	data = append(data, t.Hash[idSize:]...)
	data = binary.BigEndian.AppendUint64(data, uint64(t.Epoch))
	data = binary.BigEndian.AppendUint64(data, uint64(t.Expires.UnixMilli()))
	data = binary.BigEndian.AppendUint64(data, uint64(t.Issued.UnixMilli()))
	account, rest := t.Account, t.Groups
	if t.Restricted() || account == "" { // without an account, groups would be read as fields
		account, rest = "", fieldsOf(t)
	}
	for _, text := range append([]string{account, t.Method, t.Address, t.Provider}, rest...) {
		data = binary.AppendUvarint(data, uint64(len(text)))
		data = append(data, text...)
	}
	return data
}

func fieldsOf(t tokenstore.Token) (fields []string) {
	add := func(tag rune, values ...string) {
		for _, value := range values {
			fields = append(fields, string(tag)+value)
		}
	}
	addIfSet := func(tag rune, value string) {
		if value != "" {
			add(tag, value)
		}
	}
	addIfSet(accountTag, t.Account)
	add(groupTag, t.Groups...)
	addIfSet(nameTag, t.Name)
	if t.Narrowed {
		add(narrowedTag, "")
	}
	add(roleTag, t.Roles...)
	addIfSet(audienceTag, t.Audience)
	addIfSet(backendTag, t.Backend)
	addIfSet(ruleTag, t.Rule)
	return fields
}

// setFields reads a restricted token's fields into t, and reports whether it knew every tag.
func setFields(t *tokenstore.Token, fields []string) bool {
	for _, field := range fields {
		if field == "" {
			return false
		}
		switch value := field[1:]; field[0] {
		case accountTag:
			t.Account = value
		case groupTag:
			t.Groups = append(t.Groups, value)
		case nameTag:
			t.Name = value
		case narrowedTag:
			t.Narrowed = true
		case roleTag:
			t.Roles = append(t.Roles, value)
		case audienceTag:
			t.Audience = value
		case backendTag:
			t.Backend = value
		case ruleTag:
			t.Rule = value
		default:
			return false
		}
	}
	return true
}

// Peek returns a record's epoch, and whether it is that of an API key. For an ordinary
// token it allocates nothing.
func Peek(data []byte) (epoch tokenstore.Epoch, isKey bool) {
	if len(data) <= headSize {
		return 0, false
	}
	epoch = tokenstore.Epoch(binary.BigEndian.Uint64(data[hashRest:]))
	if restricted := data[headSize] == 0; !restricted {
		return epoch, false
	}
	token, err := Decode(tokenstore.TokenID{}, data)
	return epoch, err == nil && token.Name != ""
}

// Decode reads a record. The token shares no memory with data.
func Decode(id tokenstore.TokenID, data []byte) (tokenstore.Token, error) {
	if len(data) < headSize {
		return tokenstore.Token{}, errDamaged
	}
	texts := make([]string, 0, fixedTexts)
	for rest := data[headSize:]; len(rest) > 0; {
		size, n := binary.Uvarint(rest)
		if n <= 0 || size > uint64(len(rest)-n) {
			return tokenstore.Token{}, errDamaged
		}
		texts = append(texts, string(rest[n:n+int(size)]))
		rest = rest[n+int(size):]
	}
	if len(texts) < fixedTexts {
		return tokenstore.Token{}, errDamaged
	}
	t := tokenstore.Token{
		Epoch:    tokenstore.Epoch(binary.BigEndian.Uint64(data[hashRest:])),
		Expires:  time.UnixMilli(int64(binary.BigEndian.Uint64(data[hashRest+8:]))),
		Issued:   time.UnixMilli(int64(binary.BigEndian.Uint64(data[hashRest+16:]))),
		Account:  texts[0],
		Method:   texts[1],
		Address:  texts[2],
		Provider: texts[3],
	}
	rest := texts[fixedTexts:]
	switch {
	case len(rest) == 0:
	case t.Account != "":
		t.Groups = rest
	default:
		understood := setFields(&t, rest)
		if !understood {
			t.Account = "" // an unknown restriction makes the token unusable
		}
	}
	copy(t.Hash[:], id[:])
	copy(t.Hash[idSize:], data[:hashRest])
	return t, nil
}
