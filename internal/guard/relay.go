package guard

import (
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/guard/reading"
)

// A relay's backend knows nothing of the gateway's throttle, rules or revocations. So callers
// must reach neither its token endpoints, nor any of it with a token that was not checked.

// screenBackendSignIn refuses a request that the backend could take for a sign-in, whoever
// the caller is and even on a public route.
func (p *Pass) screenBackendSignIn(r *http.Request) *refusal {
	paths := p.guard.BackendSignInPaths
	if len(paths) == 0 || !reading.MayReach(r, p.origin.URL, paths) {
		return nil
	}
	return badRequest("The backend could take this request for a sign-in, so it is not passed on. Sign in at the gateway's token endpoint.")
}

// maxHeaderParts bounds the look-ups that an anonymous request can cause.
const maxHeaderParts = 64

// holdsRelayedToken reports whether an Authorization header has a token that a relay handed
// out, live or revoked. Such a token has no known form, so the store is asked.
func (p *Pass) holdsRelayedToken(r *http.Request, header string) (bool, error) {
	if p.dryRun != nil {
		return false, nil // it has no store to ask
	}
	scheme, token := access.Credentials(header)
	configHasRelay := p.guard.ConfigHasRelay != nil && p.guard.ConfigHasRelay()
	// Another gateway on the same store may have a relay, so a bearer token is always looked up.
	if !configHasRelay && !strings.EqualFold(scheme, "Bearer") && !strings.EqualFold(scheme, "Basic") {
		return false, nil
	}
	if strings.EqualFold(scheme, "Basic") {
		token = basicToken(token)
	}
	_, err := p.gate.Checker.Record(r.Context(), token)
	if !errors.Is(err, access.ErrInvalid) {
		return true, err
	}
	parts := headerParts(header)
	if len(parts) > maxHeaderParts {
		return configHasRelay, nil
	}
	return p.gate.Checker.AnyRelayed(r.Context(), parts)
}

// headerParts returns each part of an Authorization header that a lenient backend could take
// for its token: the token of any scheme or of none, a parameter's value, or a half of Basic.
func headerParts(header string) []string {
	scheme, rest := access.Credentials(header)
	parts := []string{rest}
	if strings.EqualFold(scheme, "Basic") {
		user, password, _ := strings.Cut(decodeBasic(rest), ":")
		parts = append(parts, strings.TrimSpace(user), strings.TrimSpace(password))
	}
	isSeparator := func(r rune) bool { return r <= ' ' || strings.ContainsRune(`,;"'`, r) }
	for word := range strings.FieldsFuncSeq(header, isSeparator) {
		_, afterEquals, _ := strings.Cut(word, "=")
		_, afterColon, _ := strings.Cut(word, ":")
		parts = append(parts, word, afterEquals, afterColon)
	}
	for _, part := range slices.Clone(parts) {
		if decoded, err := url.PathUnescape(part); err == nil {
			parts = append(parts, decoded)
		}
	}
	slices.Sort(parts)
	return slices.Compact(parts)
}
