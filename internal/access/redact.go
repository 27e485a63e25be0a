package access

import (
	"regexp"
	"strings"
)

var secretForm = regexp.MustCompile("(" + tokenPrefix + "|" + ticketPrefix + ")[A-Za-z0-9_-]{20,}")

// HoldsSecret reports whether a token or a ticket that a gateway made may be in a text.
func HoldsSecret(text string) bool {
	return strings.Contains(text, tokenPrefix) || strings.Contains(text, ticketPrefix)
}

// Redact replaces each such token and ticket in a text.
func Redact(text, replacement string) string {
	if !HoldsSecret(text) {
		return text
	}
	return secretForm.ReplaceAllLiteralString(text, replacement)
}
