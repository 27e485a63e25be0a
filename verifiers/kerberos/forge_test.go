package kerberos

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jcmturner/gofork/encoding/asn1"
	"github.com/jcmturner/gokrb5/v8/asn1tools"
	"github.com/jcmturner/gokrb5/v8/crypto"
	"github.com/jcmturner/gokrb5/v8/iana/adtype"
	"github.com/jcmturner/gokrb5/v8/iana/asnAppTag"
	"github.com/jcmturner/gokrb5/v8/iana/etypeID"
	"github.com/jcmturner/gokrb5/v8/iana/flags"
	"github.com/jcmturner/gokrb5/v8/iana/keyusage"
	"github.com/jcmturner/gokrb5/v8/iana/msgtype"
	"github.com/jcmturner/gokrb5/v8/keytab"
	"github.com/jcmturner/gokrb5/v8/messages"
	"github.com/jcmturner/gokrb5/v8/types"

	_ "github.com/gatehouse/gatehouse/internal/testbed/seeded"
	"github.com/gatehouse/gatehouse/verifiers"
	"github.com/gatehouse/gatehouse/verifiers/internal/spnego"
)

// This file makes the tokens that no honest KDC or client would.

const (
	realm = "EXAMPLE.TEST"
	aes   = etypeID.AES256_CTS_HMAC_SHA1_96
	rc4   = etypeID.RC4_HMAC
)

var noon = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func keytabOf(encryption int32, principals ...string) *keytab.Keytab {
	file := keytab.New()
	for _, principal := range principals {
		if err := file.AddEntry(principal, realm, principal+"-pw", noon, 3, encryption); err != nil {
			panic(err)
		}
	}
	return file
}

var testKeytab = sync.OnceValue(func() *keytab.Keytab {
	file := keytabOf(aes, "HTTP/localhost", "mallory")
	file.Entries = append(file.Entries, keytabOf(rc4, "HTTP/localhost").Entries...)
	return file
})

func name(parts ...string) types.PrincipalName {
	return types.PrincipalName{NameType: 1, NameString: parts}
}

// A draft is a sound request by alice at noon, until a test spoils it.
type draft struct {
	ticket        messages.EncTicketPart
	authenticator types.Authenticator
	serviceKey    types.EncryptionKey
	clientKey     types.EncryptionKey
	outer         func(*messages.APReq) // changes what travels in the clear
}

func newDraft() *draft {
	key := types.EncryptionKey{KeyType: aes, KeyValue: bytes.Repeat([]byte{7}, 32)}
	return &draft{
		ticket: messages.EncTicketPart{
			Flags: types.NewKrbFlags(), Key: key, CRealm: realm, CName: name("alice"),
			AuthTime: noon.Add(-time.Hour), EndTime: noon.Add(time.Hour),
		},
		authenticator: types.Authenticator{AVNO: 5, CRealm: realm, CName: name("alice"), CTime: noon, Cusec: 42},
		serviceKey:    testKeytab().Entries[0].Key,
		clientKey:     key,
		outer:         func(*messages.APReq) {},
	}
}

func (d *draft) rename(parts ...string) {
	d.ticket.CName, d.authenticator.CName = name(parts...), name(parts...)
}

func (d *draft) plaintexts() (ticket, authenticator []byte) {
	return asn1tools.AddASNAppTag(must(asn1.Marshal(d.ticket)), asnAppTag.EncTicketPart), must(d.authenticator.Marshal())
}

func (d *draft) seal(ticket, authenticator []byte) messages.APReq {
	req := messages.APReq{
		PVNO: 5, MsgType: msgtype.KRB_AP_REQ, APOptions: types.NewKrbFlags(),
		Ticket: messages.Ticket{
			TktVNO: 5, Realm: realm, SName: name("HTTP", "localhost"),
			EncPart: must(crypto.GetEncryptedData(ticket, d.serviceKey, keyusage.KDC_REP_TICKET, 3)),
		},
		EncryptedAuthenticator: must(crypto.GetEncryptedData(authenticator, d.clientKey, keyusage.AP_REQ_AUTHENTICATOR, 0)),
	}
	types.SetFlag(&req.APOptions, flags.APOptionMutualRequired)
	d.outer(&req)
	return req
}

func (d *draft) token() []byte { return bare(d.seal(d.plaintexts())) }

func bare(req messages.APReq) []byte {
	return spnego.Frame(spnego.Kerberos, append([]byte(requestPrefix), must(req.Marshal())...))
}

func offer(token []byte, mechanisms ...spnego.Mechanism) []byte {
	return spnego.Offer{Mechanisms: mechanisms, Token: token}.Marshal()
}

func (d *draft) addPAC(data []byte) {
	inner := must(asn1.Marshal(types.AuthorizationData{{ADType: adtype.ADWin2KPAC, ADData: data}}))
	d.ticket.AuthorizationData = append(d.ticket.AuthorizationData, types.AuthorizationDataEntry{ADType: adtype.ADIfRelevant, ADData: inner})
}

// pacOf lays out a PAC with one buffer.
func pacOf(kind uint32, content []byte) []byte {
	data := must(binary.Append(nil, binary.LittleEndian, []uint32{1, 0, kind, uint32(len(content)), 24, 0}))
	return append(data, content...)
}

func remember() func(context.Context, string, time.Time) (bool, error) {
	var seen sync.Map
	return func(_ context.Context, id string, _ time.Time) (bool, error) {
		_, again := seen.LoadOrStore(id, true)
		return !again, nil
	}
}

func acceptorAtNoon() *Acceptor {
	return must(New(Config{Keytab: must(testKeytab().Marshal()), Realm: "example.test", FirstUse: remember(), Now: func() time.Time { return noon }}))
}

// expect checks that err is want, and of no other class besides.
func expect(t *testing.T, err, want error, mention string) {
	t.Helper()
	if !errors.Is(err, want) || (errors.Is(err, verifiers.ErrRejected) && errors.Is(err, verifiers.ErrUnavailable)) ||
		errors.Is(err, ErrOtherRealm) != errors.Is(want, ErrOtherRealm) {
		t.Fatalf("got %v, want %v", err, want)
	}
	if err != nil && (!strings.Contains(err.Error(), mention) || strings.Contains(err.Error(), "alice")) {
		t.Errorf("%q should mention %q, and no client", err, mention)
	}
}
