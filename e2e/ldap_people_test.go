package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

func (g *gateway) userOf(token string) string {
	g.t.Helper()
	return g.get("/x", token).seen().identity()["User"]
}

func (g *gateway) awaitPin(account, claim string) {
	g.t.Helper()
	testbed.Eventually(g.t, account+" is pinned", func() bool {
		return strings.Contains(g.adminCall(http.MethodGet, "/gatehouse/accounts/"+account, "").is(200).body, claim)
	})
}

func (g *gateway) awaitDeath(token string) {
	g.t.Helper()
	testbed.Eventually(g.t, "the recheck has come round", func() bool { return g.get("/x", token).status == http.StatusUnauthorized })
}

func TestLDAPAccountsFollowPeople(t *testing.T) {
	t.Parallel()
	directory := testbed.StartSlapd(t)
	directory.AddUser(t, "carl")
	directory.SetMembers(t, "devs", directory.UserDN("bob"), directory.UserDN("bobby"), directory.UserDN("carl"), directory.UserDN("carlos"))
	g := start(t, config{app: domainAlice + slapdDomain(directory, "enroll devs", "pin off")})
	wrong := g.signIn("nobody", "x").is(400).body
	contains(t, g.cli("check"), "pin is off")

	// Accounts without a pin, as a first release left them, get one at the next recheck.
	token := g.signIn("ali", "alice-pw").token()
	g.signIn(`CORP\carl`, "carl-pw").token()
	g.cli("account", "disable", "carl@corp.example")
	lacks(t, g.cli("account", "show", "ali"), "entryUUID")
	g.reloadApp(domainAlice + slapdDomain(directory, "enroll devs", "recheck 1s", "role late helpdesk"))
	directory.AddGroup(t, "late", directory.UserDN("alicia"))
	g.awaitPin("ali", "entryUUID")
	g.awaitPin("carl@corp.example", "entryUUID")
	contains(t, g.cli("check"), "pinned to their users' entryUUID", directory.GroupDN("devs"))
	directory.Rename(t, "carl", "carlos")
	g.signIn(`CORP\carlos`, "carl-pw").is(400)

	// A renamed user keeps the account, and the newcomer's password is tried on nobody.
	directory.Rename(t, "alice", "alicia")
	directory.AddUser(t, "alice")
	binds := directory.Binds(t, directory.UserDN("alice"))
	for _, name := range []string{`CORP\alice`, "alice@corp.example"} {
		equal(t, g.signIn(name, "alice-pw").is(400).body, wrong)
	}
	g.awaitLog("account unpin")
	equal(t, directory.Binds(t, directory.UserDN("alice"))+directory.Binds(t, directory.UserDN("alicia")), binds)
	testbed.Eventually(t, "the recheck has found her", func() bool { return g.roles(token) == "helpdesk,own" })
	for _, name := range []string{`CORP\alicia`, "alicia@corp.example", "ali", "ali@example.com"} {
		equal(t, g.userOf(g.signIn(name, "alice-pw").token()), "ali")
	}
	g.works(token)
	directory.Disable(t, "alicia")
	g.awaitDeath(token)
	g.signIn("ali", "alice-pw").is(400)
	g.cli("account", "unpin", "ali")
	equal(t, g.userOf(g.signIn(`CORP\alice`, "alice-pw").token()), "ali")

	// An enrolled account is not left behind by a new name, nor handed to a namesake.
	token = g.signIn(`CORP\bob`, "bob-pw").token()
	directory.Rename(t, "bob", "bobby")
	equal(t, g.userOf(g.signIn(`CORP\bobby`, "bob-pw").token()), "bob@corp.example")
	directory.Delete(t, directory.UserDN("bobby"))
	directory.AddUser(t, "bob")
	g.signIn(`CORP\bob`, "bob-pw").is(400)
	g.awaitDeath(token)
	g.reloadApp(slapdDomain(directory, "pin off"))
	equal(t, g.userOf(g.signIn(`CORP\bob`, "bob-pw").token()), "bob@corp.example")
}

func TestKerberosIsPinnedThroughTheDirectory(t *testing.T) {
	t.Parallel()
	directory, kdc := testbed.StartSlapd(t), testbed.StartKDC(t)
	domain := strings.Replace(slapdDomain(directory, "keytab "+kdc.Keytab, "recheck 1h"), "corp.example", kdc.Realm, 1)
	g := start(t, config{directive: "accept windows", app: domainAlice + domain})
	alices := kdc.Kinit(t, "alice")
	g.curlNegotiate(alices).is(200)
	directory.Delete(t, directory.UserDN("alice"))
	directory.AddUser(t, "alice")
	g.curlNegotiate(alices).is(403)
	g.cli("account", "unpin", "ali")
	g.curlNegotiate(alices).is(200)
	directory.Stop()
	g.curlNegotiate(alices).is(200) // the last answer stands
}

func TestUPNs(t *testing.T) {
	t.Parallel()
	directory := testbed.StartSlapd(t)
	directory.AddUser(t, "adoe", "userPrincipalName: ann.doe@mail.example")
	directory.AddUser(t, "rsmith", "userPrincipalName: bob@corp.example")
	directory.AddUser(t, "cwu", "userPrincipalName: chen.wu@corp.example")
	directory.AddUser(t, "dli", "userPrincipalName: di@mail.example")
	directory.AddUser(t, "eve", "userPrincipalName: eve@mail.example")
	technicians := domainAlice + block("technician ann", `login CORP\adoe`) + block("technician rob", `login CORP\rsmith`) + block("technician bob", "login bob@corp.example") +
		block("technician chen", "login chen.wu@corp.example") + block("technician di", "login di@mail.example") + block("technician evie", `login CORP\eve`) +
		block("technician local", "email local@mail.example", "password_hash "+hash("local")) + block("technician by-sso", "email ann.doe@mail.example")
	domain := slapdDomain(directory, "upn_suffix mail.example unused.example")
	g := start(t, config{global: behindProxy, app: technicians + domain + block("limits", "account_address_failures 3", "address_failures 5")})
	contains(t, g.cli("check"), "upn_suffix unused.example", "no user under base_dn")

	for _, test := range [][3]string{
		{"Ann.Doe@mail.example", "adoe-pw", "ann"}, {"adoe@corp.example", "adoe-pw", "ann"}, {"bob@corp.example", "rsmith-pw", "rob"},
		{`CORP\cwu`, "cwu-pw", "chen"}, {"chen.wu@corp.example", "cwu-pw", "chen"}, {"di", "dli-pw", "di"}, {`CORP\dli`, "dli-pw", "di"}, {"local@mail.example", "local", "local"},
	} {
		equal(t, g.userOf(g.signIn(test[0], test[1]).token()), test[2])
	}
	wrong := g.signIn("nobody", "x").is(400).body
	for _, pair := range [][2]string{{"bob@corp.example", "bob-pw"}, {"adoe@mail.example", "adoe-pw"}, {"alice@mail.example", "alice-pw"}} {
		equal(t, g.signIn(pair[0], pair[1]).is(400).body, wrong)
	}
	equal(t, directory.Binds(t, directory.UserDN("bob"))+directory.Binds(t, directory.UserDN("alice")), 0)
	equal(t, g.userOf(g.signIn(`CORP\bob`, "bob-pw").token()), "bob")

	// Each run of wrong passwords comes from an address of its own.
	runs := 0
	guess := func(names ...string) (statuses []int) {
		runs++
		for _, name := range names {
			statuses = append(statuses, g.signIn(name, "wrong", "X-Forwarded-For", fmt.Sprint("192.0.2.", runs)).status)
		}
		return statuses
	}
	blocked := []int{400, 400, 400, 429}
	equal(t, guess("ann.doe@mail.example", `CORP\adoe`, "ann", "ann.doe@mail.example"), blocked)
	equal(t, guess("ann.doe@mail.example", "ann.doe@mail.example", "ann.doe@mail.example", "ann"), blocked)
	for _, name := range []string{"eve", "ann.doe", "local", "nobody"} { // which of them exist does not show
		upn := name + "@mail.example"
		equal(t, guess(upn, upn, upn, `CORP\`+name), blocked)
		equal(t, guess(`CORP\`+name, `CORP\`+name, name+"@corp.example", upn), blocked)
		equal(t, guess(upn, upn, upn, "x", "y", "z"), []int{400, 400, 400, 400, 400, 429})
	}
	for _, name := range []string{"eve", "elf"} {
		wide := `CORP\ｅ` + name[1:]
		equal(t, guess(wide, wide, wide, `CORP\`+name), blocked)
	}
}
