package backup

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"errors"
	"reflect"
	"testing"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/tokenstore"
)

func sample(t testing.TB) []byte {
	var file bytes.Buffer
	w := &writer{out: bufio.NewWriter(&file), sum: sha256.New()}
	w.write(line{Format: formatVersion})
	w.write(line{Account: &accounts.Account{Name: "Zoë", Disabled: true}})
	w.write(line{Token: tokenOf(tokenstore.Token{Account: "zoë"}, "c")})
	if err := w.finish(); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

func TestEveryCutAndEveryChangedByteIsRefused(t *testing.T) {
	whole := sample(t)
	for at := range len(whole) - 1 {
		changed := bytes.Clone(whole)
		changed[at] ^= 1
		for _, bad := range [][]byte{whole[:at], changed} {
			if _, err := Verify(bytes.NewReader(bad)); !errors.Is(err, ErrBadFile) {
				t.Fatalf("%s: %v", bad, err)
			}
		}
	}
	if _, err := Verify(bytes.NewReader(bytes.Repeat(whole, 2))); !errors.Is(err, ErrBadFile) {
		t.Errorf("two in one file: %v", err)
	}
}

func TestATripThroughWindowsDoesNoHarm(t *testing.T) {
	travelled := append([]byte("\ufeff"), bytes.ReplaceAll(sample(t), []byte("\n"), []byte("\r\n"))...)
	if contents, err := Verify(bytes.NewReader(append(travelled, "\r\n"...))); err != nil || contents != (Contents{Accounts: 1, Tokens: 1}) {
		t.Errorf("%+v, %v", contents, err)
	}
}

func FuzzRead(f *testing.F) {
	f.Add(sample(f))
	f.Fuzz(func(t *testing.T, data []byte) {
		var saved accounts.Backup
		_, err := read(bytes.NewReader(data), &saved, func(tokenstore.Token, string) {})
		got := saved.Accounts
		for _, a := range got {
			_, _ = accounts.Clean(a) // it must not panic on what a restore gives it
		}
		// The fuzzer cannot make a checksum, so whatever passes is the sample.
		if err == nil && !reflect.DeepEqual(got, []accounts.Account{{Name: "Zoë", Disabled: true}}) {
			t.Fatalf("%q passes as %+v", data, got)
		}
	})
}
