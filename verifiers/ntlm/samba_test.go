package ntlm

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
	"pgregory.net/rapid"

	"github.com/gatehouse/gatehouse/internal/testbed"
	"github.com/gatehouse/gatehouse/verifiers"
	"github.com/gatehouse/gatehouse/verifiers/internal/spnego"
)

func open(t *testing.T, program string) *Authenticator {
	t.Helper()
	a, err := New(Config{Program: program})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(a.Close)
	return a
}

func ask(t *testing.T, a *Authenticator, conn string, token []byte) []byte {
	t.Helper()
	reply, err := a.Challenge(t.Context(), conn, parse(t, token))
	expect(t, err, nil, "")
	return reply
}

// respond runs a handshake up to the client's last message.
func respond(t *testing.T, a *Authenticator, conn string, gss *testbed.GSSClient) Message {
	t.Helper()
	return parse(t, gss.Answer(t, ask(t, a, conn, gss.Begin(t))))
}

func signIn(t *testing.T, a *Authenticator, gss *testbed.GSSClient) (Client, error) {
	t.Helper()
	return a.Verify(t.Context(), "conn", respond(t, a, "conn", gss))
}

func clientOf(t *testing.T, mechanism, user, password string) *testbed.GSSClient {
	t.Helper()
	return testbed.StartGSSClient(t, testbed.NTLMEnv(t, "AD", user, password), mechanism)
}

func der(tag byte, parts ...[]byte) []byte {
	var b cryptobyte.Builder
	b.AddASN1(asn1.Tag(tag), func(b *cryptobyte.Builder) { b.AddBytes(bytes.Join(parts, nil)) })
	return b.BytesOrPanic()
}

// serve answers each request with who sent it.
func serve(t *testing.T, a *Authenticator, scheme string) (url string) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		token, _ := base64.StdEncoding.DecodeString(strings.TrimPrefix(r.Header.Get("Authorization"), scheme+" "))
		m, _ := Parse(token)
		if m.Kind == Authenticate {
			client, err := a.Verify(r.Context(), r.RemoteAddr, m)
			fmt.Fprintf(w, `%s\%s %v`, client.Domain, client.User, err)
			return
		}
		reply, _ := a.Challenge(r.Context(), r.RemoteAddr, m) // none for the first, bare request
		w.Header().Set("WWW-Authenticate", scheme+" "+base64.StdEncoding.EncodeToString(reply))
		w.WriteHeader(http.StatusUnauthorized)
	}))
	t.Cleanup(server.Close)
	return strings.Replace(server.URL, "127.0.0.1", "localhost", 1)
}

func TestWithSamba(t *testing.T) {
	testbed.Need(t, "ntlm_auth")
	testbed.InSamba(t, func(t *testing.T, dc *testbed.Samba) {
		a := open(t, "")
		alice := clientOf(t, testbed.GSSNTLM, "alice", "Passw0rd-alice")
		dc.Modify(t, "dn: "+dc.BaseDN+"\nchangetype: modify\nreplace: lockoutThreshold\nlockoutThreshold: 99\n")

		for title, mechanism := range map[string]string{"bare": testbed.GSSNTLM, "in SPNEGO": testbed.GSSNegotiate} {
			t.Run(title, func(t *testing.T) {
				user := "zoë " + title
				dc.AddUser(t, user)
				gss := clientOf(t, mechanism, user, "Passw0rd-"+user)
				for range 2 { // the second time on a used process
					m := respond(t, a, "conn", gss)
					client, err := a.Verify(t.Context(), "conn", m)
					expect(t, err, nil, "")
					if m.Domain != "AD" || m.User != user || client.Domain != "AD" || !strings.EqualFold(client.User, user) {
						t.Errorf("claimed %q %q, and got %+v", m.Domain, m.User, client)
					}
					if mechanism == testbed.GSSNegotiate {
						expect(t, gss.Finish(t, client.Reply), nil, "")
						if mic := []byte{0xa3, 0x12, 0x04, 0x10}; !bytes.Contains(m.token, mic) || !bytes.Contains(client.Reply, mic) {
							t.Error("the two sides did not exchange a mechListMIC, as Windows does")
						}
					} else if client.Reply != nil {
						t.Errorf("bare NTLM got the reply %x", client.Reply)
					}
				}
				for user, password := range map[string]string{"alice": "wrong", "nobody": "x", "carol": "Passw0rd-carol"} {
					_, err := signIn(t, a, clientOf(t, mechanism, user, password))
					expect(t, err, verifiers.ErrRejected, "NT_STATUS")
				}
			})
		}
		t.Run("curl", func(t *testing.T) {
			curl := func(scheme, login string, env []string) string {
				cmd := exec.Command(testbed.Need(t, "curl"), "-qsS", "--noproxy", "*", "--"+strings.ToLower(scheme), "-u", login, serve(t, a, scheme))
				cmd.Env = env
				output, err := cmd.CombinedOutput()
				expect(t, err, nil, "")
				return string(output)
			}
			for _, login := range []string{`AD\alice`, `ad\ALICE`, "alice", "alice@ad.example.test", `ad.example.test\alice`} {
				if got := curl("NTLM", login+":Passw0rd-alice", os.Environ()); got != `AD\alice <nil>` {
					t.Errorf("%s: got %q", login, got)
				}
			}
			if got := curl("Negotiate", ":", testbed.NTLMEnv(t, "AD", "bob", "Passw0rd-bob")); got != `AD\bob <nil>` {
				t.Errorf("Negotiate: got %q", got)
			}
			if got := curl("NTLM", "alice@ad.example.test:wrong", os.Environ()); !strings.Contains(got, "rejected") {
				t.Errorf("a wrong password under a UPN: got %q", got)
			}
			dc.Set(t, "alice", "userPrincipalName", "alias@ad.example.test")
			if got := curl("NTLM", "alias@ad.example.test:Passw0rd-alice", os.Environ()); !strings.Contains(got, "another user than the claimed") {
				t.Errorf("an alias: got %q", got)
			}
		})
		t.Run("the SID is the client's, whatever winbind has cached", func(t *testing.T) {
			sidOf := func(mechanism string) (string, error) {
				client, err := signIn(t, a, clientOf(t, mechanism, "reused", "Passw0rd-reused"))
				expect(t, err, nil, "")
				return a.SID(t.Context(), client)
			}
			dc.AddUser(t, "reused")
			dc.AddGroup(t, "inner", "reused")
			dc.AddGroup(t, "outer", "inner")
			dc.AddMailingList(t, "list", "reused")
			want := []string{dc.Get(t, "Domain Users", "objectSid"), dc.Get(t, "inner", "objectSid"), dc.Get(t, "outer", "objectSid")}
			for _, mechanism := range []string{testbed.GSSNTLM, testbed.GSSNegotiate} {
				sid, err := sidOf(mechanism)
				if err != nil || sid != dc.Get(t, "reused", "objectSid") {
					t.Fatalf("got %s, %v", sid, err)
				}
				groups, err := a.Groups(t.Context(), sid)
				if err != nil || !slices.Equal(slices.Sorted(slices.Values(groups)), slices.Sorted(slices.Values(want))) {
					t.Errorf("got %q, %v; want %q", groups, err, want)
				}
			}
			dc.Delete(t, "reused")
			dc.AddUser(t, "reused")
			_, err := sidOf(testbed.GSSNTLM)
			expect(t, err, verifiers.ErrRejected, "net cache flush")
			expect(t, dc.Command("net", "cache", "flush").Run(), nil, "")
			if sid, err := sidOf(testbed.GSSNTLM); sid != dc.Get(t, "reused", "objectSid") {
				t.Errorf("got %s, %v", sid, err)
			}
		})
		t.Run("NTLM as second choice, with the list of mechanisms signed", func(t *testing.T) {
			list := der(0x30, der(0x06, []byte(negoex)), der(0x06, []byte(spnego.NTLM)))
			for _, signed := range [][]byte{list, []byte("another list")} {
				ask(t, a, "conn", offer([]byte("NEGOEXTS"), negoex, spnego.NTLM))
				challenge, _ := spnego.ParseResponse(ask(t, a, "conn", der(0xa1, der(0x30, der(0xa2, der(0x04, alice.Begin(t)))))))
				last := der(0xa1, der(0x30, der(0xa2, der(0x04, alice.Answer(t, challenge))), der(0xa3, der(0x04, alice.Sign(t, signed)))))
				client, err := a.Verify(t.Context(), "conn", parse(t, last))
				if (err == nil) != bytes.Equal(signed, list) || (err == nil && client.User != "alice") {
					t.Errorf("signing %q: got %+v, %v", signed, client, err)
				}
			}
		})
		t.Run("an identity stays with its one request", func(t *testing.T) {
			m := respond(t, a, "hers", alice)
			_, err := a.Verify(t.Context(), "unknown", m)
			expect(t, err, ErrNoHandshake, "")
			ask(t, a, "his", negotiateMessage(flagUnicode))
			_, err = a.Verify(t.Context(), "his", m)
			expect(t, err, verifiers.ErrRejected, "NT_STATUS")

			_, err = a.Verify(t.Context(), "hers", m)
			expect(t, err, nil, "")
			_, err = a.Verify(t.Context(), "hers", m)
			expect(t, err, ErrNoHandshake, "")
			ask(t, a, "hers", alice.Begin(t)) // on the process that has just authenticated her
			_, err = a.Verify(t.Context(), "hers", m)
			expect(t, err, verifiers.ErrRejected, "NT_STATUS")
		})
		// guess sends a wrong password under a name, after negotiating with flags.
		guess := func(t *testing.T, negotiated, flags uint32, domain, user []byte) error {
			c := readChallenge(ask(t, a, "conn", negotiateMessage(negotiated)))
			_, err := a.Verify(t.Context(), "conn", parse(t, authenticateMessage(flags, domain, user, c.wrongResponse())))
			return err
		}
		t.Run("what is refused without trying a password", func(t *testing.T) {
			bob := encodeUTF16("bob")
			expect(t, guess(t, flagUnicode, flagUnicode, nil, nil), verifiers.ErrRejected, "anonymous")
			expect(t, guess(t, flagUnicode, flagUnicode, nil, encodeUTF16("bob\x00x")), verifiers.ErrRejected, "malformed")
			// We would read two Chinese characters, and Samba "bob".
			expect(t, guess(t, 0, flagUnicode, nil, []byte("bob\x00")), verifiers.ErrRejected, "character set")

			ask(t, a, "conn", negotiateMessage(flagUnicode))
			_, err := a.Verify(t.Context(), "conn", parse(t, authenticateMessage(flagUnicode, nil, bob, make([]byte, v1ResponseSize))))
			expect(t, err, verifiers.ErrRejected, "NTLMv1")
			ask(t, a, "conn", negotiateMessage(flagUnicode))
			_, err = a.Verify(t.Context(), "conn", parse(t, spnego.Completed(spnego.NTLM, claim("AD", "bob"))))
			expect(t, err, ErrNoHandshake, "")

			expect(t, guess(t, flagUnicode, flagUnicode, nil, bob), verifiers.ErrRejected, "LOGON_FAILURE")
			if count := dc.Get(t, "bob", "badPwdCount"); count != "1" {
				t.Errorf("the domain saw %s wrong passwords, and should have seen only the last", count)
			}
		})
		t.Run("garbage is the client's fault", func(t *testing.T) {
			for _, token := range [][]byte{negotiateMessage(0)[:12], offer(negotiateMessage(0)[:12], spnego.NTLM)} {
				_, err := a.Challenge(t.Context(), "conn", parse(t, token))
				expect(t, err, verifiers.ErrRejected, "")
			}
			odd := rapid.StringOfN(rapid.RuneFrom([]rune(`x@\/.*$( "é`)), 0, 4, -1)
			rapid.Check(t, func(r *rapid.T) {
				domain := rapid.OneOf(rapid.SampledFrom([]string{"", "AD", "BUILTIN", "DC1"}), odd).Draw(r, "domain")
				if err := guess(t, flagUnicode, flagUnicode, encodeUTF16(domain), encodeUTF16(odd.Draw(r, "user"))); !errors.Is(err, verifiers.ErrRejected) {
					r.Fatalf("got %v", err)
				}
			})
		})
		t.Run("a guest is refused, though the domain takes its password", func(t *testing.T) {
			dc.Tool(t, "user", "setpassword", "Guest", "--newpassword=Passw0rd-guest")
			dc.Set(t, "Guest", "userAccountControl", "512")
			_, err := signIn(t, a, clientOf(t, testbed.GSSNTLM, "Guest", "Passw0rd-guest"))
			expect(t, err, verifiers.ErrRejected, "guest account")
		})
		t.Run("a flood of abandoned handshakes", func(t *testing.T) {
			a := open(t, "")
			a.pool.size, a.pool.grace, a.pool.idleTimeout = 4, 10*time.Millisecond, time.Hour
			var flood sync.WaitGroup
			m := parse(t, negotiateMessage(flagUnicode))
			for i := range 50 {
				flood.Go(func() {
					if _, err := a.Challenge(t.Context(), fmt.Sprint(i), m); err != nil {
						t.Error(err)
					}
				})
			}
			flood.Wait()
			_, err := signIn(t, a, alice)
			expect(t, err, nil, "")
		})
		t.Run("winbind goes and comes back", func(t *testing.T) {
			status := func() verifiers.Finding { return a.Check(t.Context())[1] }
			if f := status(); f.Status != verifiers.Fine || !strings.Contains(f.Detail, "AD") {
				t.Errorf("got %+v", f)
			}
			dc.Stop(t)
			for _, gss := range []*testbed.GSSClient{alice, clientOf(t, testbed.GSSNegotiate, "alice", "Passw0rd-alice")} {
				_, err := signIn(t, a, gss)
				expect(t, err, verifiers.ErrUnavailable, "winbind")
			}
			if f := status(); f.Status != verifiers.Fault || f.Remedy == "" {
				t.Errorf("got %+v", f)
			}
			dc.Configure(t, "winbind separator = +", "winbind use default domain = yes")
			dc.Start(t)
			if client, err := signIn(t, a, alice); err != nil || client.Domain != "AD" || client.User != "alice" {
				t.Errorf("got %+v, %v", client, err)
			} else if sid, err := a.SID(t.Context(), client); sid != dc.Get(t, "alice", "objectSid") {
				t.Errorf("got %s, %v", sid, err)
			}
		})
	})
}
