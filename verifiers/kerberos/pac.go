package kerberos

import (
	"bytes"
	"crypto/hmac"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"unicode/utf16"

	"github.com/jcmturner/gokrb5/v8/crypto"
	"github.com/jcmturner/gokrb5/v8/iana/adtype"
	"github.com/jcmturner/gokrb5/v8/iana/keyusage"
	"github.com/jcmturner/gokrb5/v8/messages"
	"github.com/jcmturner/gokrb5/v8/pac"
	"github.com/jcmturner/gokrb5/v8/types"
)

// The kinds of PAC buffer that are read ([MS-PAC], section 2.4).
const (
	logonInfo       = 1
	serverSignature = 6
	kdcSignature    = 7
	clientInfo      = 10
)

// A logon is what Active Directory says of a ticket's client.
type logon struct {
	account, sid string
	groups       []string
}

var errBadPAC = rejected("the ticket's PAC is malformed, forged or another ticket's")

// readLogon reads a ticket's PAC. It returns the zero value if the ticket has no logon
// information, as with MIT Kerberos.
//
// A client can have the KDC copy data of its own into a ticket, so being inside the
// ticket proves nothing. The PAC's signature is verified before it is decoded.
func readLogon(ticket messages.EncTicketPart, key types.EncryptionKey) (logon, error) {
	found := findPACs(ticket.AuthorizationData)
	if len(found) == 0 {
		return logon{}, nil
	}
	buffers, ok := splitPAC(found[0])
	if !ok || len(found) > 1 {
		return logon{}, errBadPAC
	}
	if buffers[logonInfo] == nil {
		return logon{}, nil
	}
	if !signedWith(found[0], key) || !describes(buffers[clientInfo], ticket) {
		return logon{}, errBadPAC
	}
	var info pac.KerbValidationInfo
	if err := info.Unmarshal(buffers[logonInfo]); err != nil {
		return logon{}, errBadPAC
	}
	inDomain := func(relativeID uint32) string { return fmt.Sprintf("%s-%d", info.LogonDomainID.String(), relativeID) }
	sid := inDomain(info.UserID)
	// Without a relative id, the user's SID is the first of the extra ones ([MS-PAC], section 2.5).
	if info.UserID == 0 {
		if len(info.ExtraSIDs) == 0 {
			return logon{}, errBadPAC
		}
		sid = info.ExtraSIDs[0].SID.String()
	}
	groups := append(info.GetGroupMembershipSIDs(), inDomain(info.PrimaryGroupID))
	slices.Sort(groups)
	return logon{account: info.EffectiveName.Value, sid: sid, groups: slices.Compact(groups)}, nil
}

func findPACs(data types.AuthorizationData) (found [][]byte) {
	for _, container := range data {
		var entries types.AuthorizationData
		if container.ADType != adtype.ADIfRelevant || entries.Unmarshal(container.ADData) != nil {
			continue
		}
		for _, entry := range entries {
			if entry.ADType == adtype.ADWin2KPAC {
				found = append(found, entry.ADData)
			}
		}
	}
	return found
}

// splitPAC returns the first buffer of each kind, as slices of data.
func splitPAC(data []byte) (map[uint32][]byte, bool) {
	const headerSize, entrySize = 8, 16
	if len(data) < headerSize {
		return nil, false
	}
	count := uint64(binary.LittleEndian.Uint32(data))
	size := uint64(len(data))
	if headerSize+count*entrySize > size {
		return nil, false
	}
	buffers := map[uint32][]byte{}
	for entry := range slices.Chunk(data[headerSize:headerSize+count*entrySize], entrySize) {
		kind := binary.LittleEndian.Uint32(entry)
		length := uint64(binary.LittleEndian.Uint32(entry[4:]))
		offset := binary.LittleEndian.Uint64(entry[8:])
		if offset > size || length > size-offset {
			return nil, false
		}
		if buffers[kind] == nil {
			buffers[kind] = data[offset : offset+length]
		}
	}
	return buffers, true
}

// signedWith checks the server signature, which covers the PAC with both
// signatures blanked ([MS-PAC], section 2.8). The key decides the algorithm.
func signedWith(data []byte, key types.EncryptionKey) bool {
	const typeSize = 4
	data = bytes.Clone(data)
	buffers, _ := splitPAC(data)
	server := buffers[serverSignature]
	kdc := buffers[kdcSignature]
	cipher, err := crypto.GetEtype(key.KeyType)
	if err != nil || len(server) < typeSize || len(kdc) < typeSize {
		return false
	}
	signature := bytes.Clone(server[typeSize:])
	clear(server[typeSize:])
	clear(kdc[typeSize:])
	want, err := cipher.GetChecksumHash(key.KeyValue, data, keyusage.KERB_NON_KERB_CKSUM_SALT)
	// A read-only domain controller appends its number to the signature.
	return err == nil && len(signature) >= len(want) && hmac.Equal(signature[:len(want)], want)
}

// describes checks that a PAC was made for this ticket's client and sign-in
// ([MS-PAC], section 2.7).
func describes(info []byte, ticket messages.EncTicketPart) bool {
	const (
		nameAt                = 10
		ticksPerSecond        = 10_000_000
		secondsFrom1601To1970 = 11_644_473_600
	)
	if len(info) < nameAt {
		return false
	}
	name := make([]uint16, binary.LittleEndian.Uint16(info[8:])/2)
	if _, err := binary.Decode(info[nameAt:], binary.LittleEndian, name); err != nil {
		return false
	}
	signedIn := int64(binary.LittleEndian.Uint64(info)/ticksPerSecond) - secondsFrom1601To1970
	// Some KDCs escape the @ of an enterprise name.
	client := strings.ReplaceAll(string(utf16.Decode(name)), `\@`, "@")
	return signedIn == ticket.AuthTime.Unix() && strings.EqualFold(client, ticket.CName.PrincipalNameString())
}
