// Package reading works out how backends may interpret a request. One such
// interpretation is called a reading: /a;x/b is /a/b to Tomcat, for example.
//
// If a gateway and its backend read a path differently, a request can bypass the rules.
// The rules are therefore applied to every reading that a common backend has.
package reading

import (
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"
)

const (
	// maxDecodings is more layers of percent-encoding than any chain of servers undoes.
	maxDecodings = 5
	// Unauthenticated clients choose the path, so its readings are limited in number and size.
	maxReadings     = 96
	maxReadingBytes = 24 << 10
)

var (
	// overlong decodes the overlong UTF-8 forms of the characters that matter in a path.
	overlong        = strings.NewReplacer("\xc0\xae", ".", "\xc0\xaf", "/", "\xc1\x9c", `\`, "\xc0\x80", "\x00", "\xe0\x80\xae", ".", "\xe0\x80\xaf", "/")
	tabsAndLineEnds = strings.NewReplacer("\t", "", "\r", "", "\n", "")

	pathParameters = regexp.MustCompile(`;[^/]*`)
	doubledSlashes = regexp.MustCompile(`//+`)
	// windowsNoise is what IIS drops: dots and spaces at the end of a name, the
	// name of an NTFS stream, and ASP.NET's cookieless session.
	windowsNoise = regexp.MustCompile(`(?i)[. \t]+(/|$)|:[^/:]*:\$[a-z_]+|/\(([a-z]\([^/]*\))+\)`)
	pathInfo     = regexp.MustCompile(`(?i)(\.(?:php\d?|as[hmp]x?|svc|jsp))/.*`)
)

// Refused reports whether a decoded path has a dot segment, a backslash or NUL, even
// under further layers of encoding. If backslash is true, a backslash is allowed and
// counts as a slash.
func Refused(path string, backslash bool) bool {
	for range maxDecodings {
		if isHarmless(path) {
			return false
		}
		plain := path
		if !isASCII(path) {
			plain = overlong.Replace(path)
		}
		if backslash {
			plain = strings.ReplaceAll(plain, `\`, "/")
		}
		if strings.ContainsAny(plain, "\\\x00") || hasDotSegment(plain) {
			return true
		}
		decoded := decode(path)
		if decoded == path {
			return false
		}
		path = decoded
	}
	return true
}

// isHarmless reports whether a path has no byte that Refused looks for. Most have none.
func isHarmless(path string) bool {
	for i := range len(path) {
		b := path[i]
		if b == '.' || b == '%' || b == '\\' || b == 0 || b >= utf8.RuneSelf {
			return false
		}
	}
	return true
}

func isASCII(text string) bool {
	for i := range len(text) {
		if text[i] >= utf8.RuneSelf {
			return false
		}
	}
	return true
}

// hasDotSegment reports whether some backend may read a segment as "." or "..".
func hasDotSegment(path string) bool {
	for segment := range strings.SplitSeq(path, "/") {
		rest := strings.TrimLeftFunc(segment, func(r rune) bool { return r == '.' || isBlank(r) })
		start := segment[:len(segment)-len(rest)]
		dots := strings.Count(start, ".")
		if dots == 0 {
			continue
		}
		// Three or more dots are an ordinary name, unless blanks let a backend trim some away.
		hasBlanks := dots < len(start)
		readsAsDots := dots < 3 || hasBlanks
		// For each of these characters, there is a backend that ends a name at it.
		nameEnds := rest == "" || strings.ContainsAny(rest[:1], ";?#:")
		if readsAsDots && nameEnds {
			return true
		}
	}
	return false
}

func isBlank(r rune) bool { return r <= ' ' || r == 0x85 || r == 0xa0 || r == 0xfeff }

// decode undoes one layer of %XX and IIS's %uXXXX, and leaves a stray % alone.
func decode(path string) string { return decodeWhere(path, func(byte) bool { return true }) }

// decodeWhere is decode, but leaves a %XX alone unless its byte is wanted.
func decodeWhere(path string, wanted func(byte) bool) string {
	if !strings.Contains(path, "%") {
		return path
	}
	decoded := make([]byte, 0, len(path))
	for i := 0; i < len(path); i++ {
		rest := path[i:]
		if rest[0] == '%' && len(rest) >= 3 {
			if b, err := strconv.ParseUint(rest[1:3], 16, 8); err == nil && wanted(byte(b)) {
				decoded = append(decoded, byte(b))
				i += 2
				continue
			}
		}
		if rest[0] == '%' && len(rest) >= 6 && (rest[1] == 'u' || rest[1] == 'U') {
			if r, err := strconv.ParseUint(rest[2:6], 16, 16); err == nil {
				decoded = utf8.AppendRune(decoded, rune(r))
				i += 5
				continue
			}
		}
		decoded = append(decoded, rest[0])
	}
	return string(decoded)
}

// normalizations are the things that some backend does to a path before routing it.
var normalizations = []func(string) string{
	decode,
	// Routers that decode segment by segment, such as Go's.
	func(path string) string { return decodeWhere(path, func(b byte) bool { return b != '/' }) },
	// No backend has a route that does not start with a slash.
	func(path string) string { return "/" + strings.TrimPrefix(path, "/") },
	// IIS and JavaScript's URL.
	func(path string) string { return strings.ReplaceAll(overlong.Replace(path), `\`, "/") },
	// Tomcat and Jetty.
	func(path string) string { return pathParameters.ReplaceAllString(path, "") },
	func(path string) string { return doubledSlashes.ReplaceAllString(path, "/") },
	func(path string) string { return windowsNoise.ReplaceAllString(path, "$1") },
	// PHP, IIS and Tomcat run a script whatever follows its name.
	func(path string) string { return pathInfo.ReplaceAllString(path, "$1") },
	// Parsed once more as a URL, it ends at ? or #, and //host is not part of it.
	func(path string) string {
		if end := strings.IndexAny(path, "?#"); end >= 0 {
			return path[:end]
		}
		return path
	},
	func(path string) string {
		if rest, ok := strings.CutPrefix(path, "//"); ok {
			_, rest, _ = strings.Cut(strings.TrimLeft(rest, "/"), "/")
			return "/" + rest
		}
		return path
	},
	// Spring trims each segment, and JavaScript's URL drops tabs and line ends.
	func(path string) string {
		segments := strings.Split(path, "/")
		for i, segment := range segments {
			segments[i] = strings.TrimFunc(segment, isBlank)
		}
		return tabsAndLineEnds.Replace(strings.Join(segments, "/"))
	},
}

// isPlain reports whether no normalization changes a path. Most paths are plain.
func isPlain(path string) bool {
	lastSlash := strings.LastIndexByte(path, '/')
	for i := range len(path) {
		b := path[i]
		if b <= ' ' || b >= utf8.RuneSelf {
			return false
		}
		switch b {
		case '%', ';', '?', '#', '(', '$', '\\':
			return false
		case '/':
			if i > 0 && path[i-1] == '/' {
				return false
			}
		case '.':
			// A dot is plain only within the last segment, as in a file's extension.
			if i < lastSlash || i == len(path)-1 {
				return false
			}
		}
	}
	return strings.HasPrefix(path, "/")
}

func tooMany(paths []string) bool {
	size := 0
	for _, path := range paths {
		size += len(path)
	}
	return len(paths) > maxReadings || size > maxReadingBytes
}

// appendPaths adds the readings of a URL's path. It returns false if there are
// too many to follow.
func appendPaths(paths []string, u *url.URL) ([]string, bool) {
	add := func(path string) { paths = addOnce(paths, path) }
	from := len(paths)
	add(u.Path)
	if u.RawPath == "" && isPlain(u.Path) {
		return paths, true
	}
	// Express routes before decoding, so that %2F is no slash there.
	add(decodeWhere(u.EscapedPath(), func(b byte) bool {
		return b >= utf8.RuneSelf || strings.IndexByte(" \"<>^`{|}", b) >= 0
	}))
	// Each new reading is normalized in turn, since a backend may combine several.
	for i := from; i < len(paths); i++ {
		if tooMany(paths) {
			return paths, false
		}
		for _, normalize := range normalizations {
			add(normalize(paths[i]))
		}
	}
	return paths, true
}
