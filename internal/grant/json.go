package grant

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
)

const maxJSONDepth = 32

func parseJSON(body string, fieldSize int) (parameters, error) {
	p := parameters{}
	if strings.TrimSpace(body) == "" {
		return p, nil
	}
	err := json.Unmarshal([]byte(body), new(json.RawMessage))
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return nil, fmt.Errorf("it is not valid JSON at byte %d", syntax.Offset)
	}
	if tooDeep(body) {
		return nil, fmt.Errorf("its JSON nests deeper than %d levels", maxJSONDepth)
	}
	// Read member by member, since decoding a map would hide a repeated name.
	decoder := json.NewDecoder(strings.NewReader(body))
	opening, _ := decoder.Token() // here and below, the syntax is known to be good
	if opening != json.Delim('{') {
		return nil, errors.New("its JSON is not an object")
	}
	for decoder.More() {
		token, _ := decoder.Token()
		name, _ := token.(string)
		var raw json.RawMessage
		if err := decoder.Decode(&raw); err != nil {
			return nil, err
		}
		value, err := jsonValue(parameterName(name), raw)
		if err != nil {
			return nil, err
		}
		if err := p.add(name, value, fieldSize); err != nil {
			return nil, err
		}
	}
	return p, nil
}

// jsonValue returns a member's value as a form would have it.
func jsonValue(name string, raw json.RawMessage) (string, error) {
	if bytes.ContainsAny(raw[:1], "-0123456789") {
		return string(raw), nil // a script may leave a PIN unquoted
	}
	if strings.HasPrefix(name, "scope") {
		return jsonScope(raw), nil
	}
	var text string
	err := json.Unmarshal(raw, &text)
	if err != nil && slices.Contains(known, name) {
		return "", fmt.Errorf("the parameter %s is not a string", name)
	}
	return text, nil
}

// jsonScope returns the words of a string or a list. It drops anything else, unless that
// seems to ask for roles.
func jsonScope(raw json.RawMessage) string {
	var text string
	if json.Unmarshal(raw, &text) == nil {
		return text
	}
	var items []json.RawMessage
	if json.Unmarshal(raw, &items) == nil {
		words := make([]string, len(items))
		for i, item := range items {
			words[i] = jsonScope(item)
		}
		return strings.Join(words, " ")
	}
	if asksForRoles(string(raw)) {
		return string(raw)
	}
	return ""
}

func tooDeep(body string) bool {
	decoder := json.NewDecoder(strings.NewReader(body))
	decoder.UseNumber()
	for depth := 0; depth <= maxJSONDepth; {
		token, err := decoder.Token()
		if err != nil {
			return false
		}
		switch token {
		case json.Delim('{'), json.Delim('['):
			depth++
		case json.Delim('}'), json.Delim(']'):
			depth--
		}
	}
	return true
}
