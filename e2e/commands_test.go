package e2e

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

type account struct {
	Name, Type, Email, Login string
	Roles                    []string
	Disabled                 bool
	Source                   string
	ClientID                 string `json:"client_id"`
	ClientSecret             string `json:"client_secret"`
}

type listedToken struct {
	ID, Account, Method string
	ClientIP            string `json:"client_ip"`
}

func (g *gateway) addApplication(name string) (secret string) {
	g.t.Helper()
	return decode[account](g.t, g.cli("account", "add", name, "--application", "--json")).ClientSecret
}

func TestStoredTechnician(t *testing.T) {
	t.Parallel()
	g := start(t, config{app: alice})
	contains(t, g.exec("7 chars\n", "gatehouse", "account", "add", "ann", "--password-stdin").stderr, "at least 8")
	contains(t, g.cliFails("account", "add", "ann"), "--password-stdin")
	lacks(t, g.cliFails("account", "add", "ann", "my-password"), "my-password")
	equal(t, strings.Join(strings.Fields(g.cliWith("\ufefffirst password\r\n", "account", "add", `Ann/..\x?`, "--password-stdin", "--email", "ann@example.com", "--role", "b", "--role", "a", "--json")), ""),
		`{"name":"Ann/..\\x?","type":"technician","email":"ann@example.com","login":"","roles":["a","b"],"disabled":false,"source":"store"}`)
	const name = `ann/..\x?`
	token := g.signIn("ann@example.com", "first password").token()
	contains(t, readFile(t, g.storeFile()), "$argon2id$")

	g.cli("account", "set", name, "--role", "c", "--email", "")
	equal(t, g.get("/x", token).seen().identity(), map[string]string{"User": `Ann/..\x?`, "Type": "technician", "Method": "password", "Roles": "c"})
	g.cliWith("second password", "account", "passwd", name, "--password-stdin")
	g.dead(token)
	g.signIn(name, "first password").is(400)

	token = g.signIn(name, "second password").token()
	g.cli("account", "disable", name)
	g.signIn(name, "second password").is(400)
	contains(t, g.cli("account", "show", name), "status     disabled")
	g.cli("account", "enable", name)
	g.dead(token)

	token = g.signIn(name, "second password").token()
	g.cli("account", "remove", name)
	contains(t, g.cliFails("account", "show", name), "no account named")
	g.cliWith("second password", "account", "add", name, "--password-stdin")
	g.dead(token)

	for _, args := range [][]string{{"disable", "alice"}, {"remove", "ALICE"}, {"set", "alice", "--role", "x"}, {"add", "alice", "--application"}, {"add", "x", "--email", "Alice@Example.com"}, {"set", name, "--email", "alice@example.com"}} {
		contains(t, g.cliFails(append([]string{"account"}, args...)...), "defined in the Caddyfile")
	}
	contains(t, g.cliFails("account", "add", name, "--application"), "defined in the store")
	lacks(t, g.cliFails("account", "add", "\x1b[2J", "--application")+g.cliFails("account", "show", "\x1b[2J\u202e"), "\x1b", "\u202e")
}

func TestStoredApplication(t *testing.T) {
	t.Parallel()
	g := start(t, config{})
	first := g.addApplication("job")
	old := g.signInClient("job", first).token()
	lacks(t, g.cli("account", "show", "job", "--json")+readFile(t, g.storeFile()), first)

	second := decode[account](t, g.cli("account", "rotate", "job", "--grace", "1h", "--json")).ClientSecret
	g.works(old, g.signInClient("job", second).token())
	// A client that caches by the clock is told that the grace ends first.
	contains(t, g.signInClient("job", first).body, `"expires_in":35`)

	for _, listed := range decode[[]struct{ Issued, Expires time.Time }](t, g.cli("token", "list", "--json"))[:1] {
		equal(t, listed.Expires.Sub(listed.Issued).Round(time.Hour), time.Hour)
	}

	third := decode[account](t, g.cli("account", "rotate", "job", "--json")).ClientSecret
	g.dead(old)
	g.signInClient("job", first).is(400)
	g.signInClient("job", second).is(400)

	token := g.signInClient("job", third).token()
	g.cli("account", "rotate", "job", "--grace", "1s")
	testbed.Eventually(t, "the grace has ended", func() bool { return g.get("/x", token).status == http.StatusUnauthorized })
	g.signInClient("job", third).is(400)
}

func TestListingAndRevokingTokens(t *testing.T) {
	t.Parallel()
	g := start(t, config{app: alice + bob + app})
	equal(t, strings.TrimSpace(g.cli("token", "list", "--json")), "[]")
	first, second, bobs := g.aliceToken(), g.aliceToken(), g.bobToken()
	inParallel(25, func(int) int { return len(g.appToken()) })
	lacks(t, g.cli("token", "list"), "gh1_")

	listed, pages := 0, 0
	for cursor := ""; cursor != "" || pages == 0; pages++ {
		page := decode[struct {
			Tokens []listedToken
			Next   string
		}](t, g.adminCall("GET", "/gatehouse/tokens?limit=10&cursor="+cursor, "").is(200).body)
		listed, cursor = listed+len(page.Tokens), page.Next
	}
	equal(t, [2]int{listed, pages}, [2]int{28, 3})

	own := decode[[]listedToken](t, g.cli("token", "list", "--account", "ALICE", "--json"))
	equal(t, own[0], listedToken{digest(first)[7:31], "Alice", "password", "127.0.0.1"})
	g.cli("token", "revoke", own[0].ID)
	g.dead(first)
	g.works(second)
	contains(t, g.cliFails("token", "revoke", own[0].ID), "no token")
	g.cliFails("token", "revoke")
	g.cliFails("token", "revoke", "--account", "")
	g.cliFails("token", "revoke", "--account", "bob", "--all")
	g.adminCall("DELETE", "/gatehouse/tokens", "").is(400)
	contains(t, g.adminCall("DELETE", "/gatehouse/tokens?all=true&account=bob", "").is(400).body, "no parameter")
	contains(t, g.adminCall("PUT", "/gatehouse/tokens", "").is(404).body, `{"error":`)
	g.adminCall("DELETE", "/gatehouse/tokens?all=true", "", "Origin", "http://page.example").is(403)

	g.cli("token", "revoke", "--account", "alice")
	g.dead(second)
	g.works(bobs)
	g.cli("token", "revoke", "--all")
	g.dead(bobs)
	equal(t, strings.TrimSpace(g.cli("token", "list", "--json")), "[]")
	g.works(g.bobToken())
}

func utf16File(text string) string {
	data := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(text)) {
		data = append(data, byte(unit), byte(unit>>8))
	}
	return string(data)
}

func TestImport(t *testing.T) {
	t.Parallel()
	g := start(t, config{app: alice})
	file := writeFile(t, g.path("people.csv"), utf16File("#TYPE Person\r\nRoles\tName\tEMAIL\tPassword Hash\tDept\r\n"+
		"a, b\tZoë\tzoe@example.com\t"+hash("zoë's password")+"\tIT\r\n\t\t\t\t\r\n\tyan\t\t\t\r\n"))
	contains(t, g.cli("account", "import", file, "--dry-run"), "2 added")
	lacks(t, g.cli("account", "list"), "yan")
	contains(t, g.exec("", "gatehouse", "account", "import", file).stderr, "not read: Dept")
	token := g.signIn("zoë", "zoë's password").token()
	contains(t, g.cli("account", "import", file), "0 added, 0 changed, 2 unchanged")
	contains(t, g.cliWith("name;roles\nZOË;c\n", "account", "import", "-"), "1 changed")
	equal(t, g.get("/x", token).seen().identity(), map[string]string{"User": "Zo%C3%AB", "Type": "technician", "Method": "password", "Email": "zoe@example.com", "Roles": "c"})

	before := g.cli("account", "list")
	bad := writeFile(t, g.path("bad.csv"), "name,email,disabled\nfine,f@example.com,no\nalice,,\nb,nonsense,\nc,,perhaps\nd,F@example.com,\nfine,,\ne,zoe@example.com,\n")
	contains(t, g.cliFails("account", "import", bad), "row 3, column name", "Caddyfile", "row 4, column email", "row 5, column disabled",
		"row 6, column email: the same email is in row 2", "row 7, column name", "row 8, column email", "nothing was imported")
	equal(t, g.cli("account", "list"), before)

	var many strings.Builder
	many.WriteString("name,email\n")
	for i := range 10_000 {
		fmt.Fprintf(&many, "user%d,user%d@example.com\n", i, i)
	}
	contains(t, g.cliWith(many.String(), "account", "import", "-"), "10000 added")
}

func TestBackupAndRestore(t *testing.T) {
	t.Parallel()
	g := start(t, config{app: alice})
	secret := g.addApplication("job")
	declared := g.aliceToken()
	stored := g.signInClient("job", secret).token()
	revokedBefore := g.aliceToken()
	g.signOut(revokedBefore).is(200)
	file := g.path("backup.jsonl")
	contains(t, g.cli("backup", file), "1 account and 2 tokens")
	info, err := os.Stat(file)
	must(t, err)
	equal(t, info.Mode().Perm(), 0o600)
	whole := readFile(t, file)
	lacks(t, whole, secret, stored[4:])
	contains(t, g.cliFails("backup", g.storeFile()), "not a backup")

	g.signOut(stored).is(200)
	since := g.signInClient("job", secret).token()
	g.addApplication("later")
	for want, content := range map[string]string{
		"cut off":         whole[:strings.LastIndex(whole, `{"end"`)],
		"newer Gatehouse": strings.Replace(whole, `"gatehouse_backup":2`, `"gatehouse_backup":3`, 1),
		"checksum":        strings.Replace(whole, `"job"`, `"jab"`, 1),
	} {
		contains(t, g.cliFails("restore", writeFile(t, g.path("bad"), content), "--tokens"), want)
	}
	g.cli("account", "show", "later")
	contains(t, g.cli("restore", file), "Removed: later")
	g.dead(stored)
	g.works(since, declared)

	fresh := start(t, config{app: alice})
	fresh.cli("restore", file)
	fresh.dead(declared, stored)
	local := fresh.signInClient("job", secret).token()
	contains(t, fresh.cli("restore", file, "--tokens"), "2 restored")
	fresh.works(declared, stored, local)
	fresh.dead(revokedBefore)
	fresh.cli("token", "revoke", "--account", "alice")
	fresh.dead(declared)
}

func TestFindingTheServer(t *testing.T) {
	t.Parallel()
	g := newGateway(t, config{})
	contains(t, g.cliFails("account", "list"), "no server is running at "+testbed.Address(g.admin))
	contains(t, g.cliFails("account", "lst"), `no command "lst"`)
	contains(t, g.cli("version"), "Gatehouse ", "Caddy v2.11.9")

	dir, err := os.MkdirTemp("", "gh") // a socket's path must be short
	must(t, err)
	defer os.RemoveAll(dir)
	socket := "unix/" + dir + "/admin.sock"
	writeFile(t, g.path("Caddyfile"), strings.Replace(readFile(t, g.path("Caddyfile")), testbed.Address(g.admin), socket, 1))
	g.run()
	g.cli("account", "add", "job", "--application", "--address", socket)
	contains(t, g.cli("account", "list", "--config", "Caddyfile"), "job")
	equal(t, g.cli("check", "--address", socket), "ok  store  reads and writes\n")
}
