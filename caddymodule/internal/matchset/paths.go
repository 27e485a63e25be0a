package matchset

import (
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
)

// A correction turns one habit from another framework into Caddy's syntax.
type correction struct {
	habit       *regexp.Regexp
	replacement string
	reason      string
}

const (
	parameterReason = "Caddy's patterns have no named parameters"
	wildcardNames   = "splat|path|filepath|rest|any|all|wildcard|action|slug"
)

// corrections are applied in turn, so that a pattern with several slips gets one answer.
var corrections = []correction{
	{regexp.MustCompile(`^[\s'“”‘’]+|[\s'“”‘’]+$`), "", "it has quotes or spaces around it"},
	{regexp.MustCompile(`(?i)^https?://[^/]*`), "", "a pattern has no scheme or host"},
	{regexp.MustCompile(`[,;]$`), "", "patterns are separated by spaces alone"},
	{regexp.MustCompile(`\?(\w[^/]+|[^/]*=.*)$`), "", "a path has no query; match that with `query`"},
	{regexp.MustCompile(`#.*$`), "", "clients send no fragment"},
	{regexp.MustCompile(`<[^<>/]+>`), "*", parameterReason},                                       // Flask, Django
	{regexp.MustCompile(`/:[A-Za-z_]\w*(\([^()]*\))?[?*+]?`), "/*", parameterReason},              // Express, Rails
	{regexp.MustCompile(`/\[\[?(\.\.\.)?[A-Za-z_]\w+\]\]?(/|$)`), "/*$2", parameterReason},        // Next.js
	{regexp.MustCompile(`/\*(` + wildcardNames + `)$`), "/*", "Caddy's wildcards have no names"},  // Gin, Express 5
	{regexp.MustCompile(`/\.\.\.$`), "/*", "only * is a wildcard"},                                // Go's packages
	{regexp.MustCompile(`^(/[^*]+)/(\.[*+]|\(\.[*+]\))$`), "$1/*", "it is no regular expression"}, // but /.* is for dot files
	{regexp.MustCompile(`^\./`), "/", "a path has no dot segment"},
	{regexp.MustCompile(`^([^/*{^~(])`), "/$1", "a path starts with a slash"},
	{regexp.MustCompile(`//+`), "/", "it has a doubled slash"},
}

var (
	// braces may hold one pair of their own, as in {id:[0-9]{4}}.
	braces = regexp.MustCompile(`\$?\{((?:[^{}]|\{[^{}]*\})*)\}`)
	// caddysOwn matches the placeholders that Caddy fills.
	caddysOwn = regexp.MustCompile(`^(http|env|file|system|time)\.`)
	// shorthands are what a Caddyfile makes of parameters that are named path, uuid and so on.
	shorthands = []string{
		"http.request.uri", "http.request.uri.path", "http.request.uri.path.dir", "http.request.uri.query",
		"http.request.uuid", "http.request.method", "http.request.port", "http.request.scheme",
	}
	alternatives = regexp.MustCompile(`\{([^{}:]*,[^{}:]*)\}`)
	regexpSigns  = regexp.MustCompile(`^[~^]|\$$|\\[dwsDWS./]|[.\])][+{]|\(\.\*\)|/\.\*/|\(\?|\)\?|\|`)
	innerGlobs   = regexp.MustCompile(`\*\*+.*[^*]`)
	// windowsSeparator is a backslash that escapes no wildcard.
	windowsSeparator = regexp.MustCompile(`\\[A-Za-z]`)
	nginxWords       = []string{"=", "~", "~*", "^~"}
)

// checkPath looks at one pattern. With restricts, the requests that match it are restricted.
func (c Context) checkPath(pattern string, restricts bool) *Mistake {
	method, rest, _ := strings.Cut(pattern, " ")
	switch {
	case slices.Contains(nginxWords, pattern):
		return mistakef("leave it out, and use `path_regexp` for a regular expression", "%q is nginx's modifier, and Caddy takes it for a path", pattern)
	case slices.Contains(commonMethods, method):
		return mistakef(write("method "+method)+" on a line of its own, beside "+"`"+strings.TrimSpace("path "+rest)+"`", "%q is a method, and stands among the paths", method)
	case strings.Contains(pattern, ",/"):
		return mistakef(inMatcher("path "+strings.ReplaceAll(pattern, ",/", " /")), "the pattern %q is taken for one path", pattern)
	case alternatives.MatchString(pattern) && !regexpSigns.MatchString(pattern):
		return mistakef(inMatcher("path "+expandAlternatives(pattern)), "the pattern %q never matches, since Caddy takes the braces for a placeholder", pattern)
	}
	if variable := unsetVariable(pattern); variable != "" {
		return mistakef("give it a value where Caddy runs", "the pattern %q holds the variable %s, which is not set", pattern, variable)
	}

	corrected, reasons := c.correct(pattern)
	if regexpSigns.MatchString(corrected) {
		return mistakef(inMatcher("path_regexp "+anchored(pattern)), "the pattern %q is written as a regular expression, which `path` does not read", pattern)
	}
	if len(reasons) > 0 {
		return mistakef(write(corrected), "the pattern %q does not match what it seems to: %s", pattern, strings.Join(reasons, "; "))
	}
	return c.checkGlob(pattern, restricts)
}

func inMatcher(line string) string { return write(line) + " in a named matcher" }

// correct returns the pattern that was probably meant, and why it differs.
func (c Context) correct(pattern string) (corrected string, reasons []string) {
	corrected = braces.ReplaceAllStringFunc(pattern, func(placeholder string) string {
		name := braces.FindStringSubmatch(placeholder)[1]
		isFilled := caddysOwn.MatchString(name) || c.Defined(name)
		switch {
		case isFilled && !slices.Contains(shorthands, name):
			return placeholder
		case name == "$": // Go's ServeMux
			return ""
		}
		return "*"
	})
	if corrected != pattern {
		reasons = append(reasons, parameterReason+", and Caddy takes the braces for a placeholder")
	}
	corrected, further := applyCorrections(corrected, corrections)
	return corrected, append(reasons, further...)
}

func applyCorrections(pattern string, all []correction) (corrected string, reasons []string) {
	for _, fix := range all {
		fixed := fix.habit.ReplaceAllString(pattern, fix.replacement)
		if fixed != pattern && !slices.Contains(reasons, fix.reason) {
			reasons = append(reasons, fix.reason)
		}
		pattern = fixed
	}
	return pattern, reasons
}

// checkGlob looks at a pattern that is in Caddy's own syntax.
func (c Context) checkGlob(pattern string, restricts bool) *Mistake {
	_, malformed := path.Match(pattern, "")
	segments := strings.Split(pattern, "/")
	hasClass := strings.ContainsAny(pattern, "?[")
	// With one star, at either end, Caddy compares the rest letter by letter.
	literal := strings.Count(pattern, "*") == 1 && strings.Trim(pattern, "*") != pattern
	coversRest := restricts && strings.HasSuffix(pattern, "*")
	// A rule that restricts covers a path with and without its slash, so the slash says "folder".
	meansFolder := restricts && c.Restricts && strings.HasSuffix(pattern, "/") && !slices.Contains(c.Siblings, pattern+"*")

	switch {
	case c.Restricts && windowsSeparator.MatchString(pattern):
		return mistakef(write(strings.ReplaceAll(pattern, `\`, "/")), "the pattern %q has a backslash where a path has a slash", pattern)
	case malformed != nil:
		return mistakef("close the bracket, or write `\\[` for the character itself", "the pattern %q is malformed, and never matches", pattern)
	case slices.Contains(segments, ".") || slices.Contains(segments, ".."):
		return mistakef(write(path.Clean(pattern)), "the pattern %q never matches, since a path with a dot segment is refused", pattern)
	case innerGlobs.MatchString(pattern):
		return mistakef(inMatcher("path_regexp "+globAsRegexp(pattern)), "in the pattern %q, ** covers one segment only, since it is not at the end", pattern)
	case leadingStarIsNarrow(pattern):
		return mistakef(inMatcher("path_regexp "+globAsRegexp(pattern)), "in the pattern %q, the first * covers no segment, since another * stands in the middle", pattern)
	case hasClass && literal && !coversRest:
		return mistakef(inMatcher("path_regexp "+globAsRegexp(pattern)), "in the pattern %q, Caddy takes ? and [ literally, since its only * is at one end", pattern)
	case meansFolder && pattern == "/":
		return mistakef("write `*` for every path, or "+inMatcher("path_regexp ^/$")+" for that one", "the pattern %q matches that one path, and nothing under it", pattern)
	case meansFolder:
		remedy := write(pattern+"*") + " for all under it, or `" + strings.TrimSuffix(pattern, "/") + "` for that one path, with or without the slash"
		return mistakef(remedy, "the pattern %q matches that one path, and nothing under it", pattern)
	}
	return nil
}

// leadingStarIsNarrow reports whether a pattern seems to match at any depth, as */admin/* does,
// but is a glob to Caddy. There a star stops at a slash, and every path starts with one.
func leadingStarIsNarrow(pattern string) bool {
	return strings.HasPrefix(pattern, "*") && strings.Contains(strings.Trim(pattern, "*"), "*")
}

var environmentPlaceholder = regexp.MustCompile(`\{env\.([^{}]+)\}`)

func unsetVariable(pattern string) string {
	for _, match := range environmentPlaceholder.FindAllStringSubmatch(pattern, -1) {
		if _, isSet := os.LookupEnv(match[1]); !isSet {
			return match[1]
		}
	}
	return ""
}

// expandAlternatives does what a shell does with the first {a,b}.
func expandAlternatives(pattern string) string {
	at := alternatives.FindStringSubmatchIndex(pattern)
	var patterns []string
	for word := range strings.SplitSeq(pattern[at[2]:at[3]], ",") {
		patterns = append(patterns, pattern[:at[0]]+word+pattern[at[1]:])
	}
	return strings.Join(patterns, " ")
}

// anchored returns a regular expression that was written as a path, as path_regexp needs it.
func anchored(pattern string) string {
	pattern = strings.TrimLeft(pattern, "~* ")
	if stem, endsInGlob := strings.CutSuffix(pattern, "/*"); endsInGlob {
		pattern = stem + "/"
	}
	pattern = strings.ReplaceAll(pattern, "/*/", "/[^/]+/")
	if strings.HasPrefix(pattern, "/") {
		return "^" + pattern
	}
	return pattern
}

var globTokens = strings.NewReplacer("**/", "(.*/)?", "**", ".*", "*", "[^/]*", "?", "[^/]", ".", `\.`)

func globAsRegexp(pattern string) string {
	start, end := "^", "$"
	if strings.HasPrefix(pattern, "*") {
		start = ""
	}
	if strings.HasSuffix(pattern, "*") {
		end = ""
	}
	return start + globTokens.Replace(strings.Trim(pattern, "*")) + end
}

// regexpCorrections are the habits from path patterns and routers that turn up in path_regexp.
var regexpCorrections = []correction{
	{regexp.MustCompile(`^/(\^.*)/[gi]*$`), "$1", "Go's regular expressions have no slashes around them"},
	{regexp.MustCompile(`^\^(\w)`), "^/$1", "a path starts with a slash"},
	{regexp.MustCompile(`/\*/`), "/[^/]+/", "* repeats the slash before it"},
	{regexp.MustCompile(`/\*\$$`), "/", "* repeats the slash before it"},
	{regexp.MustCompile(`/(\{[A-Za-z_][\w.]*\}|:[A-Za-z_]\w*|<[\w:]+>)`), "/[^/]+", "a regular expression has no named parameters or placeholders"},
	{regexp.MustCompile(`\\\?.*$`), "$$", "a path has no query; match that with `query`"},
}

func checkPathRegexp(pattern string) *Mistake {
	corrected, reasons := applyCorrections(pattern, regexpCorrections)
	if len(reasons) == 0 {
		return nil
	}
	return mistakef(write("path_regexp "+corrected), "the expression `%s` does not match what it seems to: %s", pattern, strings.Join(reasons, "; "))
}
