package ldap

import (
	"context"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	goldap "github.com/go-ldap/ldap/v3"
)

// SID is the kind of ID that Active Directory's users have.
const SID = "SID"

// An ID stays with an entry when it is renamed or moved, and no later entry has it.
type ID struct {
	// Kind is [SID], or an attribute such as entryUUID.
	Kind, Value string
}

// The attributes in which other directories keep an ID, in order of preference. Those
// of FreeIPA and 389 Directory Server come before entryUUID, because upgrading these
// servers adds entryUUID, and that must not change a user's ID.
var (
	textIDs   = []string{"ipaUniqueID", "nsUniqueId", "entryUUID", "ibm-entryUUID", "orclGUID"}
	binaryIDs = []string{"objectGUID", "GUID"} // AD LDS, eDirectory
)

func readID(record *goldap.Entry, activeDirectory bool) ID {
	if activeDirectory {
		if sid := sidOf(record); sid != "" {
			return ID{SID, sid}
		}
		return ID{}
	}
	for _, attribute := range textIDs {
		if text := value(record, attribute); text != "" {
			return ID{attribute, strings.ToLower(text)}
		}
	}
	for _, attribute := range binaryIDs {
		if data := record.GetEqualFoldRawAttributeValue(attribute); len(data) > 0 {
			return ID{attribute, hex.EncodeToString(data)}
		}
	}
	return ID{}
}

// FindByID looks up the user who has an ID, whatever they are called now. A directory
// whose IDs are of another kind has no such user.
func (d *Directory) FindByID(ctx context.Context, id ID) (Entry, error) {
	data, hexErr := hex.DecodeString(id.Value)
	var condition string
	switch {
	case id.Kind == SID && sidPattern.MatchString(id.Value):
		condition = equals("objectSid", id.Value)
	case slices.Contains(textIDs, id.Kind):
		condition = equals(id.Kind, id.Value)
	case slices.Contains(binaryIDs, id.Kind) && hexErr == nil:
		condition = equals(id.Kind, string(data))
	default:
		return Entry{}, ErrNoSuchUser
	}
	entry, err := d.findWhere(ctx, condition)
	if err == nil && entry.ID != id {
		return Entry{}, ErrNoSuchUser
	}
	return entry, err
}

func sidOf(record *goldap.Entry) string {
	return formatSID(record.GetEqualFoldRawAttributeValue("objectSid"))
}

// formatSID turns a binary SID ([MS-DTYP], section 2.4.2.2) into text, or "" if it is none.
func formatSID(sid []byte) string {
	const headerSize = 8
	if len(sid) < headerSize || len(sid) != headerSize+4*int(sid[1]) {
		return ""
	}
	text := fmt.Appendf(nil, "S-%d-%d", sid[0], binary.BigEndian.Uint64(sid)&(1<<48-1))
	for part := range slices.Chunk(sid[headerSize:], 4) {
		text = fmt.Appendf(text, "-%d", binary.LittleEndian.Uint32(part))
	}
	return string(text)
}

// siblingSID returns the SID that a relative id has in the domain of sid.
func siblingSID(sid []byte, relativeID string) string {
	text := formatSID(sid)
	if text == "" || relativeID == "" {
		return ""
	}
	return text[:strings.LastIndex(text, "-")+1] + relativeID
}
