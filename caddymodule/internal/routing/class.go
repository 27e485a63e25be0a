package routing

import "slices"

// maxClasses limits the classes that have the same guardState. Each matcher could
// otherwise double their number.
const maxClasses = 64

// A class is a set of requests that have taken the same path through the routes.
type class struct {
	guardState
	// conditions are what the matchers on that path have established about them.
	conditions []condition
	groups     []group
}

// A guardState is how a class of requests relates to the guards.
type guardState struct {
	// guard is the innermost guard that they are inside, if any.
	guard *guard
	// protected is set if a guard around them refuses some requests.
	protected bool
	// roleGuard is a guard around them that has require rules.
	roleGuard *guard

	// fallback is the innermost error or intercept route that takes over their errors or replies.
	fallback *fallback
	// exitedGuard is the guard that had returned before this error or intercept route ran.
	exitedGuard *guard
	// wasProtected is what protected was inside exitedGuard.
	wasProtected bool
	// exitedRoleGuard is such a guard with require rules, until another guard replaces them.
	exitedRoleGuard *guard

	// rewritten is set if their path may differ from the one that the client sent.
	rewritten bool
	// skipped is a guard that they missed because two route groups have the same name.
	skipped *guard
	// answeredBy is the proxy that has answered them. They are followed further only to
	// find the guards that come too late.
	answeredBy *proxy
}

// A group is a route group of which a request has already taken one route. list numbers
// the route list in which it did. Caddy remembers only the name, for the whole request,
// and so skips routes of that name in other lists too.
type group struct {
	name string
	list int
}

func (c class) equal(other class) bool {
	return c.guardState == other.guardState && slices.Equal(c.conditions, other.conditions) && slices.Equal(c.groups, other.groups)
}

// forget drops the conditions on the parts of a request that may have changed.
func forget(classes []class, changed part) []class {
	return mapClasses(classes, func(c *class) {
		c.conditions = slices.DeleteFunc(slices.Clone(c.conditions), func(f condition) bool { return f.reads&changed != 0 })
	})
}

// mapClasses returns changed copies. Classes share their slices, so change must not write to one.
func mapClasses(classes []class, change func(*class)) []class {
	classes = slices.Clone(classes)
	for i := range classes {
		change(&classes[i])
	}
	return classes
}

// union joins lists of classes and drops repeats. If too many have the same guardState,
// they are merged into one with only the conditions that they share. That can cause a
// false warning, but keeps the walk short.
func union(lists ...[]class) (all []class) {
	var order []guardState
	alike := map[guardState][]class{}
	for _, c := range slices.Concat(lists...) {
		peers := alike[c.guardState]
		if peers == nil {
			order = append(order, c.guardState)
		} else if slices.ContainsFunc(peers, c.equal) {
			continue
		}
		if len(peers) == maxClasses {
			for _, peer := range peers {
				c.conditions = common(c.conditions, peer.conditions)
				c.groups = common(c.groups, peer.groups)
			}
			peers = nil
		}
		alike[c.guardState] = append(peers, c)
	}
	for _, s := range order {
		all = append(all, alike[s]...)
	}
	return all
}

func common[T comparable](a, b []T) []T {
	return slices.DeleteFunc(slices.Clone(a), func(item T) bool { return !slices.Contains(b, item) })
}

// appendCopy appends to a list without writing to its array, which may be shared.
func appendCopy[T any](list []T, item T) []T { return append(slices.Clip(list), item) }
