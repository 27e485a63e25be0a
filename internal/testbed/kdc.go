package testbed

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// KDC is an MIT Kerberos realm. It has the users alice and bob, with the
// password "<name>-pw", and the service HTTP/localhost, so clients must call
// the gateway "localhost".
type KDC struct {
	Realm  string
	Keytab string // the file with the keys of HTTP/localhost

	dir string
}

// StartKDC starts the realm EXAMPLE.TEST.
func StartKDC(t testing.TB) *KDC {
	t.Helper()
	return StartRealm(t, "EXAMPLE.TEST", "aes256-cts-hmac-sha1-96")
}

// StartRealm starts a realm that uses one encryption type.
func StartRealm(t testing.TB, realm, encryption string) *KDC {
	t.Helper()
	dir := t.TempDir()
	address := Address(Port(t))
	k := &KDC{Realm: realm, Keytab: filepath.Join(dir, "http.keytab"), dir: dir}
	mustWrite(t, k.conf(), krb5Conf(realm, address, "allow_rc4 = true\n permitted_enctypes = "+encryption))
	mustWrite(t, filepath.Join(dir, "kdc.conf"), fmt.Sprintf(`[kdcdefaults]
 kdc_listen = %[1]s
 kdc_tcp_listen = %[1]s
[realms]
 %[2]s = {
  database_name = %[3]s/principal
  key_stash_file = %[3]s/stash
  master_key_type = %[4]s
  supported_enctypes = %[4]s:normal
 }
[logging]
 default = STDERR
`, address, realm, dir, encryption))
	mustRun(t, k.command(t, "kdb5_util", "create", "-s", "-r", realm, "-P", "master-pw"), "")
	k.AddUser(t, "alice")
	k.AddUser(t, "bob")
	k.Admin(t, "addprinc", "-randkey", "HTTP/localhost")
	k.Rekey(t)
	awaitServer(t, "krb5kdc", Start(t, k.command(t, "krb5kdc", "-n")), func() bool { return Listening(address) })
	return k
}

func (k *KDC) conf() string { return filepath.Join(k.dir, "krb5.conf") }

func (k *KDC) command(t testing.TB, program string, args ...string) *exec.Cmd {
	t.Helper()
	cmd := exec.Command(Need(t, program), args...)
	cmd.Env = append(os.Environ(), "KRB5_CONFIG="+k.conf(), "KRB5_KDC_PROFILE="+filepath.Join(k.dir, "kdc.conf"))
	return cmd
}

// Admin runs one command of kadmin.
func (k *KDC) Admin(t testing.TB, args ...string) string {
	t.Helper()
	return mustRun(t, k.command(t, "kadmin.local", append([]string{"-p", "admin"}, args...)...), "")
}

// AddUser adds a user like alice.
func (k *KDC) AddUser(t testing.TB, name string) {
	t.Helper()
	k.Admin(t, "addprinc", "+requires_preauth", "-pw", name+"-pw", name)
}

// Rekey gives the service a new key, and replaces Keytab with a file that has
// only that key. Clients that hold a ticket for the old key need a new Kinit.
func (k *KDC) Rekey(t testing.TB) {
	t.Helper()
	k.Admin(t, "ktadd", "-k", k.Keytab+".new", "HTTP/localhost")
	if err := os.Rename(k.Keytab+".new", k.Keytab); err != nil {
		t.Fatal(err)
	}
}

// Kinit signs a user in, and returns the whole environment for a client that is to act as them.
func (k *KDC) Kinit(t testing.TB, name string) []string {
	t.Helper()
	return kinit(t, exec.Command(Need(t, "kinit"), name), k.conf(), name+"-pw")
}
