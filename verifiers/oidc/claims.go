package oidc

import (
	"encoding/json"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// claims are a JSON object, with numbers as they were written.
type claims map[string]any

// find returns a claim, or nil. A name that no claim has may be a path with dots,
// whose steps may have dots too: kubernetes.io.namespace has two steps.
func (c claims) find(name string) any {
	if value, ok := c[name]; ok {
		return value
	}
	for i := len(name) - 1; i > 0; i-- {
		if name[i] != '.' {
			continue
		}
		if inner, ok := c[name[:i]].(map[string]any); ok {
			if value := claims(inner).find(name[i+1:]); value != nil {
				return value
			}
		}
	}
	return nil
}

// first returns the first of the names that has a value, or "".
func (c claims) first(names ...string) string {
	for _, name := range names {
		if value := c.find(name); value != nil && value != "" {
			return name
		}
	}
	return ""
}

// text returns a claim that is a string, a number or a boolean, or else "".
func (c claims) text(name string) string { return textOf(c.find(name)) }

func textOf(value any) string {
	switch value := value.(type) {
	case string:
		return value
	case json.Number:
		return value.String()
	case bool:
		return strconv.FormatBool(value)
	}
	return ""
}

// isScopeClaim reports whether a claim is one whose text is a list, separated by spaces.
func isScopeClaim(name string) bool { return name == "scope" || name == "scp" }

// items returns those of a claim that is a list. Any other claim is its own only item.
func (c claims) items(name string) []any {
	value := c.find(name)
	if text, isText := value.(string); isText && isScopeClaim(name) {
		var words []any
		for word := range strings.FieldsSeq(text) {
			words = append(words, word)
		}
		return words
	}
	switch value := value.(type) {
	case nil:
		return nil
	case []any:
		return value
	default:
		return []any{value}
	}
}

// texts returns those of a claim's items that are not lists or objects.
func (c claims) texts(name string) (texts []string) {
	for _, item := range c.items(name) {
		if text := textOf(item); text != "" {
			texts = append(texts, text)
		}
	}
	return texts
}

// groups returns the groups in a claim, and the shape of a part that gives none.
func (c claims) groups(name string) (groups []string, unread string) {
	for _, item := range c.items(name) {
		switch item := item.(type) {
		case string, json.Number:
			groups = append(groups, textOf(item))
		case map[string]any:
			named, ok := claims(item).asGroups()
			groups = append(groups, named...)
			if !ok {
				unread = "an object that neither has a name, value or id, nor is a set of groups"
			}
		case []any:
			unread = "a list within a list"
		case bool:
			unread = "a boolean"
		}
	}
	return groups, unread
}

// asGroups reads an object that describes one group, or whose keys are groups, as
// those of Zitadel's roles are.
func (c claims) asGroups() (groups []string, ok bool) {
	for _, field := range [...]string{"name", "value", "id"} {
		switch c[field].(type) {
		case string, json.Number:
			return []string{c.text(field)}, true
		}
	}
	for _, key := range slices.Sorted(maps.Keys(c)) {
		_, isObject := c[key].(map[string]any)
		if isObject || c[key] == true {
			groups = append(groups, key)
		} else if c[key] != false {
			return nil, false
		}
	}
	return groups, true
}
