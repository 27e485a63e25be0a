package ldap

import (
	"reflect"
	"strings"
	"testing"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/gatehouse/gatehouse/internal/testbed"
	"github.com/gatehouse/gatehouse/verifiers"
)

func TestActiveDirectory(t *testing.T) {
	testbed.InSamba(t, func(t *testing.T, dc *testbed.Samba) {
		config := Config{URLs: []string{dc.URL}, Roots: dc.Roots, BaseDN: dc.BaseDN, BindUser: dc.BindUser, BindPassword: dc.BindPassword}
		d := open(t, config)

		t.Run("sign-in", func(t *testing.T) {
			alice := find(t, d, "ALICE")
			if alice.Name != "alice" || alice.DN != dc.DN("alice") || alice.Disabled {
				t.Errorf("got %+v", alice)
			}
			expect(t, d.Verify(t.Context(), alice, "Passw0rd-alice"), nil)
			expect(t, d.Verify(t.Context(), alice, "wrong"), verifiers.ErrRejected)
			expect(t, d.Verify(t.Context(), alice, ""), verifiers.ErrRejected)
		})
		t.Run("only a user's sAMAccountName counts", func(t *testing.T) {
			dc.Set(t, "bob", "uid", "alice", "robert")
			find(t, d, "alice")
			for _, name := range []string{"robert", "devs", "nobody", "*"} {
				_, err := d.Find(t.Context(), name)
				expect(t, err, ErrNoSuchUser)
			}
		})
		t.Run("disabled and expired", func(t *testing.T) {
			dc.AddUser(t, "temp")
			for expires, want := range map[string]bool{"0": false, "9223372036854775807": false, "190000000000000000": false, "130000000000000000": true} {
				dc.Set(t, "temp", "accountExpires", expires)
				if got := find(t, d, "temp").Disabled; got != want {
					t.Errorf("accountExpires %s: Disabled is %v", expires, got)
				}
			}
			carol := find(t, d, "carol")
			if !carol.Disabled {
				t.Error("carol is enabled")
			}
			expect(t, d.Verify(t.Context(), carol, "Passw0rd-carol"), verifiers.ErrRejected, "disabled")
		})
		t.Run("a lock-out is not disabled", func(t *testing.T) {
			dc.Modify(t, "dn: "+dc.BaseDN+"\nchangetype: modify\nreplace: lockoutThreshold\nlockoutThreshold: 2\n")
			dc.AddUser(t, "victim")
			expect(t, signIn(t.Context(), d, "victim", "wrong"), verifiers.ErrRejected)
			if count := dc.Get(t, "victim", "badPwdCount"); count != "1" {
				t.Errorf("one wrong password counted as %s", count)
			}
			expect(t, signIn(t.Context(), d, "victim", "wrong again"), verifiers.ErrRejected)
			expect(t, signIn(t.Context(), d, "victim", "Passw0rd-victim"), verifiers.ErrRejected, "locked out")
			if find(t, d, "victim").Disabled {
				t.Error("a stranger has disabled the user")
			}
		})
		t.Run("a hidden userAccountControl is a fault", func(t *testing.T) {
			const userAccountControl = "bf967a68-0de6-11d0-a285-00aa003049e2"
			dc.AddUser(t, "hidden")
			dc.Tool(t, "dsacl", "set", "--objectdn="+dc.DN("hidden"), "--sddl=(OD;;RP;"+userAccountControl+";;"+dc.Get(t, "websvc", "objectSid")+")")
			_, err := d.Find(t.Context(), "hidden")
			expect(t, err, verifiers.ErrUnavailable, "userAccountControl")
		})
		t.Run("groups by name, DN and SID, nested", func(t *testing.T) {
			groups := []string{"devs", "STAFF", dc.DN("staff"), "cn=Staff, cn=users, dc=ad, dc=example, dc=test", dc.Get(t, "staff", "objectSid")}
			expectGroups(t, d, "alice", groups, []string{"Domain Admins", "*", "", "none", "cn=devs,dc=other", "S-1-5-32-544", "S-1-5-99999999999999999999"})
			expectGroups(t, d, "bob", nil, groups)
		})
		t.Run("the primary group, and those that hold it", func(t *testing.T) {
			dc.AddGroup(t, "everybody", "Domain Users")
			expectGroups(t, d, "bob", []string{"Domain Users", dc.Get(t, "Domain Users", "objectSid"), "everybody", "S-1-5-32-545"}, []string{"Domain Guests"})
		})
		t.Run("a cycle, and names that need escaping", func(t *testing.T) {
			dc.AddUser(t, "zoë (x)")
			dc.AddGroup(t, "équipe (a)", "zoë (x)")
			dc.AddGroup(t, "ring", "équipe (a)")
			dc.Set(t, "équipe (a)", "member", dc.DN("zoë (x)"), dc.DN("ring"))
			dc.Modify(t, "dn: "+dc.DN(`Sales\, East`)+"\nchangetype: add\nobjectClass: group\nsAMAccountName: east\nmember: "+dc.DN("ring")+"\n")
			expect(t, signIn(t.Context(), d, "Zoë (x)", "Passw0rd-zoë (x)"), nil)
			expectGroups(t, d, "zoë (x)", []string{"ring", "Équipe (a)", dc.DN("équipe (a)"), dc.DN(`Sales\, East`)}, []string{"staff"})
		})
		t.Run("a namesake gains nothing", func(t *testing.T) {
			dc.Modify(t, "dn: CN=staff,CN=Computers,"+dc.BaseDN+"\nchangetype: add\nobjectClass: group\nsAMAccountName: fake\nmember: "+dc.DN("bob")+"\n")
			expectGroups(t, d, "bob", []string{"fake"}, []string{"staff"})
		})
		t.Run("groups outside base_dn, over ldaps", func(t *testing.T) {
			config := config
			config.URLs = []string{dc.TLSURL}
			config.BaseDN = "cn=users," + strings.ToLower(dc.BaseDN)
			config.BindUser = "websvc@" + dc.Realm
			expectGroups(t, open(t, config), "alice", []string{"Users", "staff"}, nil)
		})
		t.Run("a fault is never a missing user", func(t *testing.T) {
			for _, change := range []func(*Config){
				func(c *Config) { c.InsecurePlaintext = true },
				func(c *Config) { c.BindUser = "websvc" },
				func(c *Config) { c.BindUser, c.BindPassword = "", "" },
				func(c *Config) { c.BaseDN = "OU=gone," + dc.BaseDN },
				func(c *Config) { c.BaseDN = "DC=other,DC=test" },
			} {
				config := config
				change(&config)
				_, err := open(t, config).Find(t.Context(), "alice")
				expect(t, err, verifiers.ErrUnavailable)
			}
		})
		t.Run("a mailing list counts at no level", func(t *testing.T) {
			const tokenGroups = "b7c69e6d-2cc7-11d2-854e-00a0c983f608"
			dc.AddUser(t, "reader")
			dc.AddMailingList(t, "list", "reader")
			dc.AddGroup(t, "through-list", "list")
			dc.AddGroup(t, "inner", "reader")
			dc.AddGroup(t, "outer", "inner")
			in := []string{"inner", "outer", "Domain Users", "Users"}
			notIn := []string{"list", "through-list", dc.DN("list"), dc.Get(t, "through-list", "objectSid")}
			expectGroups(t, d, "reader", in, notIn)

			dc.Tool(t, "dsacl", "set", "--objectdn="+dc.DN("reader"), "--sddl=(OD;;RP;"+tokenGroups+";;"+dc.Get(t, "websvc", "objectSid")+")")
			shown, err := searchAnyServer(t.Context(), d, func(c *conn) (*goldap.Entry, error) { return c.read(dc.DN("reader"), "tokenGroups") })
			if err != nil || len(shown.GetAttributeValues("tokenGroups")) > 0 {
				t.Fatalf("tokenGroups is not hidden: %v", err)
			}
			expectGroups(t, d, "reader", in, notIn)
		})
		t.Run("the SID follows the person", func(t *testing.T) {
			dc.AddUser(t, "maiden")
			id := find(t, d, "maiden").ID
			if id != (ID{SID, dc.Get(t, "maiden", "objectSid")}) {
				t.Fatalf("got %+v", id)
			}
			dc.Rename(t, "maiden", "married")
			dc.AddUser(t, "maiden")
			if entry, err := d.FindByID(t.Context(), id); err != nil || entry.Name != "married" {
				t.Errorf("got %+v, %v", entry, err)
			}
			dc.Delete(t, "married")
			_, err := d.FindByID(t.Context(), id)
			expect(t, err, ErrNoSuchUser)
			_, err = d.FindByID(t.Context(), ID{SID, dc.Get(t, "staff", "objectSid")})
			expect(t, err, verifiers.ErrRejected)
		})
		t.Run("a UPN outside base_dn is nobody else's", func(t *testing.T) {
			dc.ForceUPN(t, "bob", "alice.b@ad.example.test")
			if entry, err := d.FindByUPN(t.Context(), "Alice.B@AD.example.test"); err != nil || entry.Name != "bob" {
				t.Errorf("got %+v, %v", entry, err)
			}
			config := config
			config.BaseDN = "CN=Computers," + dc.BaseDN
			_, err := open(t, config).FindByUPN(t.Context(), "alice.b@ad.example.test")
			expect(t, err, verifiers.ErrRejected, "outside base_dn")
		})
		t.Run("survey", func(t *testing.T) {
			dc.AddMailingList(t, "news")
			for _, bind := range []string{dc.BindUser, dc.DN("websvc"), "websvc@ad.example.test"} {
				config := config
				config.BindUser = bind
				got, err := open(t, config).Survey(t.Context(), Questions{
					Groups: []string{"STAFF", "stuff", "news", "alice", dc.DN("devs"), "cn=x,dc=other"}, UPNSuffixes: []string{"ad.example.test", "none.test"},
					SPNs: []string{"HTTP/localhost", "HTTP/dc1.ad.example.test", "HTTP/none"},
				})
				want := Survey{
					ActiveDirectory: true, IDKind: SID, NetBIOSName: "AD", DNSName: "ad.example.test", BindName: "websvc", UPNSuffixes: []string{"ad.example.test"},
					Groups: map[string][]Group{"STAFF": {{dc.DN("staff"), false}}, "news": {{dc.DN("news"), true}}, dc.DN("devs"): {{dc.DN("devs"), false}}},
					Owners: map[string][]Owner{"HTTP/localhost": {{"websvc", 24}}, "HTTP/dc1.ad.example.test": {{"DC1$", 28}}},
				}
				if err != nil || !reflect.DeepEqual(got, want) {
					t.Errorf("as %s: got %+v, %v", bind, got, err)
				}
			}
		})
		t.Run("check", func(t *testing.T) {
			findings := d.Check(t.Context())
			if last := findings[len(findings)-1]; last.Status != verifiers.Fine || !strings.Contains(last.Detail, "Active Directory") {
				t.Errorf("got %+v", findings)
			}
		})
	})
}
