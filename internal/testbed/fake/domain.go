// Package fake has stand-ins for a Windows domain, an OpenID provider and a backend, for the quick
// tests of what the gateway does with their answers. The verifiers are tested against real servers.
package fake

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gatehouse/gatehouse/verifiers"
	"github.com/gatehouse/gatehouse/verifiers/kerberos"
	"github.com/gatehouse/gatehouse/verifiers/ldap"
	"github.com/gatehouse/gatehouse/verifiers/ntlm"
)

// A User is a member of a Domain.
type User struct {
	Name, UPN, SID, Password string
	Groups                   []string
	Disabled                 bool
}

// A Domain answers as a directory, a KDC and winbind would.
type Domain struct {
	Name string
	// Latency is how long the directory takes to check a password.
	Latency time.Duration
	// DirectoryDown has the directory fail. Kerberos and NTLM go on working.
	DirectoryDown atomic.Bool
	// Guesses counts the passwords and NTLM responses that the domain was given.
	Guesses atomic.Int64

	mu    sync.Mutex
	users []User
}

// SetUsers replaces the domain's users.
func (d *Domain) SetUsers(users ...User) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.users = users
}

func (d *Domain) find(match func(User) bool) (User, bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	at := slices.IndexFunc(d.users, match)
	if at < 0 {
		return User{}, false
	}
	return d.users[at], true
}

func (d *Domain) named(name string) (User, bool) {
	return d.find(func(u User) bool { return strings.EqualFold(u.Name, name) })
}

var errWrongPassword = fmt.Errorf("%w: wrong password", verifiers.ErrRejected)

func (d *Domain) checkPassword(name, secret string) (User, error) {
	d.Guesses.Add(1)
	user, ok := d.named(name)
	if !ok || user.Disabled || user.Password != secret {
		return User{}, errWrongPassword
	}
	return user, nil
}

// A Directory is a domain's LDAP server.
type Directory struct{ *Domain }

func (d Directory) entry(match func(User) bool) (ldap.Entry, error) {
	if d.DirectoryDown.Load() {
		return ldap.Entry{}, fmt.Errorf("%w: the directory is down", verifiers.ErrUnavailable)
	}
	user, ok := d.find(match)
	if !ok {
		return ldap.Entry{}, ldap.ErrNoSuchUser
	}
	id := ldap.ID{Kind: ldap.SID, Value: user.SID}
	return ldap.Entry{DN: "cn=" + user.Name, Name: user.Name, UPN: user.UPN, ID: id, Disabled: user.Disabled}, nil
}

// Find looks a user up by name.
func (d Directory) Find(_ context.Context, name string) (ldap.Entry, error) {
	return d.entry(func(u User) bool { return strings.EqualFold(u.Name, name) })
}

// FindByUPN looks a user up by UPN.
func (d Directory) FindByUPN(_ context.Context, upn string) (ldap.Entry, error) {
	return d.entry(func(u User) bool { return strings.EqualFold(u.UPN, upn) })
}

// FindByID looks a user up by SID.
func (d Directory) FindByID(_ context.Context, id ldap.ID) (ldap.Entry, error) {
	return d.entry(func(u User) bool { return u.SID == id.Value })
}

// MemberOf returns those of groups that a user is in.
func (d Directory) MemberOf(_ context.Context, entry ldap.Entry, groups []string) ([]string, error) {
	user, _ := d.named(entry.Name)
	return slices.DeleteFunc(slices.Clone(groups), func(group string) bool { return !slices.Contains(user.Groups, group) }), nil
}

// Verify checks a password.
func (d Directory) Verify(_ context.Context, entry ldap.Entry, secret string) error {
	time.Sleep(d.Latency)
	_, err := d.checkPassword(entry.Name, secret)
	return err
}

// Close does nothing.
func (Directory) Close() {}

// Kerberos accepts the tickets that Ticket makes.
type Kerberos struct{ *Domain }

// Ticket returns a token that proves a client.
func Ticket(client kerberos.Client) []byte {
	token, _ := json.Marshal(client) // it has nothing that JSON cannot hold
	return token
}

// Accept takes a ticket of the domain's realm, which is its name.
func (k Kerberos) Accept(_ context.Context, token []byte) (kerberos.Client, error) {
	var client kerberos.Client
	if err := json.Unmarshal(token, &client); err != nil {
		return client, fmt.Errorf("%w: it is no ticket", verifiers.ErrRejected)
	}
	if client.Realm != k.Name {
		return kerberos.Client{}, kerberos.ErrOtherRealm
	}
	return client, nil
}

// NTLM verifies the messages that NTLMResponse makes. A real response cannot be read outside
// package ntlm, so the name of the connection stands for the password that the client knows.
type NTLM struct{ *Domain }

// NTLMNegotiate returns the first message of a handshake.
func NTLMNegotiate() []byte { return append([]byte("NTLMSSP\x00\x01"), make([]byte, 23)...) }

// NTLMResponse returns the last message of a handshake, laid out as in [MS-NLMP], section 2.2.1.3.
func NTLMResponse(domain, user string) []byte {
	const size, responseAt, domainAt, userAt = 64, 20, 28, 36
	message := make([]byte, size)
	copy(message, "NTLMSSP\x00\x03")
	for at, field := range map[int]string{responseAt: strings.Repeat("r", 48), domainAt: domain, userAt: user} {
		binary.LittleEndian.PutUint16(message[at:], uint16(len(field)))
		binary.LittleEndian.PutUint16(message[at+2:], uint16(len(field)))
		binary.LittleEndian.PutUint32(message[at+4:], uint32(len(message)))
		message = append(message, field...)
	}
	return message
}

// Challenge answers the first message.
func (NTLM) Challenge(context.Context, string, ntlm.Message) ([]byte, error) {
	return []byte("challenge"), nil
}

// Verify checks the response of the user whom a message names.
func (n NTLM) Verify(ctx context.Context, conn string, m ntlm.Message) (ntlm.Client, error) {
	if m.User == "" {
		return ntlm.Client{}, fmt.Errorf("%w: anonymous NTLM proves nobody", verifiers.ErrRejected)
	}
	return n.VerifyAs(ctx, conn, m, m.User)
}

// NoHandshake is the name of a connection that got no challenge.
const NoHandshake = "no handshake"

// VerifyAs checks a user's response.
func (n NTLM) VerifyAs(_ context.Context, conn string, _ ntlm.Message, name string) (ntlm.Client, error) {
	if conn == NoHandshake {
		return ntlm.Client{}, ntlm.ErrNoHandshake
	}
	user, err := n.checkPassword(name, conn)
	if err != nil {
		return ntlm.Client{}, err
	}
	return ntlm.Client{Domain: n.Name, User: user.Name}, nil
}

// SID returns a client's.
func (n NTLM) SID(_ context.Context, client ntlm.Client) (string, error) {
	user, _ := n.named(client.User)
	return user.SID, nil
}

// Groups returns those of the user with a SID.
func (n NTLM) Groups(_ context.Context, sid string) ([]string, error) {
	user, _ := n.find(func(u User) bool { return u.SID == sid })
	return user.Groups, nil
}

// Abandon does nothing.
func (NTLM) Abandon(string) {}

// Close does nothing.
func (NTLM) Close() {}
