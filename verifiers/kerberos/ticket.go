package kerberos

import (
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/jcmturner/gokrb5/v8/crypto"
	"github.com/jcmturner/gokrb5/v8/iana/flags"
	"github.com/jcmturner/gokrb5/v8/iana/keyusage"
	"github.com/jcmturner/gokrb5/v8/messages"
	"github.com/jcmturner/gokrb5/v8/types"
)

// flagAnonymous is from RFC 8062; gokrb5 has a draft's number.
const flagAnonymous = 16

var errNotAES = rejected("the ticket does not use AES; allow AES for the service's account (msDS-SupportedEncryptionTypes) and export the keytab again")

// decryptTicket tries every usable key of the ticket's encryption type. It ignores the
// ticket's service name and key version: they travel unprotected, Active Directory
// gives one key many names in any letter case, and ktpass often writes the wrong version.
func (a *Acceptor) decryptTicket(encrypted messages.Ticket) (messages.EncTicketPart, types.EncryptionKey, error) {
	var ticket messages.EncTicketPart
	if !isAES(encrypted.EncPart.EType) {
		return ticket, types.EncryptionKey{}, errNotAES
	}
	for _, key := range a.keys {
		if !key.usable() {
			continue
		}
		if plain, ok := decrypt(encrypted.EncPart, key.EncryptionKey, keyusage.KDC_REP_TICKET); ok {
			if ticket.Unmarshal(plain) != nil {
				return ticket, types.EncryptionKey{}, errMalformed
			}
			return ticket, key.EncryptionKey, nil
		}
	}
	return ticket, types.EncryptionKey{}, fmt.Errorf("%w: no key opens it (kvno %d, %s); if the service's password has changed, export the keytab again",
		ErrOtherRealm, encrypted.EncPart.KVNO, encryptionName(encrypted.EncPart.EType))
}

func decrypt(encrypted types.EncryptedData, key types.EncryptionKey, usage uint32) ([]byte, bool) {
	cipher, err := crypto.GetEtype(key.KeyType)
	if err != nil || encrypted.EType != key.KeyType {
		return nil, false
	}
	// gokrb5 cuts off the confounder and the checksum without checking the length.
	overhead := cipher.GetConfounderByteSize() + cipher.GetHMACBitLength()/8
	if len(encrypted.Cipher) <= overhead {
		return nil, false
	}
	plain, err := cipher.DecryptMessage(key.KeyValue, encrypted.Cipher, usage)
	return plain, err == nil
}

func checkTicket(ticket messages.EncTicketPart, now time.Time) error {
	start := ticket.StartTime
	if start.IsZero() {
		start = ticket.AuthTime
	}
	switch {
	case !isAES(ticket.Key.KeyType):
		return errNotAES
	case ticket.Flags.At(flags.Invalid) == 1 || start.After(now.Add(maxSkew)):
		return rejected("the ticket is not valid yet; compare the gateway's clock with the KDC's")
	case !now.Before(ticket.EndTime.Add(maxSkew)): // RFC 4120, section 3.2.3
		return rejected("the ticket has expired; the client must get a new one")
	case ticket.Flags.At(flagAnonymous) == 1:
		return rejected("the ticket is anonymous")
	case len(ticket.Transited.Contents) > 0 && ticket.Flags.At(flags.TransitedPolicyChecked) == 0:
		return rejected("the ticket came through other realms, and the KDC did not check that path")
	}
	return nil
}

// verifyAuthenticator checks that the sender holds the ticket's session key, and used
// it just now. The client writes the authenticator, so no identity is taken from it.
func verifyAuthenticator(encrypted types.EncryptedData, ticket messages.EncTicketPart, now time.Time) (types.Authenticator, error) {
	var authenticator types.Authenticator
	plain, ok := decrypt(encrypted, ticket.Key, keyusage.AP_REQ_AUTHENTICATOR)
	if !ok || authenticator.Unmarshal(plain) != nil {
		return authenticator, rejected("the authenticator was not made with the ticket's session key")
	}
	sameRealm := strings.EqualFold(authenticator.CRealm, ticket.CRealm)
	sameName := slices.Equal(authenticator.CName.NameString, ticket.CName.NameString)
	if !sameRealm || !sameName {
		return authenticator, rejected("the authenticator and the ticket name different clients")
	}
	if now.Sub(authenticator.CTime).Abs() >= maxSkew {
		return authenticator, errSkew
	}
	return authenticator, nil
}

func identify(ticket messages.EncTicketPart, key types.EncryptionKey) (Client, error) {
	logon, err := readLogon(ticket, key)
	if err != nil {
		return Client{}, err
	}
	name := ticket.CName.NameString
	// Prefer the PAC's account name. In Active Directory the ticket has the name that the
	// client signed in with, which may be a UPN, or a computer's name without its $, and
	// so look like somebody else's.
	if logon.account != "" {
		name = []string{logon.account}
	}
	if len(name) == 0 || name[0] == "WELLKNOWN" || slices.ContainsFunc(name, isAmbiguous) {
		return Client{}, rejected(`the client's name is empty or reserved, or has /, \, @ or a control character in one of its parts`)
	}
	return Client{
		User:    strings.Join(name, "/"),
		Realm:   ticket.CRealm,
		SID:     logon.sid,
		SIDs:    logon.groups,
		Expires: ticket.EndTime,
	}, nil
}

// isAmbiguous reports whether a part of a name could make it read as another login.
func isAmbiguous(part string) bool {
	return part == "" || part != strings.TrimSpace(part) || !utf8.ValidString(part) ||
		strings.ContainsAny(part, `/\@`) || strings.ContainsFunc(part, unicode.IsControl)
}
