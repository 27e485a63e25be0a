package e2e

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

func negotiate(token []byte) string { return "Negotiate " + base64.StdEncoding.EncodeToString(token) }

func (r reply) negotiation() []byte {
	r.t.Helper()
	token, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(r.header.Get("WWW-Authenticate"), "Negotiate "))
	must(r.t, err)
	return token
}

func (g *gateway) curlNegotiate(env []string) reply {
	g.t.Helper()
	return g.curl(env, "--negotiate", "-u", ":", g.url+"/x")
}

func (g *gateway) curlNTLM(credentials string) reply {
	g.t.Helper()
	return g.curl(nil, "--ntlm", "-u", credentials, g.url+"/x")
}

func TestKerberos(t *testing.T) {
	t.Parallel()
	kdc := testbed.StartKDC(t)
	foreign := testbed.StartRealm(t, "FOREIGN.TEST", "aes256-cts-hmac-sha1-96")
	c := config{directive: "accept token windows", app: app + block("technician ali", "login alice@example.test") + block("domain EX", "realm example.test", "keytab "+kdc.Keytab)}
	g := start(t, c)
	g.awaitLog("max_header_size")
	equal(t, g.get("/x", "").is(401).header.Values("WWW-Authenticate"), []string{"Negotiate", `Bearer realm="gatehouse"`})
	alices := kdc.Kinit(t, "alice")
	equal(t, g.curlNegotiate(alices).seen().identity(), map[string]string{"User": "ali", "Type": "technician", "Method": "kerberos"})
	contains(t, g.curlNegotiate(kdc.Kinit(t, "bob")).is(403).body, `"errorCode":403`)
	g.curlNegotiate(foreign.Kinit(t, "alice")).is(401)
	contains(t, g.curlNTLM(`EX\alice:alice-pw`).body+g.get("/x", "", "Authorization", "NTLM TlRMTVNTUAABAAAABoIIAAAAAAAAAAAAAAAAAAAAAAA=").is(401).body, "NTLM is turned off")
	for _, garbage := range []string{"Negotiate", "Negotiate !!", "Negotiate YAA=", negotiate([]byte("\x60\x0e\x06\x06\x2b\x06\x01\x05\x05\x02\xa0\x04\x30\x02\xa0\x00"))} {
		g.get("/x", "", "Authorization", garbage).is(401)
	}
	contains(t, g.cli("check"), "HTTP/localhost", "aes256", "MIT realm has nothing to pin", "key are not verified")

	client := testbed.StartGSSClient(t, alices, testbed.GSSNegotiate)
	ticket := negotiate(client.Begin(t))
	must(t, client.Finish(t, g.get("/x", "", "Authorization", ticket).is(200).negotiation()))
	g.get("/x", "").is(401) // on the same connection
	g.kill()
	g.run()
	g.get("/x", "", "Authorization", ticket).is(401)
	for range 10 {
		raced := negotiate(client.Begin(t))
		equal(t, inParallel(10, func(int) int { return g.get("/x", "", "Authorization", raced).status }), map[int]int{200: 1, 401: 9})
	}

	response, err := g.client.Do(g.request("GET", "/events", "", "Authorization", negotiate(client.Begin(t))))
	must(t, err)
	defer response.Body.Close()
	g.cli("token", "revoke", "--account", "ali")
	stream{t, response.Body}.breaks()

	token := g.appToken()
	kdc.Rekey(t)
	alices = kdc.Kinit(t, "alice")
	g.curlNegotiate(alices).is(401)
	c.directive = "accept windows"
	g.reload(c)
	g.curlNegotiate(alices).is(200)
	equal(t, g.get("/x", token).is(401).header.Values("WWW-Authenticate"), []string{"Negotiate"})
	contains(t, g.signInClient("my-app", appSecret).fails(400, "unsupported_grant_type"), "Windows")
	contains(t, g.exchange("x").fails(400, "unsupported_grant_type"), "Windows")
}

func TestActiveDirectory(t *testing.T) {
	testbed.InSamba(t, func(t *testing.T, dc *testbed.Samba) {
		technicians := block("technician ali", `login AD\alice`) + block("technician caro", `login AD\carol`) + block("limits", "account_address_failures 3")
		domain := func(lines ...string) string {
			return block("domain AD", append(lines, "realm "+strings.ToLower(dc.Realm), "keytab "+dc.Keytab, "ntlm")...)
		}
		dc.AddGroup(t, "newcomers")
		g := start(t, config{
			global: block("servers", "max_header_size 128KiB"), directive: "accept token windows",
			app: technicians + domain("ldap "+dc.URL, "ca "+dc.CAFile, "base_dn "+dc.BaseDN, fmt.Sprintf("bind %s %s", dc.BindUser, dc.BindPassword),
				`role AD\Staff helpdesk`, "enroll newcomers", "recheck 1s"),
		})
		lacks(t, g.process.Output(), "max_header_size")
		contains(t, g.cli("check"), dc.URL, "keytab", "winbind")
		is := func(r reply, user, method, roles string) {
			t.Helper()
			identity := r.seen().identity()
			equal(t, []string{identity["User"], identity["Method"], identity["Roles"]}, []string{user, method, roles})
		}

		alices := dc.Kinit(t, "alice")
		token := g.signIn("alice@ad.example.test", "Passw0rd-alice").token()
		is(g.get("/x", token), "ali", "ldap", "helpdesk")
		is(g.curlNegotiate(alices), "ali", "kerberos", "helpdesk")
		is(g.curlNTLM(`AD\alice:Passw0rd-alice`), "ali", "ntlm", "helpdesk")
		is(g.curlNTLM(`alice:Passw0rd-alice`), "ali", "ntlm", "helpdesk")
		is(g.curlNegotiate(testbed.NTLMEnv(t, "AD", "alice", "Passw0rd-alice")), "ali", "ntlm", "helpdesk")
		g.signIn("caro", "Passw0rd-carol").is(400)
		g.curlNTLM(`AD\carol:Passw0rd-carol`).is(401)
		g.curlNTLM(`AD\bob:Passw0rd-bob`).is(403)
		g.get("/x", "", "Authorization", negotiate(make([]byte, 64<<10))).is(401) // read, and not cut off by a 431

		// The answer to a challenge is good on its own connection only, and for one request.
		client := testbed.StartGSSClient(t, testbed.NTLMEnv(t, "AD", "alice", "Passw0rd-alice"), testbed.GSSNegotiate)
		answer := negotiate(client.Answer(t, g.get("/x", "", "Authorization", negotiate(client.Begin(t))).is(401).negotiation()))
		g.rawPath("GET", "/x", "", "Authorization: "+answer).is(401)
		must(t, client.Finish(t, g.get("/x", "", "Authorization", answer).is(200).negotiation()))
		g.get("/x", "").is(401)
		g.get("/x", "", "Authorization", answer).is(401)

		dc.Set(t, "newcomers", "member", dc.DN("bob"))
		is(g.curlNegotiate(dc.Kinit(t, "bob")), "bob@ad.example.test", "kerberos", "")
		for range 3 {
			g.curlNTLM(`ad\BOB:wrong`).is(401)
		}
		g.curlNTLM(`AD\bob:Passw0rd-bob`).is(429)
		g.signIn(`AD\bob`, "Passw0rd-bob").is(429)

		// Her ticket is still good, so only the directory can say that she is disabled.
		dc.Tool(t, "user", "disable", "alice")
		testbed.Eventually(t, "the recheck has come round", func() bool { return g.get("/x", token).status == http.StatusUnauthorized })
		g.curlNegotiate(alices).is(403)
		dc.Tool(t, "user", "enable", "alice")

		g.reloadApp(technicians + domain("role "+dc.Get(t, "staff", "objectSid")+" from-pac"))
		is(g.curlNegotiate(alices), "ali", "kerberos", "from-pac")
		is(g.curlNTLM(`AD\alice:Passw0rd-alice`), "ali", "ntlm", "from-pac")

		dc.Stop(t)
		g.curlNTLM(`AD\alice:Passw0rd-alice`).is(503)
		contains(t, g.cliFails("check"), "winbind")
	})
}
