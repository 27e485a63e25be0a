package spnego

import (
	"bytes"
	"slices"
	"testing"

	krbspnego "github.com/jcmturner/gokrb5/v8/spnego"
	tag "golang.org/x/crypto/cryptobyte/asn1"
	"pgregory.net/rapid"

	_ "github.com/gatehouse/gatehouse/internal/testbed/seeded"
)

// What we write, we read back, and gokrb5 reads alike.
func TestRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		mechanisms := rapid.SliceOfN(rapid.SampledFrom([]Mechanism{Kerberos, MicrosoftKerberos, NTLM}), 1, 4).Draw(t, "mechanisms")
		message := bytes.Repeat([]byte{7}, rapid.IntRange(0, 70000).Draw(t, "size"))
		var theirs krbspnego.SPNEGOToken

		token := Offer{mechanisms, message}.Marshal()
		if got, ok := ParseOffer(token); !ok || !slices.Equal(got.Mechanisms, mechanisms) || !bytes.Equal(got.Token, message) {
			t.Fatal("the offer did not come back")
		}
		if err := theirs.Unmarshal(token); err != nil || !bytes.Equal(theirs.NegTokenInit.MechTokenBytes, message) {
			t.Fatalf("gokrb5 reads the offer otherwise: %v", err)
		}

		token = Completed(mechanisms[0], message)
		if got, ok := ParseResponse(token); !ok || !bytes.Equal(got, message) {
			t.Fatal("the response did not come back")
		}
		if err := theirs.Unmarshal(token); err != nil || !bytes.Equal(theirs.NegTokenResp.ResponseToken, message) {
			t.Fatalf("gokrb5 reads the response otherwise: %v", err)
		}
	})
}

func TestWhatCouldBeReadTwoWaysIsRefused(t *testing.T) {
	response := func(fields ...[]byte) []byte { return element(field(1), element(tag.SEQUENCE, fields...)) }
	first, second := tokenField([]byte("first")), tokenField([]byte("second"))
	mic := element(field(3), element(tag.OCTET_STRING, []byte("mic")))
	if message, ok := ParseResponse(response(first, mic)); !ok || string(message) != "first" {
		t.Fatalf("a sound response gave %q, %v", message, ok)
	}
	for title, token := range map[string][]byte{
		"a field twice":     response(first, second),
		"out of order":      response(mic, first),
		"two in a field":    response(element(field(2), element(tag.OCTET_STRING), element(tag.OCTET_STRING))),
		"something after":   append(response(first), response(second)...),
		"indefinite length": {0xa1, 0x80, 0x30, 0, 0, 0},
	} {
		if _, ok := ParseResponse(token); ok {
			t.Errorf("%s was read", title)
		}
	}
	if _, ok := ParseOffer(Offer{Token: []byte("x")}.Marshal()); ok {
		t.Error("an offer of no mechanism was read")
	}
}

func FuzzParse(f *testing.F) {
	f.Add(Offer{[]Mechanism{MicrosoftKerberos, NTLM}, []byte("token")}.Marshal())
	f.Add(Offer{}.Marshal())
	f.Add(Completed(NTLM, []byte("token")))
	f.Add(Frame(Kerberos, []byte("token")))
	f.Fuzz(func(t *testing.T, token []byte) {
		if m, content, ok := Unframe(token); ok && !bytes.Equal(Frame(m, content), token) {
			t.Fatal("a header has two encodings")
		}
		offer, isOffer := ParseOffer(token)
		message, isResponse := ParseResponse(token)
		if (isOffer && (isResponse || len(offer.Mechanisms) == 0)) || !bytes.Contains(token, offer.Token) || !bytes.Contains(token, message) {
			t.Fatalf("got %+v, %v and %q, %v", offer, isOffer, message, isResponse)
		}
	})
}
