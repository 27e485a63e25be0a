package matchset

import (
	"regexp"
	"strings"
)

// quoted is a string of CEL that has no escape in it.
const quoted = `'[^'\\]*'|"[^"\\]*"`

var (
	quotedText = regexp.MustCompile(quoted)
	// matcherCall finds one of Caddy's matchers in an expression, if all its arguments are such strings.
	matcherCall = regexp.MustCompile(`\b(path|method|host)\(((?:\s*(?:` + quoted + `)\s*,?)+)\)`)
)

// checkExpression looks at the matchers that an expression calls. With restricts, the requests
// that match the expression are restricted.
func (c Context) checkExpression(expression string, restricts bool) (checks []*Mistake) {
	// The expression is not parsed, so any negation may be about any call.
	restricts = restricts && !strings.Contains(strings.ReplaceAll(expression, "!=", ""), "!")
	for _, call := range matcherCall.FindAllStringSubmatch(expression, -1) {
		for _, argument := range quotedText.FindAllString(call[2], -1) {
			text := argument[1 : len(argument)-1]
			switch call[1] {
			case "path":
				checks = append(checks, c.checkPathInExpression(text, restricts))
			case "method":
				checks = append(checks, checkMethod(text))
			case "host":
				checks = append(checks, checkHost(text))
			}
		}
	}
	return checks
}

// checkPathInExpression minds that an expression's patterns are read by Caddy alone.
func (c Context) checkPathInExpression(pattern string, restricts bool) *Mistake {
	if mistake := c.checkPath(pattern, restricts); mistake != nil {
		return mistake
	}
	stem, endsInStar := strings.CutSuffix(pattern, "*")
	if restricts && endsInStar && strings.Contains(strings.TrimPrefix(stem, "*"), "*") {
		return mistakef(inMatcher("path "+pattern), "inside an expression, the final * of %q covers one segment only", pattern)
	}
	return nil
}
