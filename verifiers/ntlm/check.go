package ntlm

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"strings"
	"unicode/utf16"

	"github.com/gatehouse/gatehouse/verifiers"
)

// checkUser is too long for a sAMAccountName, so no account is ever locked out by Check.
const checkUser = "gatehouse-check-no-such-user"

// Check runs a handshake for a user who does not exist. Only a domain controller can
// give that answer, so it shows that ntlm_auth, winbind and a controller all work.
// The controller logs it as one failed logon.
func (a *Authenticator) Check(ctx context.Context) []verifiers.Finding {
	conn := rand.Text()
	m, _ := Parse(negotiateMessage(flagUnicode))
	reply, err := a.Challenge(ctx, conn, m)
	c := readChallenge(reply)
	if c == nil {
		a.Abandon(conn)
		return []verifiers.Finding{{
			Subject: "ntlm_auth",
			Status:  verifiers.Fault,
			Detail:  fmt.Sprintf("%s gave no challenge: %v", a.pool.program, err),
			Remedy:  "check that it is Samba's ntlm_auth, and that the gateway's user can run it and read smb.conf",
		}}
	}
	program := verifiers.Finding{Subject: "ntlm_auth", Status: verifiers.Fine, Detail: a.pool.program + " gives challenges"}
	winbind := verifiers.Finding{Subject: "winbind", Status: verifiers.Fine, Detail: "the domain " + c.domain + " answers"}
	m, _ = Parse(authenticateMessage(flagUnicode, encodeUTF16(c.domain), encodeUTF16(checkUser), c.wrongResponse()))
	// Other refusals can come from ntlm_auth alone, and say nothing of the domain.
	_, err = a.Verify(ctx, conn, m)
	status := statusPattern.FindString(fmt.Sprint(err))
	if status != "NT_STATUS_LOGON_FAILURE" && status != "NT_STATUS_NO_SUCH_USER" {
		winbind.Status = verifiers.Fault
		winbind.Remedy = winbindRemedy
		winbind.Detail = strings.TrimSuffix(fmt.Sprint(err), "; "+winbindRemedy)
	}
	return []verifiers.Finding{program, winbind}
}

// Domain returns the NetBIOS name of the domain that winbind is joined to.
func (a *Authenticator) Domain(ctx context.Context) (string, error) {
	return a.wbinfo(ctx, "--own-domain")
}

// wrongResponse is an NTLMv2 response that fits no password, but is well enough
// formed for ntlm_auth to pass it on ([MS-NLMP], section 2.2.2.8).
func (c *challenge) wrongResponse() []byte {
	const versionsAt, targetInfoAt = 16, 44
	response := make([]byte, targetInfoAt)
	response[versionsAt], response[versionsAt+1] = 1, 1
	return append(response, c.targetInfo...)
}

// usualFlags ask for the target's name, NTLM, and extended session security.
const usualFlags = 0x4 | 0x200 | 0x80000

func negotiateMessage(flags uint32) []byte {
	message := binary.LittleEndian.AppendUint32([]byte(signature), uint32(Negotiate))
	message = binary.LittleEndian.AppendUint32(message, usualFlags|flags)
	return append(message, make([]byte, 16)...) // no domain and no workstation
}

func authenticateMessage(flags uint32, domain, user, response []byte) []byte {
	message := make([]byte, authenticateSize)
	copy(message, signature)
	message[kindAt] = byte(Authenticate)
	binary.LittleEndian.PutUint32(message[authenticateFlagsAt:], usualFlags|flags)
	put := func(at int, data []byte) {
		binary.LittleEndian.PutUint16(message[at:], uint16(len(data)))
		binary.LittleEndian.PutUint16(message[at+2:], uint16(len(data)))
		binary.LittleEndian.PutUint32(message[at+4:], uint32(len(message)))
		message = append(message, data...)
	}
	put(responseAt, response)
	put(domainAt, domain)
	put(userAt, user)
	return message
}

func encodeUTF16(text string) (data []byte) {
	for _, unit := range utf16.Encode([]rune(text)) {
		data = binary.LittleEndian.AppendUint16(data, unit)
	}
	return data
}
