package kerberos

import (
	"bytes"
	"context"
	"errors"
	"reflect"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jcmturner/gokrb5/v8/iana/flags"
	"github.com/jcmturner/gokrb5/v8/messages"
	krbspnego "github.com/jcmturner/gokrb5/v8/spnego"
	"github.com/jcmturner/gokrb5/v8/types"
	"pgregory.net/rapid"

	"github.com/gatehouse/gatehouse/verifiers"
	"github.com/gatehouse/gatehouse/verifiers/internal/spnego"
)

func TestAccepted(t *testing.T) {
	for title, change := range map[string]func(*draft){
		"as it is":            func(*draft) {},
		"a slow clock":        func(d *draft) { d.authenticator.CTime = noon.Add(-maxSkew + time.Second) },
		"a fast clock":        func(d *draft) { d.authenticator.CTime = noon.Add(maxSkew - time.Second) },
		"a fast KDC":          func(d *draft) { d.ticket.StartTime = noon.Add(time.Minute) },
		"no flags":            func(d *draft) { d.ticket.Flags.Bytes, d.ticket.Flags.BitLength = nil, 0 },
		"a PAC with no logon": func(d *draft) { d.addPAC(pacOf(clientInfo, []byte("x"))) },
		"64 KB":               func(d *draft) { d.addPAC(pacOf(clientInfo, make([]byte, 64<<10))) },
		"an empty container": func(d *draft) {
			d.ticket.AuthorizationData = types.AuthorizationData{{ADType: 1, ADData: []byte{0x30, 0}}}
		},
		"an alias and another kvno": func(d *draft) {
			d.outer = func(r *messages.APReq) { r.Ticket.SName, r.Ticket.EncPart.KVNO = name("http", "API"), 9 }
		},
		"a checked path": func(d *draft) {
			d.ticket.Transited.Contents = []byte("OTHER.TEST")
			types.SetFlag(&d.ticket.Flags, flags.TransitedPolicyChecked)
		},
	} {
		d := newDraft()
		change(d)
		got, err := acceptorAtNoon().Accept(t.Context(), offer(d.token(), spnego.Kerberos))
		if want := (Client{User: "alice", Realm: realm, Reply: got.Reply, Expires: noon.Add(time.Hour)}); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", title, got, err)
		}
	}
}

func TestATicketsEndAllowsForSkew(t *testing.T) {
	for _, ago := range []time.Duration{0, 3 * time.Second, maxSkew - time.Second} {
		d := newDraft()
		d.ticket.EndTime = noon.Add(-ago)
		if got, err := acceptorAtNoon().Accept(t.Context(), d.token()); err != nil || !got.Expires.Equal(noon.Add(maxSkew-ago)) {
			t.Errorf("ended %s ago: got %+v, %v", ago, got, err)
		}
	}
}

func TestRefused(t *testing.T) {
	rejected, keys := verifiers.ErrRejected, testKeytab().Entries
	for title, test := range map[string]struct {
		spoil   func(*draft)
		want    error
		mention string
	}{
		"another realm":              {func(d *draft) { d.ticket.CRealm, d.authenticator.CRealm = "X.TEST", "X.TEST" }, ErrOtherRealm, "not of"},
		"another realm, posing":      {func(d *draft) { d.ticket.CRealm = "X.TEST" }, ErrOtherRealm, "not of"},
		"posing as of another realm": {func(d *draft) { d.authenticator.CRealm = "X.TEST" }, rejected, "different clients"},
		"posing as another user":     {func(d *draft) { d.authenticator.CName = name("root") }, rejected, "different clients"},
		"an unknown key":             {func(d *draft) { d.serviceKey = d.clientKey }, ErrOtherRealm, "kvno 3"},
		"a user's key in the keytab": {func(d *draft) { d.serviceKey = keys[1].Key }, ErrOtherRealm, "no key"},
		"an RC4 ticket":              {func(d *draft) { d.serviceKey = keys[2].Key }, rejected, "AES"},
		"an RC4 session key":         {func(d *draft) { d.ticket.Key, d.clientKey = keys[2].Key, keys[2].Key }, rejected, "AES"},
		"a stolen ticket":            {func(d *draft) { d.clientKey = keys[1].Key }, rejected, "session key"},
		"expired":                    {func(d *draft) { d.ticket.EndTime = noon.Add(-maxSkew) }, rejected, "expired"},
		"postdated":                  {func(d *draft) { d.ticket.StartTime = noon.Add(10 * time.Minute) }, rejected, "not valid yet"},
		"invalid":                    {func(d *draft) { types.SetFlag(&d.ticket.Flags, flags.Invalid) }, rejected, "not valid yet"},
		"anonymous":                  {func(d *draft) { types.SetFlag(&d.ticket.Flags, flagAnonymous) }, rejected, "anonymous"},
		"an unchecked path":          {func(d *draft) { d.ticket.Transited.Contents = []byte("X.TEST") }, rejected, "other realms"},
		"stale":                      {func(d *draft) { d.authenticator.CTime = noon.Add(-maxSkew) }, rejected, "clock"},
		"from the future":            {func(d *draft) { d.authenticator.CTime = noon.Add(maxSkew) }, rejected, "clock"},
		"from the distant past":      {func(d *draft) { d.authenticator.CTime = noon.AddDate(-1000, 0, 0) }, rejected, "clock"},
		"no name":                    {func(d *draft) { d.rename() }, rejected, "name"},
		"a reserved name":            {func(d *draft) { d.rename("WELLKNOWN", "ANONYMOUS") }, rejected, "name"},
		"a realm in the name":        {func(d *draft) { d.rename("alice@x.test") }, rejected, "name"},
		"a domain in the name":       {func(d *draft) { d.rename(`X\alice`) }, rejected, "name"},
		"a space after the name":     {func(d *draft) { d.rename("alice ") }, rejected, "name"},
		"an unsigned PAC":            {func(d *draft) { d.addPAC(pacOf(logonInfo, []byte("x"))) }, rejected, "PAC"},
		"a PAC of 4 billion buffers": {func(d *draft) { d.addPAC(bytes.Repeat([]byte{0xff}, 8)) }, rejected, "PAC"},
		"too large":                  {func(d *draft) { d.addPAC(make([]byte, maxToken)) }, rejected, "128 KiB"},
		"a short ticket": {func(d *draft) {
			d.outer = func(r *messages.APReq) { r.Ticket.EncPart.Cipher = []byte{1} }
		}, ErrOtherRealm, "no key"},
		"a short authenticator": {func(d *draft) {
			d.outer = func(r *messages.APReq) { r.EncryptedAuthenticator.Cipher = []byte{1} }
		}, rejected, "session key"},
		"a ticket that says how it decrypts": {func(d *draft) {
			d.serviceKey = d.clientKey
			d.outer = func(r *messages.APReq) { r.Ticket.DecryptedEncPart = d.ticket }
		}, ErrOtherRealm, "no key"},
	} {
		t.Run(title, func(t *testing.T) {
			d, a := newDraft(), acceptorAtNoon()
			test.spoil(d)
			a.firstUse = func(context.Context, string, time.Time) (bool, error) {
				t.Error("a refused token was recorded")
				return true, nil
			}
			_, err := a.Accept(t.Context(), d.token())
			expect(t, err, test.want, test.mention)
		})
	}
}

func TestFraming(t *testing.T) {
	a := acceptorAtNoon()
	t.Run("the reply names the mechanism as the client did", func(t *testing.T) {
		for mechanism, oid := range map[spnego.Mechanism]string{spnego.Kerberos: "1.2.840.113554.1.2.2", spnego.MicrosoftKerberos: "1.2.840.48018.1.2.2"} {
			client, err := a.Accept(t.Context(), offer(newDraft().token(), mechanism, spnego.Kerberos, spnego.NTLM))
			expect(t, err, nil, "")
			var reply krbspnego.NegTokenResp
			if err := reply.Unmarshal(client.Reply); err != nil || reply.SupportedMech.String() != oid || len(reply.ResponseToken) == 0 {
				t.Errorf("got %+v, %v", reply, err)
			}
		}
	})
	t.Run("no AP-REP unless asked for", func(t *testing.T) {
		d := newDraft()
		d.outer = func(r *messages.APReq) { r.APOptions = types.NewKrbFlags() }
		if reply := must(a.Accept(t.Context(), d.token())).Reply; reply != nil {
			t.Errorf("a bare token got %x", reply)
		}
		if message, ok := spnego.ParseResponse(must(a.Accept(t.Context(), offer(d.token(), spnego.Kerberos))).Reply); !ok || message != nil {
			t.Errorf("SPNEGO got %x, %v", message, ok)
		}
		d.authenticator.Cksum = types.Checksum{CksumType: 0x8003, Checksum: append(make([]byte, 20), 2, 0, 0, 0)}
		if must(a.Accept(t.Context(), d.token())).Reply == nil {
			t.Error("asking in the GSS-API flags got no AP-REP")
		}
	})
	t.Run("what is not a Kerberos request", func(t *testing.T) {
		sound := newDraft().token()
		for _, token := range [][]byte{nil, offer(sound), offer(nil, spnego.Kerberos), offer(sound, spnego.NTLM, spnego.Kerberos),
			spnego.Completed(spnego.Kerberos, sound), spnego.Frame(spnego.Kerberos, nil), sound[:len(sound)-1], []byte("NTLMSSP\x00\x01\x00\x00\x00")} {
			_, err := a.verify(token) // which has no guard against panics
			expect(t, err, verifiers.ErrRejected, "")
		}
	})
}

func TestReplay(t *testing.T) {
	t.Run("raced", func(t *testing.T) {
		a := acceptorAtNoon()
		for range 100 {
			token := newDraft().token()
			var accepted atomic.Int32
			var racers sync.WaitGroup
			for range 4 {
				racers.Go(func() {
					if _, err := a.Accept(t.Context(), token); err == nil {
						accepted.Add(1)
					}
				})
			}
			racers.Wait()
			if n := accepted.Load(); n != 1 {
				t.Fatalf("accepted %d times", n)
			}
		}
	})
	t.Run("no change makes a used token new", func(t *testing.T) {
		a, used := acceptorAtNoon(), newDraft().token()
		must(a.Accept(t.Context(), used))
		_, err := a.Accept(t.Context(), offer(used, spnego.MicrosoftKerberos))
		expect(t, err, verifiers.ErrRejected, "replay")
		rapid.Check(t, func(t *rapid.T) {
			token := bytes.Clone(used)
			for _, at := range rapid.SliceOfN(rapid.IntRange(0, len(token)-1), 1, 3).Draw(t, "places") {
				token[at] = rapid.Byte().Draw(t, "byte")
			}
			if _, err := a.Accept(t.Context(), token); !errors.Is(err, verifiers.ErrRejected) {
				t.Fatalf("got %v", err)
			}
		})
	})
	t.Run("remembered for as long as it would pass", func(t *testing.T) {
		a, d := acceptorAtNoon(), newDraft()
		d.authenticator.CTime = noon.Add(4 * time.Minute)
		token := d.token()
		var forgottenAt time.Time
		a.firstUse = func(_ context.Context, _ string, until time.Time) (bool, error) {
			forgottenAt = until
			return true, nil
		}
		must(a.Accept(t.Context(), token))
		later := forgottenAt
		a.now = func() time.Time { return later }
		_, err := a.Accept(t.Context(), token)
		expect(t, err, verifiers.ErrRejected, "stale")
	})
	t.Run("a record that lapses during the check", func(t *testing.T) {
		a := acceptorAtNoon()
		a.firstUse = func(_ context.Context, _ string, until time.Time) (bool, error) {
			a.now = func() time.Time { return until }
			return true, nil
		}
		_, err := a.Accept(t.Context(), newDraft().token())
		expect(t, err, verifiers.ErrRejected, "stale")
	})
	t.Run("a store that is down lets nobody in", func(t *testing.T) {
		a := acceptorAtNoon()
		a.firstUse = func(context.Context, string, time.Time) (bool, error) { return true, errors.New("down") }
		_, err := a.Accept(t.Context(), newDraft().token())
		expect(t, err, verifiers.ErrUnavailable, "down")
	})
}
