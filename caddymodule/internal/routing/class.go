package routing

import "slices"

// maxClasses bounds the classes of one standing, which each matcher could double.
const maxClasses = 64

// A class is the requests that have come one way through the routes.
type class struct {
	standing
	facts  []fact
	groups []group
}

// A standing is how requests relate to the guards.
type standing struct {
	// guard is the innermost that they are inside, if any.
	guard *guard
	// protected means that a guard around them refuses somebody.
	protected bool
	// strict is a guard around them that has require rules.
	strict *guard

	// catcher is the innermost route that takes over their errors or replies.
	catcher *catcher
	// A catcher's requests have left the guard outrun, which wasProtected them. Nothing
	// has yet made up for the require rules of owed.
	outrun, owed *guard
	wasProtected bool

	// rewritten means that their path may differ from the one that the client sent.
	rewritten bool
	// skipped is a guard that they missed through a clash of group names.
	skipped *guard
	// answered is set on requests that a proxy has answered. They are followed further
	// only to see which guards come too late.
	answered *proxy
}

// A group is one of which a request has taken a route, in the list of that number.
// Caddy remembers the name for the whole request, whatever the list.
type group struct {
	name string
	list int
}

func (c class) equal(other class) bool {
	return c.standing == other.standing && slices.Equal(c.facts, other.facts) && slices.Equal(c.groups, other.groups)
}

// forget returns the classes as they are once parts of a request may have changed.
func forget(classes []class, changed part) []class {
	return each(classes, func(c *class) {
		c.facts = slices.DeleteFunc(slices.Clone(c.facts), func(f fact) bool { return f.reads&changed != 0 })
	})
}

// each returns changed copies. Classes share their slices, so change must not write to one.
func each(classes []class, change func(*class)) []class {
	classes = slices.Clone(classes)
	for i := range classes {
		change(&classes[i])
	}
	return classes
}

// union drops repeats. Too many classes of one standing become one, with what they
// have in common, which can add a warning but keeps the walk short.
func union(lists ...[]class) (all []class) {
	var order []standing
	alike := map[standing][]class{}
	for _, c := range slices.Concat(lists...) {
		peers := alike[c.standing]
		if peers == nil {
			order = append(order, c.standing)
		} else if slices.ContainsFunc(peers, c.equal) {
			continue
		}
		if len(peers) == maxClasses {
			for _, peer := range peers {
				c.facts, c.groups = common(c.facts, peer.facts), common(c.groups, peer.groups)
			}
			peers = nil
		}
		alike[c.standing] = append(peers, c)
	}
	for _, s := range order {
		all = append(all, alike[s]...)
	}
	return all
}

func common[T comparable](a, b []T) []T {
	return slices.DeleteFunc(slices.Clone(a), func(item T) bool { return !slices.Contains(b, item) })
}

func with[T any](list []T, item T) []T { return append(slices.Clip(list), item) }
