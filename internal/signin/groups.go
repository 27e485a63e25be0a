package signin

import (
	"maps"
	"slices"
)

// GroupRules say what the groups of a provider or a domain mean here. Groups are
// spelled as in the config.
type GroupRules struct {
	Roles  map[string][]string
	Enroll []string
}

func (r GroupRules) groups() []string {
	return slices.Compact(slices.Sorted(slices.Values(slices.AppendSeq(slices.Clone(r.Enroll), maps.Keys(r.Roles)))))
}

// among returns those of the rules' groups that somebody is in.
func (r GroupRules) among(theirs []string, same func(a, b string) bool) []string {
	return slices.DeleteFunc(r.groups(), func(group string) bool {
		return !slices.ContainsFunc(theirs, func(their string) bool { return same(group, their) })
	})
}

func (r GroupRules) enrolls(groups []string) bool {
	return slices.ContainsFunc(groups, func(group string) bool { return slices.Contains(r.Enroll, group) })
}
