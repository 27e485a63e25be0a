package record

import (
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/tokenstore"
)

const zeros = "\x00\x00\x00\x00\x00\x00\x00"

var (
	plain = tokenstore.Token{
		Hash: [32]byte([]byte("abcdefghijklmnopqrstuvwxyz012345")), Account: "al", Epoch: 7, Method: "sso",
		Groups: []string{"staff"}, Issued: time.UnixMilli(8), Expires: time.UnixMilli(9),
	}
	head = "mnopqrstuvwxyz012345" + zeros + "\x07" + zeros + "\x09" + zeros + "\x08"
)

// Stores hold these bytes, so they may never change.
func TestTheBytesOfAToken(t *testing.T) {
	key := plain
	key.Name = "N"
	key.Narrowed = true
	key.Roles = []string{"R"}
	key.Audience = "A"
	key.Backend = "B"
	key.Rule = "L"
	for want, token := range map[string]tokenstore.Token{
		head + "\x02al\x03sso\x00\x00\x05staff":                                          plain,
		head + "\x00\x03sso\x00\x00\x03aal\x06gstaff\x02nN\x01w\x02rR\x02uA\x02bB\x02lL": key,
	} {
		if got := string(Encode(token)); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestAnUnknownFieldLeavesNoAccount(t *testing.T) {
	for _, fields := range []string{"\x03aal\x02?x", "\x02?x\x03aal", "\x03aal\x00"} {
		token, err := Decode(plain.ID(), []byte(head+"\x00\x03sso\x00\x00"+fields))
		if err != nil || token.Account != "" || token.Epoch != plain.Epoch {
			t.Errorf("%q: %+v, %v", fields, token, err)
		}
	}
}

func TestTokensComeBackAndHideTheirAccountIfRestricted(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	text := func() string {
		return []string{"", "", "", "aroot", "w", "\x00\xff", strings.Repeat("n", 200)}[random.IntN(7)]
	}
	texts := func() []string { return [][]string{nil, {text()}, {text(), text()}}[random.IntN(3)] }
	for range 5000 {
		want := plain
		want.Account = text()
		want.Groups = texts()
		want.Name = text()
		want.Audience = text()
		want.Backend = text()
		want.Rule = text()
		want.Narrowed = random.IntN(3) == 0
		if want.Narrowed {
			want.Roles = texts()
		}
		data := Encode(want)
		if got, err := Decode(want.ID(), data); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v, %v, want %+v", got, err, want)
		}
		if want.Restricted() && data[headSize] != 0 {
			t.Fatalf("format 1 finds an account in %+v", want)
		}
	}
}
