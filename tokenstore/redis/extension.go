package redis

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/tokenstore/internal/record"
)

// A format 1 gateway rewrites an account's record with only the fields that it
// knows. The fields that format 2 adds are therefore kept in a second key, the
// extension, which such a gateway never touches.
//
// The record of a restricted account is stored as disabled, with the type
// record.Sealed. A format 1 gateway then signs nobody in to it and cannot edit it,
// but can still revoke its tokens.

const extensionFormat = 2

// An extension holds the fields that format 2 adds to an account.
type extension struct {
	Format int `json:"format"`
	// Name is set for a declared account.
	Name string `json:"declared,omitempty"`
	// Type and Disabled are a restricted account's real values, which its record hides.
	Type     tokenstore.Type `json:"type,omitempty"`
	Disabled bool            `json:"disabled,omitempty"`

	Allow   []netip.Prefix   `json:"allow,omitempty"`
	Pins    []tokenstore.Pin `json:"pins,omitempty"`
	Revoked time.Time        `json:"revoked,omitzero"`
}

// A storedAccount is the values of an account's two keys. A missing key is empty.
type storedAccount struct{ record, extension string }

func encodeAccount(a tokenstore.Account) (storedAccount, error) {
	ext := extension{Format: extensionFormat, Name: declaredName(a), Allow: a.Allow, Pins: a.Pins, Revoked: a.Revoked}
	needsExtension := a.Restricted() || len(a.Pins) > 0 || !a.Revoked.IsZero()
	if a.Restricted() {
		ext.Type = a.Type
		ext.Disabled = a.Disabled
		a.Type = record.Sealed
		a.Disabled = true
	}
	a.Allow = nil
	a.Pins = nil
	a.Revoked = time.Time{}
	recordJSON, err := json.Marshal(a)
	if err != nil || !needsExtension {
		return storedAccount{record: string(recordJSON)}, err
	}
	extensionJSON, err := json.Marshal(ext)
	return storedAccount{record: string(recordJSON), extension: string(extensionJSON)}, err
}

// decode joins the record and the extension. A format 1 gateway may have changed,
// removed or replaced the record without knowing of the extension.
func (s storedAccount) decode(name string) (tokenstore.Account, error) {
	var a tokenstore.Account
	ext, understood, err := decodeExtension(s.extension)
	if err == nil && s.record != "" {
		var recordUnderstood bool
		recordUnderstood, err = record.DecodeJSON([]byte(s.record), &a)
		understood = understood && recordUnderstood
	}
	if err != nil {
		return tokenstore.Account{}, fmt.Errorf("redis: the record of account %q is damaged; delete its keys and make it again: %w", name, err)
	}

	extendsDeclared := ext.Name != ""
	switch {
	case s.record == "" && !extendsDeclared:
		return a, tokenstore.ErrNotFound
	case s.record == "":
		// A format 1 gateway drops a declared account's record once it has no credential.
		a = tokenstore.Account{Name: ext.Name, Declared: true}
	case understood && a.Declared != extendsDeclared:
		ext = extension{} // it belongs to an earlier account of this name
	}
	a.Allow = ext.Allow
	a.Pins = ext.Pins
	a.Revoked = ext.Revoked

	sealed := a.Type == record.Sealed
	restrictionLost := sealed && !a.Restricted()
	switch {
	case !understood || restrictionLost:
		a = record.Seal(a)
	case sealed:
		a.Type = ext.Type
		a.Disabled = ext.Disabled
	case a.Restricted():
		// A gateway that could not see the restriction restored the account, or added it again.
		a.Disabled = true
	}
	return a, nil
}

// decodeExtension also reports whether this release understands every field.
func decodeExtension(text string) (ext extension, understood bool, err error) {
	if text == "" {
		return ext, true, nil
	}
	var head struct{ Format int }
	if err := json.Unmarshal([]byte(text), &head); err != nil {
		return ext, false, err
	}
	understood, err = record.DecodeJSON([]byte(text), &ext)
	if head.Format != extensionFormat {
		return ext, false, nil // a later format may give the fields other types
	}
	return ext, understood, err
}

// replace returns what to store for next in place of s, which decodes to old.
func (s storedAccount) replace(old, next tokenstore.Account) (storedAccount, error) {
	if old.Type == record.Sealed {
		return s.revoke(old, next)
	}
	return encodeAccount(next)
}

// revoke removes from a sealed account the tokens and credentials that next lacks,
// and keeps the fields that this release does not know. It refuses any other change.
func (s storedAccount) revoke(old, next tokenstore.Account) (storedAccount, error) {
	if err := record.CheckSealed(old, next); err != nil {
		return s, err
	}
	recordJSON := []byte(s.record)
	extensionJSON := []byte(s.extension)
	var err error
	if s.record != "" {
		recordJSON, err = record.DropEpochs(recordJSON, next.Credentials)
	}
	if err == nil && next.Revoked.After(old.Revoked) {
		if s.extension == "" {
			extensionJSON, err = json.Marshal(extension{Format: extensionFormat, Name: declaredName(old), Revoked: next.Revoked})
		} else {
			extensionJSON, err = record.SetRevoked(extensionJSON, next.Revoked)
		}
	}
	return storedAccount{record: string(recordJSON), extension: string(extensionJSON)}, err
}

func declaredName(a tokenstore.Account) string {
	if a.Declared {
		return a.Name
	}
	return ""
}
