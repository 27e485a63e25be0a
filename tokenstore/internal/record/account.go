package record

import (
	"bytes"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
)

// Sealed is the type that an account has for a reader that does not know all of its
// restrictions. No release lets an account of an unknown type be edited or enabled,
// and every release shows this text in its lists and errors.
const Sealed tokenstore.Type = "needs a newer Gatehouse"

// DecodeAccount reads an account's JSON. One with an unknown field comes back sealed.
func DecodeAccount(data []byte) (account tokenstore.Account, err error) {
	understood, err := DecodeJSON(data, &account)
	if err == nil && !understood {
		account = Seal(account)
	}
	return account, err
}

// DecodeJSON decodes data, and reports whether into has a place for every field of it.
func DecodeJSON[T any](data []byte, into *T) (understood bool, err error) {
	strict := json.NewDecoder(bytes.NewReader(data))
	strict.DisallowUnknownFields()
	if strict.Decode(into) == nil && len(bytes.TrimSpace(data[strict.InputOffset():])) == 0 {
		return true, nil
	}
	return false, json.Unmarshal(data, into)
}

// Seal returns a copy of an account that nobody can use. Its epochs are dropped too,
// because the config, and not the store, decides whether a declared account is disabled.
func Seal(account tokenstore.Account) tokenstore.Account {
	account.Type = Sealed
	account.Disabled = true
	account.Credentials = slices.Clone(account.Credentials)
	for i := range account.Credentials {
		account.Credentials[i].Epochs = nil
	}
	return account
}

// CheckSealed returns an error unless next differs from the sealed account old only by
// having fewer credentials or another time of revocation. Those changes only take
// access away, so they cannot lift a restriction that this release does not know.
func CheckSealed(old, next tokenstore.Account) error {
	allowed := old
	allowed.Credentials = next.Credentials
	allowed.Revoked = next.Revoked
	isNew := func(c tokenstore.Credential) bool {
		return !slices.ContainsFunc(old.Credentials, func(known tokenstore.Credential) bool { return reflect.DeepEqual(c, known) })
	}
	if reflect.DeepEqual(next, allowed) && !slices.ContainsFunc(next.Credentials, isNew) {
		return nil
	}
	return fmt.Errorf("the account %q has restrictions that this Gatehouse cannot read; change it with the newer one that wrote them, or remove it", old.Name)
}

// DropEpochs returns an account's JSON with no epochs, and only the credentials to
// be kept. Unknown fields stay.
func DropEpochs(data []byte, kept []tokenstore.Credential) ([]byte, error) {
	return patch(data, "credentials", func(old []byte) ([]byte, error) { return withoutEpochs(old, kept) })
}

// SetRevoked returns JSON with that time of revocation. Unknown fields stay.
func SetRevoked(data []byte, revoked time.Time) ([]byte, error) {
	return patch(data, "revoked", func([]byte) ([]byte, error) { return json.Marshal(revoked) })
}

// patch changes one field of an object, unless change returns nil.
func patch(data []byte, name string, change func(old []byte) ([]byte, error)) ([]byte, error) {
	fields := map[string]json.RawMessage{}
	if err := json.Unmarshal(data, &fields); err != nil {
		return nil, err
	}
	value, err := change(fields[name])
	if err != nil || value == nil {
		return data, err
	}
	fields[name] = value
	return json.Marshal(fields)
}

// withoutEpochs returns the JSON of the credentials to be kept, without their epochs.
func withoutEpochs(data []byte, kept []tokenstore.Credential) ([]byte, error) {
	if data == nil {
		return nil, nil
	}
	var credentials []map[string]json.RawMessage
	if err := json.Unmarshal(data, &credentials); err != nil {
		return nil, err
	}
	credentials = slices.DeleteFunc(credentials, func(fields map[string]json.RawMessage) bool {
		var id string
		if err := json.Unmarshal(fields["id"], &id); err != nil {
			return true
		}
		return !slices.ContainsFunc(kept, func(c tokenstore.Credential) bool { return c.ID == id })
	})
	for _, fields := range credentials {
		delete(fields, "epochs")
	}
	return json.Marshal(credentials)
}
