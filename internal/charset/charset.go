// Package charset reads text in the encodings that editors, shells and
// spreadsheets write.
package charset

import (
	"bytes"
	"encoding/binary"
	"errors"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
)

var utf8BOM = []byte("\ufeff")

// Narrow converts UTF-16 to UTF-8 and drops a byte-order mark. Other bytes stay as
// they are. UTF-16 without a byte-order mark is recognised by the zero byte in its
// first character, which is ASCII in every file that we read.
func Narrow(data []byte) ([]byte, error) {
	var order binary.ByteOrder
	switch {
	case len(data) < 2:
		return data, nil
	case bytes.HasPrefix(data, []byte{0xff, 0xfe, 0, 0}), bytes.HasPrefix(data, []byte{0, 0}):
		return nil, errors.New("it is UTF-32 or not text; save it as UTF-8")
	case data[0] == 0xff && data[1] == 0xfe, data[1] == 0:
		order = binary.LittleEndian
	case data[0] == 0xfe && data[1] == 0xff, data[0] == 0:
		order = binary.BigEndian
	default:
		return trimBOMs(data), nil
	}
	if len(data)%2 != 0 {
		return nil, errors.New("it is UTF-16 that ends in half a character; save it as UTF-8")
	}
	units := make([]uint16, len(data)/2)
	for i := range units {
		units[i] = order.Uint16(data[2*i:])
	}
	return trimBOMs([]byte(string(utf16.Decode(units)))), nil
}

func trimBOMs(data []byte) []byte {
	for bytes.HasPrefix(data, utf8BOM) {
		data = data[len(utf8BOM):]
	}
	return data
}

// Text reads UTF-8, or failing that Windows-1252, of which Latin-1 is a part.
func Text(data []byte) string {
	if utf8.Valid(data) {
		return string(data)
	}
	var text strings.Builder
	for _, b := range data {
		text.WriteRune(charmap.Windows1252.DecodeByte(b))
	}
	return text.String()
}
