package kerberos

import (
	"errors"
	"strings"
	"testing"

	"github.com/gatehouse/gatehouse/verifiers"
	"github.com/gatehouse/gatehouse/verifiers/internal/spnego"
)

// The targets call examine, so that a panic is seen and not recovered from.

// FuzzToken is what a client without the service's key can send.
func FuzzToken(f *testing.F) {
	token := newDraft().token()
	f.Add(token)
	f.Add(offer(token, spnego.MicrosoftKerberos, spnego.Kerberos))
	f.Add(offer(token))
	a := acceptorAtNoon()
	f.Fuzz(func(t *testing.T, token []byte) {
		if p, err := a.verify(token); (err == nil && p.client.User != "alice") || (err != nil && !errors.Is(err, verifiers.ErrRejected)) {
			t.Fatalf("got %+v, %v", p, err)
		}
	})
}

// FuzzSealed reaches behind the encryption, where a client writes the
// authenticator and can have data put into its ticket.
func FuzzSealed(f *testing.F) {
	d := newDraft()
	for _, kind := range []uint32{clientInfo, logonInfo} {
		d.ticket.AuthorizationData = nil
		d.addPAC(pacOf(kind, []byte("unsigned")))
		ticket, authenticator := d.plaintexts()
		f.Add(ticket, authenticator)
	}
	a := acceptorAtNoon()
	f.Fuzz(func(t *testing.T, ticket, authenticator []byte) {
		p, err := a.verify(bare(d.seal(ticket, authenticator)))
		if (err == nil && (!strings.EqualFold(p.client.Realm, realm) || p.client.User == "" || p.client.SIDs != nil)) ||
			(err != nil && !errors.Is(err, verifiers.ErrRejected)) {
			t.Fatalf("got %+v, %v", p, err)
		}
	})
}

func FuzzPAC(f *testing.F) {
	f.Add(pacOf(logonInfo, []byte("unsigned")))
	f.Add(pacOf(serverSignature, make([]byte, 16)))
	f.Add(pacOf(clientInfo, []byte("\x00\x00\x00\x00\x00\x00\x00\x00\x02\x00a\x00")))
	f.Fuzz(func(t *testing.T, data []byte) {
		d := newDraft()
		d.addPAC(data)
		found, _ := readLogon(d.ticket, d.serviceKey)
		if found.groups != nil || (describes(data, d.ticket) && signedWith(data, d.serviceKey)) {
			t.Fatalf("a PAC was believed without the key: %+v", found)
		}
	})
}
