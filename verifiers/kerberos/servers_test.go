package kerberos

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/jcmturner/gokrb5/v8/iana/etypeID"
	"github.com/jcmturner/gokrb5/v8/keytab"

	"github.com/gatehouse/gatehouse/internal/testbed"
	"github.com/gatehouse/gatehouse/verifiers"
)

func acceptorFor(keytabFile, realm string) *Acceptor {
	return must(New(Config{Keytab: must(os.ReadFile(keytabFile)), Realm: realm, FirstUse: remember()}))
}

// signIn runs a whole exchange with a client that demands mutual authentication.
func signIn(t *testing.T, a *Acceptor, env []string, mechanism string) Client {
	t.Helper()
	gss := testbed.StartGSSClient(t, env, mechanism)
	client, err := a.Accept(t.Context(), gss.Begin(t))
	expect(t, err, nil, "")
	if err := gss.Finish(t, client.Reply); err != nil {
		t.Error(err)
	}
	return client
}

func TestEveryAESTypeWithMIT(t *testing.T) {
	for _, encryption := range aesNames {
		t.Run(encryption, func(t *testing.T) {
			kdc := testbed.StartRealm(t, realm, encryption)
			a, env := acceptorFor(kdc.Keytab, "example.test"), kdc.Kinit(t, "alice")
			for _, mechanism := range []string{testbed.GSSNegotiate, testbed.GSSKerberos} {
				if client := signIn(t, a, env, mechanism); client.User != "alice" || client.Realm != realm || client.SIDs != nil {
					t.Errorf("got %+v", client)
				}
			}
		})
	}
}

func TestMIT(t *testing.T) {
	kdc := testbed.StartKDC(t)
	a := acceptorFor(kdc.Keytab, realm)
	gss := testbed.StartGSSClient(t, kdc.Kinit(t, "alice"), testbed.GSSNegotiate)

	t.Run("its PAC has no logon information", func(t *testing.T) {
		ticket, _, err := a.decryptTicket(must(parseRequest(gss.Begin(t))).Ticket)
		if pacs := findPACs(ticket.AuthorizationData); err != nil || len(pacs) != 1 {
			t.Fatalf("found %d PACs, %v", len(pacs), err)
		}
		if client := must(a.Accept(t.Context(), gss.Begin(t))); client.SIDs != nil {
			t.Errorf("got %+v", client)
		}
	})
	t.Run("the client really checks the reply", func(t *testing.T) {
		reply := must(a.Accept(t.Context(), gss.Begin(t))).Reply
		reply[len(reply)-1] ^= 1
		if gss.Finish(t, reply) == nil {
			t.Error("a spoiled AP-REP convinced the client")
		}
	})
	t.Run("another realm's acceptor uses nothing up", func(t *testing.T) {
		other, token := acceptorFor(kdc.Keytab, "OTHER.TEST"), gss.Begin(t)
		other.firstUse = a.firstUse
		_, err := other.Accept(t.Context(), token)
		expect(t, err, ErrOtherRealm, "")
		must(a.Accept(t.Context(), token))
		_, err = a.Accept(t.Context(), token)
		expect(t, err, verifiers.ErrRejected, "replay")
	})
	t.Run("an instance is another client", func(t *testing.T) {
		kdc.AddUser(t, "alice/admin")
		if client := signIn(t, a, kdc.Kinit(t, "alice/admin"), testbed.GSSNegotiate); client.User != "alice/admin" {
			t.Errorf("got %+v", client)
		}
	})
	t.Run("a new key", func(t *testing.T) {
		old := must(os.ReadFile(kdc.Keytab))
		kdc.Rekey(t)
		renewed := acceptorFor(kdc.Keytab, realm)
		_, err := renewed.Accept(t.Context(), gss.Begin(t))
		expect(t, err, ErrOtherRealm, "export the keytab again")
		env := kdc.Kinit(t, "alice")
		signIn(t, renewed, env, testbed.GSSNegotiate)

		both := must(New(Config{Keytab: append(old, must(os.ReadFile(kdc.Keytab))[2:]...), Realm: realm, FirstUse: remember()}))
		signIn(t, both, env, testbed.GSSNegotiate)
		must(both.Accept(t.Context(), gss.Begin(t)))
	})
}

func TestActiveDirectory(t *testing.T) {
	testbed.InSamba(t, func(t *testing.T, dc *testbed.Samba) {
		a := acceptorFor(dc.Keytab, "ad.example.test")

		t.Run("groups come from the PAC", func(t *testing.T) {
			alice := signIn(t, a, dc.Kinit(t, "alice"), testbed.GSSNegotiate)
			bob := signIn(t, a, dc.Kinit(t, "bob"), testbed.GSSNegotiate)
			for group, hasBob := range map[string]bool{"devs": false, "staff": false, "Domain Users": true} {
				if sid := dc.Get(t, group, "objectSid"); !slices.Contains(alice.SIDs, sid) || slices.Contains(bob.SIDs, sid) != hasBob {
					t.Errorf("%s is %s; alice has %q and bob %q", group, sid, alice.SIDs, bob.SIDs)
				}
			}
			if alice.User != "alice" || alice.Realm != dc.Realm || alice.SID != dc.Get(t, "alice", "objectSid") {
				t.Errorf("got %+v", alice)
			}
		})
		t.Run("the name is the account's, not the one asked by", func(t *testing.T) {
			for _, test := range []struct{ account, askedBy string }{{"zoë", "zoë"}, {"Dave", "dAVE"}, {"mallory", "boss"}, {"root$", "root"}} {
				dc.AddUser(t, test.askedBy)
				dc.Set(t, test.askedBy, "sAMAccountName", test.account)
				if test.account == "mallory" {
					dc.Set(t, test.askedBy, "userPrincipalName", "boss@ad.example.test")
				}
				if client := signIn(t, a, dc.Kinit(t, test.askedBy), testbed.GSSNegotiate); client.User != test.account {
					t.Errorf("%+v: got %q", test, client.User)
				}
			}
		})
		t.Run("a PAC is believed only whole, and in its own ticket", func(t *testing.T) {
			token := testbed.StartGSSClient(t, dc.Kinit(t, "alice"), testbed.GSSNegotiate).Begin(t)
			ticket, key, err := a.decryptTicket(must(parseRequest(token)).Ticket)
			expect(t, err, nil, "")
			genuine := findPACs(ticket.AuthorizationData)[0]
			for title, spoil := range map[string]func(*draft){
				"unspoiled": func(d *draft) { d.addPAC(genuine) },
				"renamed": func(d *draft) {
					d.addPAC(bytes.Replace(genuine, []byte("a\x00l\x00i\x00c\x00e\x00"), []byte("a\x00d\x00m\x00i\x00n\x00"), 1))
				},
				"another client's":  func(d *draft) { d.addPAC(genuine); d.rename("bob") },
				"another sign-in's": func(d *draft) { d.addPAC(genuine); d.ticket.AuthTime = noon },
				"one of two":        func(d *draft) { d.addPAC(genuine); d.addPAC(genuine) },
			} {
				d := &draft{ticket: ticket}
				d.ticket.AuthorizationData = nil
				spoil(d)
				if client, err := identify(d.ticket, key); (err == nil) != (title == "unspoiled") {
					t.Errorf("%s: got %+v, %v", title, client, err)
				}
			}
		})
		t.Run("a real ticket shows a bad key", func(t *testing.T) {
			trial := Trial{KDCs: []string{testbed.Address(88)}, User: "bob", Password: "Passw0rd-bob"}
			check := func(a *Acceptor, spn string, status verifiers.Status, mention string) {
				t.Helper()
				if f := a.CheckTicket(t.Context(), trial, spn); f.Status != status || !strings.Contains(f.Detail, mention) {
					t.Errorf("got %+v, want %s and %q", f, status, mention)
				}
			}
			// This is how ktutil salts a key: with the principal's name, and not the account's.
			salted := func(encryption int32) *Acceptor {
				file := keytab.New()
				expect(t, file.AddEntry("HTTP/localhost", dc.Realm, dc.BindPassword, noon, 2, encryption), nil, "")
				return must(New(Config{Keytab: must(file.Marshal()), Realm: dc.Realm, FirstUse: remember()}))
			}
			check(a, a.SPNs()[0], verifiers.Fine, "opens")
			check(salted(aes), "HTTP/localhost", verifiers.Fault, "wrong salt")
			check(salted(etypeID.AES128_CTS_HMAC_SHA1_96), "HTTP/localhost", verifiers.Fault, "no key of the type")
			check(a, "HTTP/nowhere", verifiers.Warning, "not verified")
			dc.AddUser(t, "oldsvc")
			dc.Set(t, "oldsvc", "servicePrincipalName", "HTTP/old")
			dc.Set(t, "oldsvc", "msDS-SupportedEncryptionTypes", "4")
			check(a, "HTTP/old", verifiers.Fault, "does not use AES")
			trial.KDCs = []string{testbed.Address(testbed.Port(t))}
			check(a, "HTTP/localhost", verifiers.Warning, "not verified")
		})
		t.Run("hundreds of groups", func(t *testing.T) {
			const count = 200
			dc.AddUser(t, "busy")
			var ldif strings.Builder
			for i := range count {
				fmt.Fprintf(&ldif, "dn: %s\nchangetype: add\nobjectClass: group\nmember: %s\n\n", dc.DN(fmt.Sprint("g", i)), dc.DN("busy"))
			}
			dc.Modify(t, ldif.String())
			if client := signIn(t, a, dc.Kinit(t, "busy"), testbed.GSSNegotiate); len(client.SIDs) <= count {
				t.Errorf("got %d SIDs", len(client.SIDs))
			}
		})
	})
}
