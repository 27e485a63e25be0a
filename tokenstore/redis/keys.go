package redis

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/gatehouse/gatehouse/tokenstore"
)

// keys names the keys of one store. It is their prefix, with its colon.
// A change that an earlier release could misread takes a new formatVersion.
type keys string

func newKeys(prefix string) keys {
	return keys(strings.TrimSuffix(cmp.Or(prefix, "gatehouse"), ":") + ":")
}

func (k keys) tokenPrefix() string                { return string(k) + "t:" }
func (k keys) token(id tokenstore.TokenID) string { return k.tokenPrefix() + id.String() }
func (k keys) epoch(e tokenstore.Epoch) string    { return fmt.Sprintf("%se:%016x", k, uint64(e)) }
func (k keys) apiKeys() string                    { return string(k) + "keys" }
func (k keys) mark(key string) string             { return string(k) + "m:" + digest(key) }

// These share a cluster slot, so that one script can change them together. Only a
// key's first braces choose the slot, so braces in an account's name do no harm.
func (k keys) format() string                { return string(k) + "{accounts}:format" }
func (k keys) index() string                 { return string(k) + "{accounts}:index" }
func (k keys) gateways() string              { return string(k) + "{accounts}:gateways" }
func (k keys) account(name string) string    { return string(k) + "{accounts}:a:" + name }
func (k keys) extension(name string) string  { return string(k) + "{accounts}:x:" + name }
func (k keys) change(revision string) string { return string(k) + "{accounts}:c:" + revision }

// rates returns a key for each limit, all in one slot.
func (k keys) rates(subject string, limits []tokenstore.RateLimit) []string {
	start := string(k) + "r:{" + digest(subject) + "}:"
	names := make([]string, len(limits))
	for i, limit := range limits {
		names[i] = start + digest(formatInt(int64(limit.Window))+" "+limit.Key)
	}
	return names
}

func (k keys) group(group string) string { return string(k) + "c:{" + digest(group) + "}" }

func (k keys) lockOuts(group string) string { return k.group(group) + ":locked" }

// counter returns the keys of a counter's group, failures and unsettled attempts, and
// of its group's lock-outs.
func (k keys) counter(c tokenstore.Counter) []string {
	group := k.group(c.Group)
	own := group + ":" + digest(c.Key)
	return []string{group, own + ":failed", own + ":open", k.lockOuts(c.Group)}
}

func (k keys) tokenID(key string) (id tokenstore.TokenID, ok bool) {
	text, ok := strings.CutPrefix(key, k.tokenPrefix())
	if !ok || len(text) != hex.EncodedLen(len(id)) {
		return id, false
	}
	_, err := hex.Decode(id[:], []byte(text))
	return id, err == nil
}

var globEscaper = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`, `]`, `\]`)

func (k keys) tokenPattern() string { return globEscaper.Replace(k.tokenPrefix()) + "*" }

// digest replaces text that a client chooses, so that the client controls neither
// a key's size nor its cluster slot.
func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:16])
}

const slotCount = 16384

// slotOf returns a key's cluster slot: the CRC-16/XMODEM of its hash tag, or of
// the whole key if it has none.
func slotOf(key string) int {
	if _, rest, ok := strings.Cut(key, "{"); ok {
		if tag, _, ok := strings.Cut(rest, "}"); ok && tag != "" {
			key = tag
		}
	}
	var crc uint16
	for i := range len(key) {
		crc ^= uint16(key[i]) << 8
		for range 8 {
			crc = crc<<1 ^ (crc>>15)*0x1021
		}
	}
	return int(crc % slotCount)
}
