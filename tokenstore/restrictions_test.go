package tokenstore

import (
	"reflect"
	"testing"
	"time"
)

// A restriction is a field that keeps a credential from working somewhere, so that a reader who
// passed over it would let somebody in. docs/development.md says how to add one.
type class int

const (
	// knownToAll fields are of format 1, so no reader can pass over them.
	knownToAll class = iota + 1
	// A restriction must make Restricted return true.
	restriction
	// A noRestriction field can be passed over without any stored token working where it should not.
	noRestriction
)

var accountFields = map[string]class{
	"Name": knownToAll, "Type": knownToAll, "Email": knownToAll, "Login": knownToAll, "Roles": knownToAll,
	"Disabled": knownToAll, "Declared": knownToAll, "Groups": knownToAll, "Credentials": knownToAll,

	"Allow": restriction,

	// These two decide who can sign in, and not where a token works that was handed out.
	"Pins":    noRestriction,
	"Revoked": noRestriction,
}

var credentialFields = map[string]class{"ID": knownToAll, "Hash": knownToAll, "Expires": knownToAll, "Epochs": knownToAll}

var tokenFields = map[string]class{
	"Hash": knownToAll, "Account": knownToAll, "Epoch": knownToAll, "Method": knownToAll, "Address": knownToAll,
	"Provider": knownToAll, "Groups": knownToAll, "Issued": knownToAll, "Expires": knownToAll,

	"Name":     restriction,
	"Narrowed": restriction,
	"Audience": restriction,
	"Backend":  restriction,
	"Rule":     restriction,

	"Roles": noRestriction, // it counts only with Narrowed
}

func TestEveryFieldIsClassedAsARestrictionOrNot(t *testing.T) {
	checkClasses(t, accountFields, Account.Restricted)
	checkClasses(t, tokenFields, Token.Restricted)
	checkClasses(t, credentialFields, func(c Credential) bool { return Account{Credentials: []Credential{c}}.Restricted() })
}

func checkClasses[T any](t *testing.T, classes map[string]class, restricted func(T) bool) {
	kind := reflect.TypeFor[T]()
	if kind.NumField() < len(classes) {
		t.Errorf("a field of %s is classed, and does not exist", kind.Name())
	}
	for field := range kind.Fields() {
		class, classed := classes[field.Name]
		if !classed {
			t.Errorf("%s.%s is new: say here whether it is a restriction, and see docs/development.md", kind.Name(), field.Name)
			continue
		}
		var record T
		fill(t, reflect.ValueOf(&record).Elem().FieldByIndex(field.Index))
		if restricted(record) != (class == restriction) {
			t.Errorf("with %s.%s set, Restricted returns %t", kind.Name(), field.Name, restricted(record))
		}
	}
}

// fill gives a field a value that is not zero.
func fill(t *testing.T, field reflect.Value) {
	switch {
	case field.Kind() == reflect.String:
		field.SetString("x")
	case field.Kind() == reflect.Bool:
		field.SetBool(true)
	case field.CanUint():
		field.SetUint(1)
	case field.CanInt():
		field.SetInt(1)
	case field.Kind() == reflect.Slice:
		field.Set(reflect.MakeSlice(field.Type(), 1, 1))
	case field.Kind() == reflect.Array:
		fill(t, field.Index(0))
	case field.Type() == reflect.TypeFor[time.Time]():
		field.Set(reflect.ValueOf(time.Unix(1, 0)))
	default:
		t.Fatalf("this test cannot fill a %s yet", field.Type())
	}
}
