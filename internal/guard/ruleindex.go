package guard

import (
	"path"
	"slices"
	"strings"

	"github.com/gatehouse/gatehouse/internal/guard/reading"
)

// A ruleIndex finds the few rules that a request could match, so that the others cost it
// nothing. It only ever rules out: each candidate's own matcher still decides.
type ruleIndex struct {
	rules []*Rule
	// root has the rules without a path prefix, which are candidates for every request.
	root prefixNode
}

// A prefixNode is a node of a trie. It has the positions of the rules whose prefix ends at it.
type prefixNode struct {
	positions []int
	// children[i] continues the prefix with the byte labels[i].
	labels   string
	children []*prefixNode
}

// child returns nil if no prefix continues with that byte.
func (n *prefixNode) child(label byte) *prefixNode {
	if i := strings.IndexByte(n.labels, label); i >= 0 {
		return n.children[i]
	}
	return nil
}

func (index *ruleIndex) add(rule *Rule) {
	position := len(index.rules)
	index.rules = append(index.rules, rule)
	if len(rule.PathPrefixes) == 0 {
		index.root.positions = append(index.root.positions, position)
	}
	for _, prefix := range rule.PathPrefixes {
		node := &index.root
		for i := range len(prefix) {
			if node.child(prefix[i]) == nil {
				node.labels += prefix[i : i+1]
				node.children = append(node.children, new(prefixNode))
			}
			node = node.child(prefix[i])
		}
		node.positions = append(node.positions, position)
	}
}

// candidates appends to found the positions of the rules that may match, in their order.
func (index *ruleIndex) candidates(readings *reading.Readings, found []int) []int {
	if readings.Boundless {
		for position := range index.rules {
			found = append(found, position)
		}
		return found
	}
	found = append(found, index.root.positions...)
	if len(index.root.children) == 0 {
		return found
	}
	for _, paths := range [...][]string{readings.Paths, readings.Near} {
		for _, one := range paths {
			found = index.root.appendAlong(path.Clean(strings.ToLower(one)), found)
		}
	}
	slices.Sort(found)
	return slices.Compact(found)
}

// appendAlong adds the rules below n whose prefix starts a cleaned path. Cleaning drops a
// final slash, so the path is followed as if it had one.
func (n *prefixNode) appendAlong(cleaned string, found []int) []int {
	for i := range len(cleaned) {
		n = n.child(cleaned[i])
		if n == nil {
			return found
		}
		found = append(found, n.positions...)
	}
	if last := n.child('/'); last != nil {
		found = append(found, last.positions...)
	}
	return found
}
