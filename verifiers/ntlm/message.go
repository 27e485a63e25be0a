package ntlm

import (
	"bytes"
	"encoding/binary"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/gatehouse/gatehouse/verifiers/internal/spnego"
)

// Kind is a message's place in the handshake.
type Kind int

// The messages that a client sends.
const (
	// Negotiate asks for a challenge: pass it to [Authenticator.Challenge].
	Negotiate Kind = 1
	// Authenticate answers one: pass it to [Authenticator.Verify].
	Authenticate Kind = 3
)

// The layout of the messages ([MS-NLMP], section 2.2.1).
const (
	signature = "NTLMSSP\x00"
	kindAt    = 8

	challengeKind      = 2
	challengeFlagsAt   = 20
	nonceAt, nonceSize = 24, 8
	targetInfoAt       = 40
	challengeSize      = 48

	responseAt          = 20
	domainAt            = 28
	userAt              = 36
	authenticateFlagsAt = 60
	authenticateSize    = 64

	flagUnicode    = 0x1
	v1ResponseSize = 24
)

const (
	maxToken = 16 << 10
	maxName  = 255 // bytes; winbind cuts longer ones short
)

// userPattern allows user and user@realm only, so that a name cannot hide a second domain.
var userPattern = regexp.MustCompile(`^[^@\\/]+(@[^@\\/]+)?$`)

// A Message is an NTLM token from a client.
type Message struct {
	Kind Kind
	// Domain and User are who an Authenticate message claims to be, read as Samba
	// will read them. Domain may be empty, and User may then be user@realm. Both
	// are empty if Samba might read them otherwise; Verify rejects that message
	// without trying a password.
	Domain, User string

	token     []byte
	response  []byte
	inSPNEGO  bool
	continues bool // a SPNEGO token other than the first
	unicode   bool
	invalid   string // why the message is not to be passed on
}

// Parse reads an NTLM token, bare or inside SPNEGO. It reports false for anything else.
func Parse(token []byte) (Message, bool) {
	m := Message{token: bytes.Clone(token)}
	inner := token
	if len(token) > maxToken {
		return Message{}, false
	}
	if offer, ok := spnego.ParseOffer(token); ok {
		m.inSPNEGO, inner = true, offer.Token
		if offer.Mechanisms[0] != spnego.NTLM || len(inner) == 0 {
			// Windows may offer NEGOEX first, and start NTLM only when told to. A client that
			// offers Kerberos is never downgraded to NTLM.
			offersNTLM := slices.Contains(offer.Mechanisms, spnego.NTLM)
			offersKerberos := slices.ContainsFunc(offer.Mechanisms, spnego.Mechanism.IsKerberos)
			if !offersNTLM || offersKerberos {
				return Message{}, false
			}
			m.Kind = Negotiate
			return m, true
		}
	} else if response, ok := spnego.ParseResponse(token); ok {
		m.inSPNEGO = true
		m.continues = true
		inner = response
	}
	m.Kind = Kind(kindOf(inner))
	switch m.Kind {
	case Negotiate:
	case Authenticate:
		m.readAuthenticate(inner)
	default:
		return Message{}, false
	}
	return m, true
}

func kindOf(message []byte) uint32 {
	if len(message) < kindAt+4 || !bytes.HasPrefix(message, []byte(signature)) {
		return 0
	}
	return binary.LittleEndian.Uint32(message[kindAt:])
}

// readAuthenticate reads the claimed name and the response of an Authenticate message.
// It sets m.invalid if the message must not reach Samba.
func (m *Message) readAuthenticate(message []byte) {
	opensSPNEGO := m.inSPNEGO && !m.continues // an answer cannot be the first token
	if len(message) < authenticateSize || opensSPNEGO {
		m.invalid = "the NTLM message is malformed"
		return
	}
	m.unicode = message[authenticateFlagsAt]&flagUnicode != 0
	domain, domainOK := readName(message, domainAt, m.unicode)
	user, userOK := readName(message, userAt, m.unicode)
	if !domainOK || !userOK {
		m.invalid = "the name in the NTLM message is malformed, or is outside ASCII and not sent as Unicode"
		return
	}
	m.Domain, m.User = domain, user
	response, _ := readField(message, responseAt)
	m.response = bytes.Clone(response)
	switch {
	case user == "" || len(response) == 0:
		m.invalid = "anonymous NTLM is not accepted; the client must send a user's credentials"
	case !userPattern.MatchString(user):
		m.invalid = "the user's name is neither a bare name nor user@realm"
	case strings.EqualFold(domain, "BUILTIN"): // winbind would report an outage
		m.invalid = "the domain BUILTIN has no users"
	case len(response) <= v1ResponseSize:
		m.invalid = "NTLMv1 is not accepted; set the client to send NTLMv2"
	}
}

// readField returns the payload of the field whose length and offset are at the given position.
func readField(message []byte, at int) ([]byte, bool) {
	length := uint64(binary.LittleEndian.Uint16(message[at:]))
	offset := uint64(binary.LittleEndian.Uint32(message[at+4:]))
	if length == 0 {
		return nil, true
	}
	// Samba takes a field whose two lengths differ for a malformed one.
	if offset+length > uint64(len(message)) || !bytes.Equal(message[at:at+2], message[at+2:at+4]) {
		return nil, false
	}
	return message[offset : offset+length], true
}

// readName reads a domain or user name. It refuses any name that Samba would read
// differently, by truncating it, repairing it or converting it from a code page.
func readName(message []byte, at int, isUnicode bool) (string, bool) {
	data, ok := readField(message, at)
	if !ok {
		return "", false
	}
	name := string(data)
	if isUnicode {
		if len(data)%2 != 0 {
			return "", false
		}
		name = decodeUTF16(data)
	}
	isUnsafe := func(r rune) bool {
		needsCodePage := !isUnicode && r > unicode.MaxASCII
		return needsCodePage || unicode.IsControl(r) || r == utf8.RuneError
	}
	if len(name) > maxName || strings.ContainsFunc(name, isUnsafe) {
		return "", false
	}
	return name, true
}

func decodeUTF16(data []byte) string {
	units := make([]uint16, len(data)/2)
	for i := range units {
		units[i] = binary.LittleEndian.Uint16(data[2*i:])
	}
	return string(utf16.Decode(units))
}

// A challenge is what matters to us in Samba's answer to Negotiate.
type challenge struct {
	unicode    bool   // how Samba will read the names, whatever the client says later
	domain     string // winbind's own
	nonce      []byte
	targetInfo []byte
}

// readChallenge returns nil if the reply holds none.
func readChallenge(reply []byte) *challenge {
	const netBIOSDomain = 2
	if inner, ok := spnego.ParseResponse(reply); ok {
		reply = inner
	}
	if kindOf(reply) != challengeKind || len(reply) < challengeFlagsAt+4 {
		return nil
	}
	c := &challenge{unicode: reply[challengeFlagsAt]&flagUnicode != 0}
	if len(reply) < challengeSize {
		return c
	}
	c.nonce = reply[nonceAt:][:nonceSize]
	c.targetInfo, _ = readField(reply, targetInfoAt)
	for pairs := c.targetInfo; len(pairs) >= 4; {
		end := min(4+int(binary.LittleEndian.Uint16(pairs[2:])), len(pairs))
		if binary.LittleEndian.Uint16(pairs) == netBIOSDomain {
			c.domain = decodeUTF16(pairs[4:end])
		}
		pairs = pairs[end:]
	}
	return c
}
