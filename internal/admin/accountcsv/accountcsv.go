// Package accountcsv reads accounts from CSV as spreadsheets and PowerShell save it.
package accountcsv

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/gatehouse/gatehouse/internal/accounts"
)

// headerWithin is how many non-empty lines are searched for the header.
const headerWithin = 30

var (
	// columns maps a header's letters and digits, in lower case, to its field.
	columns = map[string]string{
		"name":         "name",
		"email":        "email",
		"emailaddress": "email",
		"mail":         "email",
		"login":        "login",
		"roles":        "roles",
		"role":         "roles",
		"passwordhash": "password_hash",
		"disabled":     "disabled",
		"allow":        "allow",
	}
	// misleading has the columns that it would be harmful to ignore, with the advice for each.
	misleading = map[string]string{
		"enabled":          "name it disabled, and turn its values round",
		"active":           "name it disabled, and turn its values round",
		"allowed":          "name it allow",
		"allowlist":        "name it allow",
		"allowedips":       "name it allow",
		"allowedaddresses": "name it allow",
		"disable":          "name it disabled",
		"password":         "give password_hash instead, as `caddy hash-password` prints it",
	}

	yes = []string{"true", "yes", "y", "1", "x", "on", "wahr", "ja", "vrai", "oui", "verdadero"}
	no  = []string{"false", "no", "n", "0", "off", "falsch", "nein", "faux", "non", "falso"}

	// PowerShell writes an array's type in place of its items.
	dotNetType = regexp.MustCompile(`^(System|Microsoft)\.[A-Z]\w*(\.\w+)*(\[\]|` + "`" + `\d.*|Collection)$`)
)

// A File is what was read.
type File struct {
	Rows   []accounts.Row
	Faults accounts.RowFaults
	// Ignored names the columns that mean nothing here.
	Ignored []string
	// Windows1252 is set if the file is not Unicode.
	Windows1252 bool
}

// Read reads a file. A row's number is that of its first line.
func Read(data []byte) File {
	text, windows1252, fault := decode(data)
	if fault != nil {
		return File{Faults: accounts.RowFaults{*fault}}
	}
	text = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n").Replace(text)
	lines := strings.SplitAfter(text, "\n")
	above, separator, found := findHeader(lines)
	if !found {
		return File{Faults: accounts.RowFaults{{
			Row:    1,
			Column: "name",
			Text:   "there is no header row with a column called name; the columns are name, email, login, roles, allow, password_hash and disabled",
		}}}
	}
	t := table{reader: newReader(strings.Join(lines[above:], ""), separator), above: above}
	t.Windows1252 = windows1252
	t.read()
	return t.File
}

func newReader(text string, separator rune) *csv.Reader {
	reader := csv.NewReader(strings.NewReader(text))
	reader.Comma = separator
	reader.FieldsPerRecord = -1
	reader.TrimLeadingSpace = separator != '\t'
	return reader
}

// normalize keeps a header's letters and digits, in lower case.
func normalize(header string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, header)
}

// findHeader returns the line and separator that give the most known columns, one of
// which must be name. That skips sep= and #TYPE lines, and any title. above is the
// number of lines before the header.
func findHeader(lines []string) (above int, separator rune, found bool) {
	separators := ",;\t|"
	best := 0
	nonEmpty := 0
	for i, line := range lines {
		line = strings.Trim(line, "\n ")
		declared, isSepLine := strings.CutPrefix(strings.ToLower(strings.Trim(line, `"`)), "sep=")
		if isSepLine && len(declared) == 1 && nonEmpty == 0 {
			separators = declared
		}
		if normalize(line) == "" {
			continue
		}
		nonEmpty++
		if nonEmpty > headerWithin {
			break
		}
		for _, candidate := range separators {
			if score := headerScore(line, candidate); score > best {
				best = score
				above = i
				separator = candidate
			}
		}
	}
	return above, separator, best > 0
}

// headerScore says how well a line reads as the header. It is 0 without a name column.
func headerScore(line string, separator rune) int {
	cells, _ := newReader(line, separator).Read() // a line that is not CSV scores by the cells before its error
	fields := map[string]bool{}
	for _, cell := range cells {
		if field := columns[normalize(cell)]; field != "" {
			fields[field] = true
		}
	}
	if !fields["name"] {
		return 0
	}
	score := 2 * len(fields)
	if len(cells) > 1 {
		score++ // if only name is known, prefer a separator that splits the line
	}
	return score
}

type table struct {
	File
	reader *csv.Reader
	above  int
	header []string
}

func (t *table) fault(row int, column, format string, args ...any) {
	t.Faults = append(t.Faults, accounts.RowFault{Row: row, Column: column, Text: fmt.Sprintf(format, args...)})
}

func (t *table) read() {
	for {
		cells, err := t.reader.Read()
		if errors.Is(err, io.EOF) {
			return
		}
		if parse, ok := errors.AsType[*csv.ParseError](err); ok {
			t.fault(t.above+parse.StartLine, t.columnName(len(cells)), "a quotation mark is out of place or not closed")
			return
		}
		line, _ := t.reader.FieldPos(0)
		for i := range cells {
			cells[i] = strings.TrimFunc(cells[i], isPadding)
		}
		if t.header == nil {
			t.readHeader(t.above+line, cells)
			if len(t.Faults) > 0 {
				return
			}
			continue
		}
		blank := strings.Join(cells, "") == ""
		repeatsHeader := slices.Equal(cells, t.header)
		if !blank && !repeatsHeader {
			t.readRow(t.above+line, cells)
		}
	}
}

// isPadding reports whether to trim a character from a cell. Files that were joined
// have a byte-order mark in the middle, and DOS ends a file with Ctrl-Z.
func isPadding(r rune) bool {
	const byteOrderMark, zeroWidthSpace, ctrlZ = '\ufeff', '\u200b', 0x1a
	return unicode.IsSpace(r) || r == byteOrderMark || r == zeroWidthSpace || r == ctrlZ
}

func (t *table) columnName(i int) string {
	if i < len(t.header) && t.header[i] != "" {
		return t.header[i]
	}
	return fmt.Sprint(i + 1)
}

func (t *table) readHeader(row int, cells []string) {
	t.header = cells
	seen := map[string]bool{}
	for _, cell := range cells {
		field := columns[normalize(cell)]
		remedy, harmful := misleading[normalize(cell)]
		switch {
		case harmful:
			t.fault(row, cell, "this column is not read; %s", remedy)
		case field == "" && cell != "":
			t.Ignored = append(t.Ignored, cell)
		case field != "" && seen[field]:
			t.fault(row, cell, "there are two columns for %s", field)
		}
		seen[field] = true
	}
}

func (t *table) readRow(number int, cells []string) {
	// Taking missing cells as empty would let a truncated file clear fields. That does
	// not matter for the columns whose empty cell changes nothing.
	for i := len(cells); i < len(t.header); i++ {
		switch columns[normalize(t.header[i])] {
		case "", "password_hash", "disabled", "allow":
		default:
			t.fault(number, t.header[i], "the row ends before this column; give it an empty cell, or remove the row if it is no account")
			return
		}
	}
	row := accounts.Row{Number: number}
	faultsBefore := len(t.Faults)
	for i, cell := range cells {
		// The first column may be unnamed, as a column of row numbers is.
		hasHeader := i < len(t.header) && (t.header[i] != "" || i == 0)
		if !hasHeader {
			if cell != "" {
				t.fault(number, t.columnName(i), "this cell has no header; "+
					"put a cell that holds the separator, such as several roles or an argon2id hash, in quotation marks")
				return
			}
			continue
		}
		if err := setField(&row, columns[normalize(t.header[i])], cell); err != nil {
			t.fault(number, t.header[i], "%v", err)
		}
	}
	if len(t.Faults) == faultsBefore {
		t.Rows = append(t.Rows, row)
	}
}

// setField clears an email, a login or roles for an empty cell. It leaves the
// password, the addresses and the disabled flag alone, so that importing an old file
// again wipes no password and lets nobody in.
func setField(row *accounts.Row, field, cell string) error {
	switch {
	case field == "name":
		row.Name = cell
	case field == "email":
		row.Email = &cell
	case field == "login":
		row.Login = &cell
	case (field == "roles" || field == "allow") && dotNetType.MatchString(cell):
		items := "roles"
		if field == "allow" {
			items = "addresses"
		}
		return fmt.Errorf("%s is what PowerShell writes for an array; join the %s with -join ','", cell, items)
	case field == "allow" && (cell == "*" || strings.EqualFold(cell, "any")):
		row.Allow = new([]string{})
	case field == "allow" && cell != "":
		networks := strings.FieldsFunc(cell, func(r rune) bool { return r == ',' || r == ';' || unicode.IsSpace(r) })
		if len(networks) == 0 {
			return fmt.Errorf("%q has no address; write any to allow all", cell)
		}
		row.Allow = &networks
	case field == "roles":
		roles := strings.FieldsFunc(cell, func(r rune) bool { return r == ',' || r == ';' || r == '\n' })
		roles = slices.DeleteFunc(roles, func(role string) bool { return strings.TrimSpace(role) == "" })
		row.Roles = &roles
	case field == "password_hash" && cell != "":
		row.PasswordHash = &cell
	case field == "disabled" && cell != "":
		word := strings.TrimSuffix(strings.TrimPrefix(strings.ToLower(cell), "$"), ".0")
		if !slices.Contains(yes, word) && !slices.Contains(no, word) {
			return fmt.Errorf("%.20q is neither yes nor no; write true or false", cell)
		}
		row.Disabled = new(slices.Contains(yes, word))
	}
	return nil
}
