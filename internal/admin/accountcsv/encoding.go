package accountcsv

import (
	"bytes"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/charset"
)

// decode returns a file's text, and whether it was read as Windows-1252. Any bytes are
// valid in that encoding, so they must also look like Western European text.
func decode(data []byte) (text string, windows1252 bool, fault *accounts.RowFault) {
	if bytes.HasPrefix(data, []byte("PK\x03\x04")) || bytes.HasPrefix(data, []byte("\xd0\xcf\x11\xe0")) {
		return "", false, &accounts.RowFault{Row: 1, Text: "this is a workbook or an archive; save it as CSV UTF-8"}
	}
	narrow, err := charset.Narrow(data)
	if err != nil {
		return "", false, &accounts.RowFault{Row: 1, Text: err.Error()}
	}
	if utf8.Valid(narrow) {
		return string(narrow), false, nil
	}
	// A file with a byte-order mark says that it is Unicode, so it is never Windows-1252.
	claimsUnicode := len(narrow) < len(data)
	for i, line := range bytes.Split(narrow, []byte("\n")) {
		readable := looksWestern
		if claimsUnicode {
			readable = utf8.Valid
		}
		if !readable(line) {
			return "", false, &accounts.RowFault{Row: i + 1, Text: "the file is neither all UTF-8 nor Western European (Windows-1252); save it as CSV UTF-8"}
		}
	}
	return charset.Text(narrow), true, nil
}

// looksWestern reports whether a line is plausible as Windows-1252. Text in UTF-8 or in a
// Cyrillic, Greek or Asian code page is not: it reads as long runs of accented letters,
// or as symbols inside words.
func looksWestern(line []byte) bool {
	const punctuation = "\u00a0’‘“”„«»–—…•·€£§°®©™´"
	if bytes.ContainsFunc(line, func(r rune) bool { return r >= utf8.RuneSelf && r <= 0x17f }) {
		return false // an accented letter in UTF-8
	}
	run := 0
	for _, r := range charset.Text(line) {
		if r < utf8.RuneSelf {
			run = 0
			continue
		}
		run++
		foreignLetter := unicode.IsLetter(r) && r > 0x17f
		oddSymbol := !unicode.IsLetter(r) && !strings.ContainsRune(punctuation, r)
		if run > 3 || foreignLetter || oddSymbol {
			return false
		}
	}
	return true
}
