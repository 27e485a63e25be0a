package access

import (
	"slices"
	"strings"
)

// A ProviderGrant is what a provider granted to the holder of a token that is sent as it is.
type ProviderGrant struct {
	// Resources are those that the token is for, of the Listed ones in its sso block.
	Resources, Listed []string
	// NeedsOptIn is set for an application's ID token that works only at a directive which
	// names its resource.
	NeedsOptIn bool
	HasScope   func(scope string) bool
}

// A ResourcePolicy says which of the providers' resources a directive takes.
type ResourcePolicy struct {
	// Named has the directive's `resource`, and URL its `url`. Either may be empty.
	Named []string
	URL   string
}

// Takes reports whether the directive takes a resource of a provider that lists these.
//
// Without `resource`, a directive whose URL the provider lists takes no other URL, since that
// is another API's. A name that is no URL, such as Entra ID's GUID, may be its own.
func (p ResourcePolicy) Takes(resource string, listed []string) bool {
	if len(p.Named) > 0 {
		return slices.Contains(p.Named, resource)
	}
	if !slices.ContainsFunc(listed, p.IsOwnURL) {
		return true
	}
	return p.IsOwnURL(resource) || !isWebURL(resource)
}

// IsOwnURL reports whether a resource is the directive's URL. It forgives a final slash, the
// case of the host and the port of https, which are easily written in two ways.
func (p ResourcePolicy) IsOwnURL(resource string) bool {
	if p.URL == "" {
		return false
	}
	ownOrigin, ownPath := splitURL(p.URL)
	origin, path := splitURL(resource)
	return path == ownPath && strings.EqualFold(origin, ownOrigin)
}

// splitURL leaves out the port of https and a final slash.
func splitURL(url string) (origin, path string) {
	_, rest, _ := strings.Cut(url, "://")
	if slash := strings.IndexByte(rest, '/'); slash >= 0 {
		path = rest[slash:]
	}
	origin = strings.TrimSuffix(url, path)
	return strings.TrimSuffix(origin, ":443"), strings.TrimSuffix(path, "/")
}

func isWebURL(text string) bool {
	scheme, _, found := strings.Cut(text, "://")
	return found && (strings.EqualFold(scheme, "https") || strings.EqualFold(scheme, "http"))
}

// admits reports whether a provider's token is for a resource that the directive takes.
func (p ResourcePolicy) admits(grant *ProviderGrant) bool {
	if grant.NeedsOptIn && len(p.Named) == 0 {
		return false
	}
	return slices.ContainsFunc(grant.Resources, func(resource string) bool { return p.Takes(resource, grant.Listed) })
}

// MissingScopes returns those of a directive's scopes that a provider's token lacks. Other
// credentials have roles in place of scopes, and lack none.
func (s *Session) MissingScopes(site Site) (missing []string) {
	if s.Grant == nil {
		return nil
	}
	for _, scope := range site.Scopes {
		if !s.Grant.HasScope(scope) {
			missing = append(missing, scope)
		}
	}
	return missing
}
