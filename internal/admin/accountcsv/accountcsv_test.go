package accountcsv

import (
	"encoding/csv"
	"fmt"
	"strings"
	"testing"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"

	"github.com/gatehouse/gatehouse/internal/accounts"
	_ "github.com/gatehouse/gatehouse/internal/testbed/seeded"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// summary shows what a file makes of accounts that had every field set.
func summary(file File) string {
	var text strings.Builder
	for _, row := range file.Rows {
		a := accounts.Account{Name: row.Name, Email: "old", Login: "old", Roles: []string{"old"}, Disabled: true, Credentials: []tokenstore.Credential{{Hash: "old"}}}
		_ = row.Apply(&a)
		roles, _ := accounts.CleanRoles(a.Roles)
		fmt.Fprintf(&text, "%s|%s|%s|%v|%s|%t\n", a.Name, a.Email, a.Login, roles, a.Credentials[0].Hash, a.Disabled)
	}
	for _, fault := range file.Faults {
		fmt.Fprintf(&text, "row %d, %s: %s\n", fault.Row, fault.Column, fault.Text)
	}
	return text.String()
}

func TestEveryWayOfSavingReadsTheSame(t *testing.T) {
	table := [][]string{
		{"name", "email", "login", "roles", "password_hash", "disabled"},
		{"Zoë O’Neil", "zoe@example.com", `CORP\zoe`, "b, a", "$argon2id$m=1,t=2", "FALSE"},
		{"", "", "", "", "", ""},
		{"Doe; \"J\"", "", "", "c;d", "", "yes"},
	}
	const want = "Zoë O’Neil|zoe@example.com|CORP\\zoe|[a b]|$argon2id$m=1,t=2|false\nDoe; \"J\"|||[c d]|old|true\n"
	rapid.Check(t, func(t *rapid.T) {
		var text strings.Builder
		writer := csv.NewWriter(&text)
		writer.Comma = rapid.SampledFrom([]rune(",;\t|")).Draw(t, "separator")
		writer.UseCRLF = rapid.Bool().Draw(t, "CRLF")
		text.WriteString(rapid.SampledFrom([]string{
			"", "sep=" + string(writer.Comma) + "\r\n", "#TYPE Selected.Microsoft.ActiveDirectory.Management.ADUser\r\n", "Staff \"2026\", by name\n\n", "Name\n;;;\n",
		}).Draw(t, "above"))
		order := rapid.Permutation([]int{0, 1, 2, 3, 4, 5}).Draw(t, "order")
		spell := rapid.SampledFrom([]*strings.Replacer{strings.NewReplacer(), strings.NewReplacer("email", "E-Mail", "password_hash", "Password Hash", "name", " NAME ")}).Draw(t, "headers")
		for i, row := range table {
			var cells []string
			for _, column := range order {
				cells = append(cells, row[column])
				if i == 0 {
					cells[len(cells)-1] = spell.Replace(row[column])
				}
			}
			_ = writer.Write(cells)
		}
		writer.Flush()
		data, _ := rapid.SampledFrom([]encoding.Encoding{
			unicode.UTF8, unicode.UTF8BOM, charmap.Windows1252, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		}).Draw(t, "encoding").NewEncoder().Bytes([]byte(text.String()))
		if got := summary(Read(data)); got != want {
			t.Fatalf("%q gives\n%s", data, got)
		}
	})
}

func TestFiles(t *testing.T) {
	for file, want := range map[string]string{
		"name\rann\r":                      "ann|old|old|[old]|old|true\n",
		"name,disabled\nann\nbob,0\n\x1a":  "ann|old|old|[old]|old|true\nbob|old|old|[old]|old|false\n",
		"name,email\nann,\nname,email\n":   "ann||old|[old]|old|true\n",
		"":                                 "row 1, name: there is no header",
		"user,email\nann,a@b":              "row 1, name: there is no header",
		"PK\x03\x04":                       "workbook",
		"name,Enabled\nann,false":          "row 1, Enabled: this column is not read",
		"name,mail,email\n":                "row 1, email: there are two",
		"Title\nname,roles\nann,a,b":       "row 3, 3: this cell has no header",
		"name,email,roles\nann,a@b":        "row 2, roles: the row ends before",
		"name,roles\nann,System.Object[]":  "row 2, roles: System.Object[] is what PowerShell",
		"name,email\nann,\"a@b\nbob,b@b\n": "row 2, email: a quotation mark",
		"name\nZoë\nRen\xe9\n":             "row 2, : the file is neither",
		"name\n\xd1\xe5\xec\xee\n":         "row 2, : the file is neither",
		"name\n\x8e\xf9\x91\xfc\x95\x5c\n": "row 2, : the file is neither",
		"\ufeffname\nRen\xe9\n":            "row 2, : the file is neither",
		"name\n\xde\xf3r\xf0ur Gro\xdf\x92 J\xe4\xe4skel\xe4": "Þórður Groß’ Jääskelä|old|old|[old]|old|true\n",
		"name,disabled\n\"a\",\"\n\"\nb,nope":                 "row 4, disabled: \"nope\" is neither",
	} {
		if got := summary(Read([]byte(file))); !strings.Contains(got, want) || (strings.HasSuffix(want, "\n") && got != want) {
			t.Errorf("%q gives\n%s", file, got)
		}
	}
}

func FuzzRead(f *testing.F) {
	f.Add([]byte("sep=;\r\nTitle\r\nName;Roles;disabled\r\n\"a\"\"\";b,c;1\r\n;;\r\n"))
	f.Add([]byte("\xff\xfen\x00a\x00m\x00e\x00\n\x00\xe9\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		file, last := Read(data), 1
		for _, row := range file.Rows {
			if row.Number <= last || !utf8.ValidString(row.Name) {
				t.Fatalf("row %d, after %d, has the name %q", row.Number, last, row.Name)
			}
			last = row.Number
		}
		for _, fault := range file.Faults {
			if fault.Row < 1 || fault.Text == "" {
				t.Fatalf("%+v", fault)
			}
		}
	})
}
