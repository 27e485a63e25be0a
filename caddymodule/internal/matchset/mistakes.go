package matchset

import (
	"encoding/json"
	"fmt"
	"maps"
	"net"
	"regexp"
	"slices"
	"strings"
)

// A Mistake keeps a matcher from matching what its author plainly meant.
type Mistake struct{ Detail, Remedy string }

// A Context is what the search for mistakes knows beside the matchers.
type Context struct {
	// Restricts is set for require and rate_limit. The other rules open something up, and
	// are judged before the caller is known.
	Restricts bool
	// Siblings are the path patterns of the directive's rules of the same kind.
	Siblings []string
	// Defined reports whether a handler of the config, such as `map`, defines a placeholder.
	Defined func(placeholder string) bool
	// CallerFields has the names under http.auth.user, each with the values that it can
	// have, or nil for any.
	CallerFields map[string][]string
}

// Mistakes returns those of all matchers in the set.
func (set Set) Mistakes(c Context) (mistakes []Mistake) {
	set.each(false, func(name string, raw json.RawMessage, negated bool) {
		var checks []*Mistake
		switch name {
		case "path":
			for _, pattern := range decode[[]string](raw) {
				checks = append(checks, c.checkPath(pattern, c.Restricts != negated))
			}
		case "path_regexp":
			checks = append(checks, checkPathRegexp(decode[regexpJSON](raw).Pattern))
		case "method":
			for _, method := range decode[[]string](raw) {
				checks = append(checks, checkMethod(method))
			}
		case "host":
			for _, host := range decode[[]string](raw) {
				checks = append(checks, checkHost(host))
			}
		case "header", "header_regexp":
			for _, field := range keysOf(raw) {
				checks = append(checks, checkHeader(field))
			}
		case "expression":
			checks = c.checkExpression(decodeExpression(raw).Expr, c.Restricts != negated)
		case "query":
			for _, parameter := range keysOf(raw) {
				checks = append(checks, checkQuery(parameter, decode[map[string][]string](raw)[parameter]))
			}
		case "vars", "vars_regexp":
			for _, variable := range keysOf(raw) {
				checks = append(checks, c.checkVariable(variable, decode[map[string][]string](raw)[variable]))
			}
		}
		checks = append(checks, c.checkPlaceholders(string(raw)))
		for _, mistake := range checks {
			if mistake != nil && !slices.Contains(mistakes, *mistake) {
				mistakes = append(mistakes, *mistake)
			}
		}
	})
	return mistakes
}

func mistakef(remedy, format string, args ...any) *Mistake {
	return &Mistake{Detail: fmt.Sprintf(format, args...), Remedy: remedy}
}

func write(text string) string { return "write `" + text + "`" }

var (
	commonMethods = []string{"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"}
	// otherMethods are those of the IANA's registry, and of caches, that are spelt much
	// like a common one.
	otherMethods = []string{"PRI", "SET", "PUSH", "PULL", "PORT", "PURGE", "BAN", "LIST", "LOCK", "COPY", "MOVE", "READ"}
)

func checkMethod(written string) *Mistake {
	if strings.HasPrefix(written, "/") {
		return mistakef(write("path "+written)+" on a line of its own", "%q is a path, and stands among the methods", written)
	}
	if slices.Contains([]string{"*", "ALL", "ANY"}, strings.ToUpper(written)) {
		return mistakef("leave `method` out, to match every method", "no request has the method %q", written)
	}
	isSeparator := func(r rune) bool { return strings.ContainsRune(`,|;/ []()'"^$`, r) }
	var meant []string
	for _, method := range strings.FieldsFunc(strings.ToUpper(written), isSeparator) {
		meant = append(meant, correctMethod(method))
	}
	if corrected := strings.Join(meant, " "); corrected != written {
		return mistakef(write("method "+corrected), "no request has the method %q", written)
	}
	return nil
}

// correctMethod leaves a method alone unless it is one slip away from a common one.
func correctMethod(method string) string {
	if slices.Contains(commonMethods, method) || slices.Contains(otherMethods, method) {
		return method
	}
	if method == "DEL" {
		return "DELETE"
	}
	for _, common := range commonMethods {
		if oneSlipApart(method, common) {
			return common
		}
	}
	return method
}

// oneSlipApart reports whether a letter is missing, added or wrong, or two are swapped.
func oneSlipApart(a, b string) bool {
	for a != "" && b != "" && a[0] == b[0] {
		a, b = a[1:], b[1:]
	}
	for a != "" && b != "" && a[len(a)-1] == b[len(b)-1] {
		a, b = a[:len(a)-1], b[:len(b)-1]
	}
	swapped := len(a) == 2 && len(b) == 2 && a[0] == b[1] && a[1] == b[0]
	return swapped || max(len(a), len(b)) == 1
}

func checkHost(written string) *Mistake {
	if strings.Contains(written, "{") {
		return nil
	}
	var hosts []string
	for host := range strings.FieldsFuncSeq(written, func(r rune) bool { return r == ',' || r == ' ' }) {
		if _, rest, hasScheme := strings.Cut(host, "://"); hasScheme {
			host = rest
		}
		host, _, _ = strings.Cut(host, "/")
		if name, _, err := net.SplitHostPort(host); err == nil {
			host = name
		}
		if strings.HasPrefix(host, ".") {
			host = "*" + host // nginx's form
		}
		hosts = append(hosts, host)
	}
	if corrected := strings.Join(hosts, " "); corrected != written {
		return mistakef(write("host "+corrected), "no request has the host %q, since Caddy compares the name alone", written)
	}
	return nil
}

const identityPrefix = "x-gatehouse-"

func checkHeader(field string) *Mistake {
	if strings.HasPrefix(strings.ToLower(field), identityPrefix) {
		return identityHeaderMistake(field)
	}
	if name, _, hasColon := strings.Cut(field, ":"); hasColon && name != "" {
		return mistakef(write("header "+name+" <value>"), "no request has the header %q", name+":")
	}
	return nil
}

func identityHeaderMistake(field string) *Mistake {
	name := strings.ReplaceAll(strings.TrimPrefix(strings.ToLower(field), identityPrefix), "-", "_")
	if name == "user" {
		name = "id"
	}
	return mistakef("match on the placeholder {http.auth.user."+name+"}, with `vars` or `vars_regexp`",
		"rules see %s as the client sent it, since Gatehouse sets that header only afterwards", field)
}

func checkQuery(parameter string, values []string) *Mistake {
	if name, marked := strings.CutPrefix(parameter, "?"); marked {
		return mistakef(write("query "+name+"=<value>"), "the parameter %q starts with a question mark", parameter)
	}
	for _, value := range values {
		if _, rest, _ := strings.Cut(value, "&"); strings.Contains(rest, "=") {
			return mistakef("separate the parameters of `query` with spaces", "the value of the parameter %q holds a further parameter after &", parameter)
		}
	}
	return nil
}

const callerPrefix = "http.auth.user."

// checkVariable looks at one variable of `vars`, or of `vars_regexp`, which has no values.
func (c Context) checkVariable(variable string, values []string) *Mistake {
	if strings.HasPrefix(variable, callerPrefix) {
		return mistakef(write("{"+variable+"}"), "%s is a placeholder, and without braces it names a variable that nothing sets", variable)
	}
	field, isCallers := strings.CutPrefix(strings.Trim(variable, "{}"), callerPrefix)
	if !isCallers {
		return nil
	}
	possible := c.CallerFields[field]
	for _, value := range values {
		switch {
		case value == "" || strings.Contains(value, "{"):
		case field == "roles" && value != "self-service" && !strings.Contains(value, ","):
			return mistakef(write("vars_regexp "+variable+" (^|,)"+regexp.QuoteMeta(value)+"(,|$)"),
				"%s lists all of a caller's roles, so `vars` misses a caller who has another role beside %s", variable, value)
		case possible != nil && !slices.Contains(possible, value):
			return mistakef("write one of "+strings.Join(possible, ", "), "%s is never %q", variable, value)
		}
	}
	return nil
}

var (
	callerPlaceholder         = regexp.MustCompile(`\{http\.auth\.user\.([^{}"]*)\}`)
	identityHeaderPlaceholder = regexp.MustCompile(`(?i)\{http\.request\.header\.(x-gatehouse-[\w-]+)\}`)
)

// checkPlaceholders looks at a matcher's whole JSON, since any matcher may hold one.
func (c Context) checkPlaceholders(text string) *Mistake {
	if match := identityHeaderPlaceholder.FindStringSubmatch(text); match != nil {
		return identityHeaderMistake(match[1])
	}
	for _, match := range callerPlaceholder.FindAllStringSubmatch(text, -1) {
		if !c.Restricts {
			return mistakef("use `require` for what depends on the caller", "this rule is judged before the caller is known, so %s is empty", match[0])
		}
		if _, known := c.CallerFields[match[1]]; !known && !c.Defined(callerPrefix+match[1]) {
			fields := slices.Sorted(maps.Keys(c.CallerFields))
			return mistakef("write one of "+strings.Join(fields, ", ")+" after "+callerPrefix, "there is no placeholder %s", match[0])
		}
	}
	return nil
}
