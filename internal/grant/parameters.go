package grant

import (
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/charset"
)

const (
	formType = "application/x-www-form-urlencoded"
	jsonType = "application/json"
)

// known are the parameters, beside scope, that some endpoint reads. Others are passed over.
var known = []string{"grant_type", "username", "password", "client_id", "client_secret", "token", "path"}

// charsets are those that package charset reads. Clients mislabel, so the bytes
// decide between them.
var charsets = []string{"", "utf8", "usascii", "ascii", "iso88591", "latin1", "windows1252", "cp1252", "utf16", "utf16le", "utf16be"}

// Limits bound what a client may send.
type Limits struct {
	BodySize, FieldSize, IDTokenSize int
	BodyTimeout                      time.Duration
}

// parameters are the known ones of a request's body, by lower-case name.
type parameters map[string]string

func parameterName(sent string) string { return strings.ToLower(strings.TrimSpace(sent)) }

func (p parameters) add(name, value string, limit int) error {
	name = parameterName(name)
	switch name {
	case "scope":
		// Clients have always been free to send anything here, and more than once.
		p[name] = strings.TrimSpace(p[name] + " " + value)
		return nil
	case "token":
		limit = max(limit, access.MaxToken)
	}
	if strings.HasPrefix(name, "scope") && asksForRoles(value) {
		// Passing over scopes or scope[] would give a token with all roles.
		return errors.New("it asks for roles in a parameter that is not named scope")
	}
	if !slices.Contains(known, name) {
		return nil
	}
	if _, twice := p[name]; twice {
		return fmt.Errorf("the parameter %s is given twice", name)
	}
	if len(value) > limit {
		return fmt.Errorf("the parameter %s is longer than %d bytes", name, limit)
	}
	if name != "password" && name != "client_secret" {
		value = strings.TrimSpace(value)
	}
	p[name] = value
	return nil
}

func readParameters(w http.ResponseWriter, r *http.Request, limits Limits) (parameters, *failure) {
	tooLarge := &failure{status: http.StatusRequestEntityTooLarge, code: invalidRequest, description: fmt.Sprintf("The body is larger than %d bytes.", limits.BodySize)}
	if r.ContentLength > int64(limits.BodySize) {
		return nil, tooLarge
	}
	body, err := io.ReadAll(io.LimitReader(r.Body, int64(limits.BodySize)+1))
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return nil, &failure{status: http.StatusRequestTimeout, code: invalidRequest, description: fmt.Sprintf("The body did not arrive within %s.", limits.BodyTimeout)}
	case len(body) > limits.BodySize:
		return nil, tooLarge
	case err != nil:
		return nil, badRequest(invalidRequest, "The body is cut off or wrongly framed.")
	}
	// The deadline would otherwise end the request during a slow sign-in.
	_ = http.NewResponseController(w).SetReadDeadline(time.Time{})
	encoding := r.Header.Get("Content-Encoding")
	if encoding != "" && !strings.EqualFold(encoding, "identity") && !strings.EqualFold(encoding, "utf-8") {
		return nil, badRequest(invalidRequest, "The body has a Content-Encoding. Send it uncompressed.")
	}
	p, err := parse(r.Header.Get("Content-Type"), body, limits.FieldSize)
	if err != nil {
		return nil, badRequest(invalidRequest, "The body cannot be read: "+err.Error()+".")
	}
	return p, nil
}

// parse reads a body. Its errors quote nothing from it, since it holds secrets.
func parse(contentType string, body []byte, fieldSize int) (parameters, error) {
	mediaType, options, err := mime.ParseMediaType(contentType)
	switch {
	case len(body) == 0 && !strings.HasPrefix(mediaType, "multipart/"):
		return parameters{}, nil
	case contentType == "":
		return nil, fmt.Errorf("it has no Content-Type; send %s or %s", formType, jsonType)
	case err != nil && !errors.Is(err, mime.ErrInvalidMediaParameter), mediaType != formType && mediaType != jsonType:
		name, _, _ := strings.Cut(contentType, ";")
		return nil, fmt.Errorf("its type is %.80s; send %s or %s", name, formType, jsonType)
	case !slices.Contains(charsets, strings.NewReplacer("-", "", "_", "").Replace(strings.ToLower(options["charset"]))):
		return nil, fmt.Errorf("its charset is %.40s; send UTF-8", options["charset"])
	}
	body, err = charset.Narrow(body)
	if err != nil {
		return nil, err
	}
	if mediaType == jsonType {
		return parseJSON(charset.Text(body), fieldSize)
	}
	return parseForm(string(body), fieldSize)
}

// parseForm is as lenient as ASP.NET, against which scripts were written: a raw
// semicolon or a lone percent sign is text.
func parseForm(body string, fieldSize int) (parameters, error) {
	p := parameters{}
	for pair := range strings.SplitSeq(body, "&") {
		name, value, _ := strings.Cut(strings.TrimRight(pair, "\r\n"), "=")
		if err := p.add(unescape(name), unescape(value), fieldSize); err != nil {
			return nil, err
		}
	}
	if len(p) == 0 && strings.HasPrefix(strings.TrimSpace(body), "{") {
		return nil, fmt.Errorf("it looks like JSON but is sent as a form; set Content-Type: %s", jsonType)
	}
	return p, nil
}

// unescape undoes the encoding of a form, and leaves a stray percent sign alone.
func unescape(text string) string {
	const digits = "0123456789abcdef0123456789ABCDEF"
	decoded := make([]byte, 0, len(text))
	for i := 0; i < len(text); i++ {
		b := text[i]
		if b == '+' {
			b = ' '
		} else if b == '%' && i+2 < len(text) {
			high := strings.IndexByte(digits, text[i+1])
			low := strings.IndexByte(digits, text[i+2])
			if high >= 0 && low >= 0 {
				b = byte(high%16<<4 | low%16)
				i += 2
			}
		}
		decoded = append(decoded, b)
	}
	return charset.Text(decoded)
}
