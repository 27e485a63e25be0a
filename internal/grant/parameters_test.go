package grant

import (
	"encoding/base64"
	"encoding/json"
	"maps"
	"net/url"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"

	_ "github.com/gatehouse/gatehouse/internal/testbed/seeded"
)

func TestEveryWayOfSavingReadsTheSame(t *testing.T) {
	want := parameters{"grant_type": "password", "username": "zoë", "password": " é;€ 100% "}
	bodies := map[string]string{
		"grant_type=password&username=zoë&password=+é;€+100%+":                                                                 formType,
		"state=a&state=b&&Grant_Type=password&USERNAME=+zo%C3%AB+&password=%20%E9%3b%80%20100%25%20":                           formType,
		`{"grant_type":"password","username":"zoë","password":" é;€ 100% "}`:                                                   jsonType,
		"{\r\n\t\"Grant_Type\": \"password\", \"extra\": [{}], \"UserName\": \"zo\\u00eb\", \"password\": \" é;€ 100% \"\r\n}": jsonType,
	}
	for body, contentType := range bodies {
		for _, saved := range []encoding.Encoding{
			unicode.UTF8, unicode.UTF8BOM, charmap.Windows1252,
			unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM), unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		} {
			for _, end := range []string{"", "\n", "\r\n\r\n"} {
				data, _ := saved.NewEncoder().Bytes([]byte(body + end))
				if got, err := parse(strings.ToUpper(contentType)+";charset=UTF-8", data, 100); err != nil || !maps.Equal(got, want) {
					t.Errorf("%q: %q, %v", data, got, err)
				}
			}
		}
	}
}

func TestWhatLibrariesEncodeComesBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		secret := rapid.String().Draw(t, "secret")
		asJSON, _ := json.Marshal(map[string]string{"password": secret})
		for contentType, body := range map[string][]byte{formType: []byte(url.Values{"password": {secret}}.Encode()), jsonType: asJSON} {
			if got, err := parse(contentType, body, 1<<16); err != nil || got["password"] != secret {
				t.Fatalf("%s: %q, %v", body, got, err)
			}
		}
	})
}

func TestBadBodiesNameTheirCauseAndNoSecret(t *testing.T) {
	for _, c := range [][3]string{
		{"", "password=hunter2", "no Content-Type"},
		{"text/plain", "password=hunter2", "text/plain"},
		{formType + "; charset=shift_jis", "password=hunter2", "shift_jis"},
		{formType, `{"password":"hunter2"}`, "looks like JSON"},
		{formType, "password=hunter2&%70assword=", "twice"},
		{jsonType, `{"password":"hunter2","PASSWORD":"x"}`, "twice"},
		{jsonType, `{"password":hunter2}`, "byte 13"},
		{jsonType, `{"password":"hunter2"} x`, "not valid JSON"},
		{jsonType, `["hunter2"]`, "not an object"},
		{jsonType, `{"password":["hunter2"]}`, "not a string"},
		{jsonType, "\xff\xfe{", "half a character"},
	} {
		if _, err := parse(c[0], []byte(c[1]), 100); err == nil || !strings.Contains(err.Error(), c[2]) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: got %v, want %q", c[1], err, c[2])
		}
	}
	if got, err := parse(jsonType, []byte(`{"password":12345678,"client_id":null}`), 100); err != nil || !maps.Equal(got, parameters{"password": "12345678", "client_id": ""}) {
		t.Errorf("%q, %v", got, err)
	}
}

func TestFind(t *testing.T) {
	for path, want := range map[string]Endpoint{
		"/api/token": Token, "//API//Token//": Token, "/api/externaltoken": ExternalToken, "/api/token/jwks/": JWKS,
		"/api/tokens": "", "/apitoken": "", "/api/token/x": "", "/x/api/token": "", "/token": "", "/api": "", "": "",
	} {
		if got := Find("/api/", path); got != want {
			t.Errorf("%q: got %q, want %q", path, got, want)
		}
	}
	if Find("/", "/token") != Token {
		t.Error("the base path / does not work")
	}
}

func FuzzTokenRequest(f *testing.F) {
	f.Add(formType, []byte("grant_type=password&username=a%&password=%ff;\r\n"))
	f.Add(jsonType+"; charset=utf-16", []byte("\xff\xfe{\x00}\x00"))
	f.Add(jsonType, []byte(`{"token":"\ud800","x":[[{"password":1e999}]],"client_id":-1}`))
	f.Fuzz(func(t *testing.T, contentType string, body []byte) {
		p, err := parse(contentType, body, 64)
		if err != nil {
			return
		}
		again := url.Values{}
		for name, value := range p {
			again.Set(name, value)
			unknown := !slices.Contains(known, name) && name != "scope"
			tooLong := len(value) > 64 && name != "scope" && name != "token"
			if unknown || tooLong || !utf8.ValidString(value) {
				t.Fatalf("%q = %q", name, value)
			}
		}
		if same, err := parse(formType, []byte(again.Encode()), 64); err != nil || !maps.Equal(same, p) {
			t.Fatalf("%q, sent again cleanly, is %q (%v)", p, same, err)
		}
	})
}

func FuzzAuthorization(f *testing.F) {
	f.Add("Basic Og==", "id", "secret")
	f.Add("bAsIc\t"+base64.StdEncoding.EncodeToString([]byte("a%2Db:c+\xe9\n")), "", "")
	f.Add(" bearer  gh1_x ", "id", "")
	f.Fuzz(func(t *testing.T, header, id, secret string) {
		client, _, refused := readClient(header, parameters{"client_id": id, "client_secret": secret}, 64)
		if refused != nil {
			return
		}
		// Each reading is a guess, and a secret in the body is never passed over.
		if len(client.IDs) == 0 || len(client.Secrets) == 0 || len(client.Secrets) > 2 || (secret != "" && !slices.Contains(client.Secrets, secret)) {
			t.Fatalf("%q", client)
		}
	})
}
