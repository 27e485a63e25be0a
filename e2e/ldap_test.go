package e2e

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

func slapdDomain(directory *testbed.Slapd, lines ...string) string {
	return block("domain CORP", append(lines, "realm corp.example", "ldap "+directory.URL, "ca "+directory.CAFile,
		"base_dn "+directory.BaseDN, fmt.Sprintf("bind %s %s", directory.BindUser, directory.BindPassword))...)
}

var domainAlice = block("technician ali", `login CORP\alice`, "email ali@example.com", "roles own", "password_hash "+hash("local password"))

func TestLDAPSignIn(t *testing.T) {
	t.Parallel()
	directory, other := testbed.StartSlapd(t), testbed.StartSlapd(t)
	second := block("domain OTHER", "ldap ldap://"+testbed.Address(testbed.Port(t))+" "+other.TLSURL, "ca "+other.CAFile, "base_dn "+other.BaseDN,
		fmt.Sprintf("bind %s %s", other.BindUser, other.BindPassword))
	g := start(t, config{global: "debug", app: domainAlice + block("technician bobby", "login bob@other") + slapdDomain(directory, "role staff helpdesk", "role nobody admin") + second})

	for _, name := range []string{`CORP\alice`, `corp\ALICE`, "alice@CORP.example", "ali", "ali@example.com"} {
		equal(t, g.get("/x", g.signIn(name, "alice-pw").token()).seen().identity(), map[string]string{
			"User": "ali", "Type": "technician", "Method": "ldap", "Email": "ali@example.com", "Roles": "helpdesk,own",
		})
	}
	g.works(g.signIn(`OTHER\bob`, "bob-pw").token())
	contains(t, g.cliFails("check"), "domain CORP", "fault", "domain OTHER")

	binds := directory.Binds(t, directory.UserDN("alice"))
	wrong := g.signIn("nobody", "x")
	for _, pair := range [][2]string{{"ali", "local password"}, {"ali", ""}, {`CORP\bob`, "bob-pw"}, {`OTHER\alice`, "alice-pw"}, {`CORP\al*`, "alice-pw"}, {`CORP\*)(uid=alice`, "alice-pw"}, {"alice", "alice-pw"}} {
		equal(t, g.signIn(pair[0], pair[1]).is(400).body, wrong.body)
	}
	equal(t, directory.Binds(t, directory.UserDN("alice")), binds+1)
	equal(t, directory.Binds(t, directory.UserDN("bob")), 0)
	contains(t, g.cliFails("account", "add", "twin", "--login", "Alice@corp.example"), "defined in the Caddyfile")
	lacks(t, g.process.Output(), "alice-pw", directory.BindPassword)

	g.reloadApp(domainAlice + slapdDomain(directory) + "password_login off")
	g.signIn("ali", "alice-pw").fails(400, "unsupported_grant_type")
}

func TestLDAPBruteForceIsThrottledByAccount(t *testing.T) {
	t.Parallel()
	directory := testbed.StartSlapd(t)
	g := start(t, config{app: domainAlice + slapdDomain(directory)})
	// The directory takes the last two for alice as well.
	spellings := []string{`CORP\alice`, "ALICE@corp.example", "ali", `CORP\ａlice`, `CORP\alｉce`}
	equal(t, inParallel(30, func(i int) int { return g.signIn(spellings[i%len(spellings)], "wrong").status }), map[int]int{400: 10, 429: 20})
	equal(t, directory.Binds(t, directory.UserDN("alice")), 10)
}

func TestLDAPRecheckAndOutage(t *testing.T) {
	t.Parallel()
	directory := testbed.StartSlapd(t)
	directory.SetMembers(t, "devs", directory.UserDN("alice"), directory.UserDN("bob"))
	g := start(t, config{app: domainAlice + block("limits", "account_address_failures 2") + slapdDomain(directory, "recheck 1s", "role staff helpdesk", "enroll devs")})
	alices := g.signIn("ali", "alice-pw").token()
	bobs := g.signIn(`corp\BOB`, "bob-pw").token()
	equal(t, decode[account](t, g.cli("account", "show", "bob@corp.example", "--json")).Login, `CORP\bob`)
	becomes := func(token string, status int) {
		testbed.Eventually(t, "the recheck has come round", func() bool { return g.get("/x", token).status == status })
	}

	directory.Freeze(t)
	g.signIn("ali", "alice-pw").fails(503, "temporarily_unavailable")
	directory.Thaw(t)
	directory.Stop()
	for range 3 {
		g.signIn("ali", "alice-pw").fails(503, "temporarily_unavailable")
	}
	g.awaitLog("rechecking the users of CORP")
	equal(t, g.roles(alices), "helpdesk,own")
	directory.Start(t)
	g.works(g.signIn("ali", "alice-pw").token())

	socket := g.openSocket(alices)
	directory.SetMembers(t, "devs", directory.UserDN("bob"))
	socket.ends()
	equal(t, g.roles(alices), "own")

	directory.Disable(t, "alice")
	becomes(alices, http.StatusUnauthorized)
	g.signIn("ali", "alice-pw").is(400)
	directory.Enable(t, "alice")
	g.works(g.signIn("ali", "alice-pw").token(), bobs)
	g.dead(alices)

	directory.Delete(t, directory.UserDN("bob"))
	becomes(bobs, http.StatusUnauthorized)
}
