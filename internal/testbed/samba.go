package testbed

import (
	"crypto/x509"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"
)

// Samba is an Active Directory domain controller with winbind. It has the users
// alice (in the group devs, which is in staff), bob and carol (disabled), with
// the password "Passw0rd-<name>" and the email "<name>@ad.example.test". The
// account websvc owns HTTP/localhost, so clients must call the gateway "localhost".
//
// Its addresses are in a network namespace: use [InSamba] or [Samba.Command].
type Samba struct {
	Domain string // AD
	Realm  string // AD.EXAMPLE.TEST
	Keytab string // the file with the keys of HTTP/localhost

	URL    string // ldap://, with StartTLS on offer
	TLSURL string // ldaps://
	CAFile string
	Roots  *x509.CertPool

	BaseDN                 string
	BindUser, BindPassword string // websvc, an ordinary user

	owner   testing.TB
	etc     string   // what Samba sees as /etc/samba
	enter   []string // runs a program in the namespaces; nil from inside
	process *Process
	stdin   io.Closer
}

const sambaDatabase = "/var/lib/samba/private/sam.ldb"

// StartSamba starts a domain controller of the test's own, which only programs
// run by [Samba.Command] can reach.
func StartSamba(t testing.TB) *Samba {
	t.Helper()
	dir, enter := sambaNamespace(t)
	return startSamba(t, dir, enter)
}

func startSamba(t testing.TB, dir string, enter []string) *Samba {
	t.Helper()
	etc := filepath.Join(dir, "etc", "samba")
	s := &Samba{
		Domain:       "AD",
		Realm:        "AD.EXAMPLE.TEST",
		Keytab:       filepath.Join(etc, "http.keytab"),
		URL:          "ldap://127.0.0.1",
		TLSURL:       "ldaps://127.0.0.1",
		BaseDN:       "DC=ad,DC=example,DC=test",
		BindUser:     `AD\websvc`,
		BindPassword: "Passw0rd-websvc",
		owner:        t,
		etc:          etc,
		enter:        enter,
	}
	s.CAFile, s.Roots = certifyLoopback(t, etc)
	mustWrite(t, s.conf(), krb5Conf(s.Realm, Address(88), ""))
	s.Start(t)
	return s
}

func (s *Samba) conf() string { return filepath.Join(s.etc, "krb5.conf") }

// Command prepares a program to run where it can reach the controller and winbind.
func (s *Samba) Command(program string, args ...string) *exec.Cmd {
	words := slices.Concat(s.enter, []string{program}, args)
	cmd := exec.Command(words[0], words[1:]...)
	cmd.Env = append(os.Environ(), "KRB5_CONFIG="+s.conf())
	return cmd
}

// Start starts the controller again after Stop, with its data.
func (s *Samba) Start(t testing.TB) {
	t.Helper()
	cmd := s.Command(Need(t, "samba"), "--interactive", "--no-process-group", "--model=single")
	// Samba and its children exit when this pipe closes, so even if the test is killed.
	stdin, err := cmd.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	s.process = Start(s.owner, cmd)
	s.stdin = stdin
	s.owner.Cleanup(func() { s.Stop(s.owner) })
	awaitServer(t, "samba", s.process, func() bool {
		time.Sleep(100 * time.Millisecond) // each look costs a process
		return s.Command("wbinfo", "--ping-dc").Run() == nil && s.listening(":88 ", ":389 ", ":636 ")
	})
}

// Stop ends the controller and winbind.
func (s *Samba) Stop(t testing.TB) {
	t.Helper()
	_ = s.stdin.Close() // it may be closed already
	Eventually(t, "samba has exited", func() bool {
		return s.process.Exited() && !s.listening(":445 ") && s.Command("wbinfo", "--ping").Run() != nil
	})
}

func (s *Samba) listening(ports ...string) bool {
	sockets, _ := s.Command("ss", "-Hltn").Output() // no list, no ports
	return !slices.ContainsFunc(ports, func(port string) bool { return !strings.Contains(string(sockets), port) })
}

// Configure adds settings to smb.conf. A running controller needs Stop and Start.
func (s *Samba) Configure(t testing.TB, settings ...string) {
	t.Helper()
	path := filepath.Join(s.etc, "smb.conf")
	conf, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	mustWrite(t, path, string(conf)+"\n[global]\n"+strings.Join(settings, "\n")+"\n")
}

// Tool runs samba-tool, as in Tool(t, "user", "disable", "alice").
func (s *Samba) Tool(t testing.TB, args ...string) string {
	t.Helper()
	return mustRun(t, s.Command("samba-tool", args...), "")
}

// Modify applies LDIF, in which every record has a changetype. It is much quicker than Tool.
func (s *Samba) Modify(t testing.TB, ldif string) {
	t.Helper()
	mustRun(t, s.Command("ldbmodify", "-H", sambaDatabase), ldif)
}

// DN returns the DN of a user or group.
func (s *Samba) DN(name string) string { return "CN=" + name + ",CN=Users," + s.BaseDN }

// Set replaces the values of one attribute of a user or group.
func (s *Samba) Set(t testing.TB, name, attribute string, values ...string) {
	t.Helper()
	ldif := "dn: " + s.DN(name) + "\nchangetype: modify\nreplace: " + attribute + "\n"
	for _, value := range values {
		ldif += attribute + ": " + value + "\n"
	}
	s.Modify(t, ldif)
}

// Get returns one attribute of a user or group, such as objectSid or badPwdCount.
func (s *Samba) Get(t testing.TB, name, attribute string) string {
	t.Helper()
	output := mustRun(t, s.Command("ldbsearch", "-H", sambaDatabase, "-s", "base", "-b", s.DN(name), attribute), "")
	match := regexp.MustCompile(`(?m)^` + attribute + `: (.*)$`).FindStringSubmatch(output)
	if match == nil {
		t.Fatalf("%s has no %s:\n%s", name, attribute, output)
	}
	return match[1]
}

// AddUser adds a user like bob.
func (s *Samba) AddUser(t testing.TB, name string) {
	t.Helper()
	var password []byte
	for _, unit := range utf16.Encode([]rune(`"Passw0rd-` + name + `"`)) {
		password = binary.LittleEndian.AppendUint16(password, unit)
	}
	s.Modify(t, fmt.Sprintf("dn: %s\nchangetype: add\nobjectClass: user\nsAMAccountName: %[2]s\n"+
		"mail: %[2]s@ad.example.test\nuserAccountControl: 512\nunicodePwd:: %s\n",
		s.DN(name), name, base64.StdEncoding.EncodeToString(password)))
}

// Delete removes a user or group.
func (s *Samba) Delete(t testing.TB, name string) {
	t.Helper()
	s.Modify(t, "dn: "+s.DN(name)+"\nchangetype: delete\n")
}

// Rename gives a user another name. Their password stays that of the old one.
func (s *Samba) Rename(t testing.TB, name, to string) {
	t.Helper()
	s.Set(t, name, "sAMAccountName", to)
	mustRun(t, s.Command("ldbrename", "-H", sambaDatabase, s.DN(name), s.DN(to)), "")
}

// ForceUPN sets a user's UPN even if its prefix is another user's name, which Windows
// allows and Samba's own checks do not.
func (s *Samba) ForceUPN(t testing.TB, name, upn string) {
	t.Helper()
	partition := sambaDatabase + ".d/" + strings.ToUpper(s.BaseDN) + ".ldb"
	mustRun(t, s.Command("ldbmodify", "-H", partition), "dn: "+s.DN(name)+"\nchangetype: modify\nreplace: userPrincipalName\nuserPrincipalName: "+upn+"\n")
}

// AddGroup adds a security group whose members are given by name.
func (s *Samba) AddGroup(t testing.TB, name string, members ...string) {
	t.Helper()
	s.addGroup(t, name, "-2147483646", members)
}

// AddMailingList adds a distribution group.
func (s *Samba) AddMailingList(t testing.TB, name string, members ...string) {
	t.Helper()
	s.addGroup(t, name, "2", members)
}

func (s *Samba) addGroup(t testing.TB, name, groupType string, members []string) {
	t.Helper()
	ldif := "dn: " + s.DN(name) + "\nchangetype: add\nobjectClass: group\ngroupType: " + groupType + "\nsAMAccountName: " + name + "\n"
	for _, member := range members {
		ldif += "member: " + s.DN(member) + "\n"
	}
	s.Modify(t, ldif)
}

// Kinit signs a user in, and returns the whole environment for a client that is to act as them.
func (s *Samba) Kinit(t testing.TB, name string) []string {
	t.Helper()
	return s.KinitWith(t, "Passw0rd-"+name, name)
}

// KinitWith is Kinit with any password, and kinit's own arguments.
func (s *Samba) KinitWith(t testing.TB, password string, args ...string) []string {
	t.Helper()
	return kinit(t, s.Command(Need(t, "kinit"), args...), s.conf(), password)
}
