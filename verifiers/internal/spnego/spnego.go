// Package spnego reads and writes the framing of Negotiate tokens: SPNEGO
// (RFC 4178) and the GSS-API header (RFC 2743, section 3.1).
//
// It takes only DER, with each field once and in order. A token that passes can
// be read in one way only, which matters when Samba reads it after us.
package spnego

import (
	"golang.org/x/crypto/cryptobyte"
	tag "golang.org/x/crypto/cryptobyte/asn1"
)

// A Mechanism is the content of an encoded object identifier.
type Mechanism string

// The mechanisms that matter here.
const (
	Kerberos          Mechanism = "\x2a\x86\x48\x86\xf7\x12\x01\x02\x02"     // 1.2.840.113554.1.2.2
	MicrosoftKerberos Mechanism = "\x2a\x86\x48\x82\xf7\x12\x01\x02\x02"     // 1.2.840.48018.1.2.2
	NTLM              Mechanism = "\x2b\x06\x01\x04\x01\x82\x37\x02\x02\x0a" // 1.3.6.1.4.1.311.2.2.10
	negotiation       Mechanism = "\x2b\x06\x01\x05\x05\x02"                 // 1.3.6.1.5.5.2
)

// IsKerberos reports whether m is one of the two names of Kerberos.
func (m Mechanism) IsKerberos() bool { return m == Kerberos || m == MicrosoftKerberos }

const header tag.Tag = 0x60 // [APPLICATION 0]

func field(number tag.Tag) tag.Tag { return number.Constructed().ContextSpecific() }

// Unframe takes the GSS-API header off a token.
func Unframe(token []byte) (m Mechanism, content []byte, ok bool) {
	var body, oid cryptobyte.String
	if !readAll(token, header, &body) || !body.ReadASN1(&oid, tag.OBJECT_IDENTIFIER) {
		return "", nil, false
	}
	return Mechanism(oid), body, true
}

// Frame puts the GSS-API header on a mechanism's message.
func Frame(m Mechanism, content []byte) []byte {
	return element(header, element(tag.OBJECT_IDENTIFIER, []byte(m)), content)
}

// An Offer opens a negotiation.
type Offer struct {
	// Mechanisms is never empty, and starts with the client's favorite.
	Mechanisms []Mechanism
	// Token is the first message of the favorite, if the client sent one.
	Token []byte
}

// ParseOffer reads a NegTokenInit.
func ParseOffer(token []byte) (Offer, bool) {
	m, content, ok := Unframe(token)
	if !ok || m != negotiation {
		return Offer{}, false
	}
	fields, ok := readFields(content, field(0), [4]tag.Tag{tag.SEQUENCE, tag.BIT_STRING, tag.OCTET_STRING, tag.OCTET_STRING})
	if !ok || fields[0].Empty() {
		return Offer{}, false
	}
	offer := Offer{Token: fields[2]}
	for list := fields[0]; !list.Empty(); {
		var oid cryptobyte.String
		if !list.ReadASN1(&oid, tag.OBJECT_IDENTIFIER) {
			return Offer{}, false
		}
		offer.Mechanisms = append(offer.Mechanisms, Mechanism(oid))
	}
	return offer, true
}

// Marshal writes a NegTokenInit.
func (o Offer) Marshal() []byte {
	var list [][]byte
	for _, m := range o.Mechanisms {
		list = append(list, element(tag.OBJECT_IDENTIFIER, []byte(m)))
	}
	return Frame(negotiation, element(field(0), element(tag.SEQUENCE,
		element(field(0), element(tag.SEQUENCE, list...)),
		tokenField(o.Token))))
}

// ParseResponse returns the mechanism's message in a NegTokenResp, if it has one.
func ParseResponse(token []byte) (message []byte, ok bool) {
	fields, ok := readFields(token, field(1), [4]tag.Tag{tag.ENUM, tag.OBJECT_IDENTIFIER, tag.OCTET_STRING, tag.OCTET_STRING})
	return fields[2], ok
}

// Completed writes the NegTokenResp that accepts a mechanism, with its last message if any.
func Completed(m Mechanism, message []byte) []byte {
	const acceptCompleted = 0
	return element(field(1), element(tag.SEQUENCE,
		element(field(0), element(tag.ENUM, []byte{acceptCompleted})),
		element(field(1), element(tag.OBJECT_IDENTIFIER, []byte(m))),
		tokenField(message)))
}

// readFields reads the shape that both SPNEGO messages have: a choice that holds
// a sequence of four optional, numbered fields.
func readFields(data []byte, choice tag.Tag, types [4]tag.Tag) (fields [4]cryptobyte.String, ok bool) {
	var chosen, sequence cryptobyte.String
	var read [4]cryptobyte.String
	if !readAll(data, choice, &chosen) || !readAll(chosen, tag.SEQUENCE, &sequence) {
		return fields, false
	}
	for i, fieldType := range types {
		var wrapped cryptobyte.String
		var present bool
		if !sequence.ReadOptionalASN1(&wrapped, &present, field(tag.Tag(i))) {
			return fields, false
		}
		if present && !readAll(wrapped, fieldType, &read[i]) {
			return fields, false
		}
	}
	if !sequence.Empty() {
		return fields, false
	}
	return read, true
}

// readAll reads one element that must be the whole of data.
func readAll(data cryptobyte.String, t tag.Tag, content *cryptobyte.String) bool {
	return data.ReadASN1(content, t) && data.Empty()
}

func tokenField(token []byte) []byte {
	if len(token) == 0 {
		return nil
	}
	return element(field(2), element(tag.OCTET_STRING, token))
}

func element(t tag.Tag, parts ...[]byte) []byte {
	var b cryptobyte.Builder
	b.AddASN1(t, func(b *cryptobyte.Builder) {
		for _, part := range parts {
			b.AddBytes(part)
		}
	})
	return b.BytesOrPanic() // only an element of 4 GiB fails
}
