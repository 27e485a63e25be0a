package guard

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/gatehouse/gatehouse/internal/guard/reading"
)

// A Matcher judges a request under all its readings.
type Matcher interface {
	// May reports whether some reading matches, and Must whether each does.
	May(*http.Request, *reading.Readings) (bool, error)
	Must(*http.Request, *reading.Readings) (bool, error)
}

// A Rule is one public, require, rate_limit or allow_backslash line of a directive.
type Rule struct {
	Matcher Matcher
	// Text words the rule for logs, metrics and `explain`. It holds no secret.
	Text string
	// Roles are those of a require rule. The caller needs one of them.
	Roles []string
	// ReadsCaller is set if Matcher's answer may depend on who the caller is.
	ReadsCaller bool
	// PathPrefixes, if there are any, promise that Matcher takes only paths which start with
	// one of them, once they are cleaned and in lower case.
	PathPrefixes []string

	// rate is set for a rate_limit rule.
	rate    *rate
	matches atomic.Uint64
}

// Matches returns the number of requests that the rule has applied to.
func (rule *Rule) Matches() uint64 { return rule.matches.Load() }

// Rules are the settings of a directive that go by what is requested.
type Rules struct {
	Public []*Rule
	// These two pick from among the public requests.
	KeepAuthorization, Identify []*Rule
	AllowBackslash              []*Rule

	// restrictions has the require and rate_limit rules. Each applies wherever it may match.
	restrictions ruleIndex
	readCaller   bool
}

// AddRequire adds a rule that asks for one of its roles.
func (rules *Rules) AddRequire(rule *Rule) { rules.restrict(rule) }

func (rules *Rules) restrict(rule *Rule) {
	rules.restrictions.add(rule)
	rules.readCaller = rules.readCaller || rule.ReadsCaller
}

// All returns the rules whose matches are counted.
func (rules *Rules) All() []*Rule {
	return slices.Concat(rules.Public, rules.restrictions.rules, rules.AllowBackslash)
}

// A verdict is what the rules say about a request.
type verdict struct {
	public, keepAuthorization, identify bool
	// required and limits are the require and rate_limit rules that apply.
	required, limits []*Rule
	// opening are the public and allow_backslash rules that apply.
	opening []*Rule
	// readings is nil if the directive has no rule that needs them.
	readings *reading.Readings
}

// needsGateway is false for a public request about which there is nothing to look up or count.
func (v *verdict) needsGateway() bool {
	return !v.public || v.identify || v.keepAuthorization || len(v.limits) > 0
}

func (v *verdict) applied() []*Rule { return slices.Concat(v.opening, v.required, v.limits) }

func (v *verdict) countMatches() {
	if v.readings != nil && v.readings.Boundless {
		return // every restriction applied, though none was asked
	}
	for _, rules := range [...][]*Rule{v.opening, v.required, v.limits} {
		for _, rule := range rules {
			rule.matches.Add(1)
		}
	}
}

// judge holds a request against the rules, before its caller is known.
func (rules *Rules) judge(r *http.Request, original *url.URL, forwardAuth bool) (verdict, *refusal) {
	backslashRules, refused := rules.screen(r, original, forwardAuth)
	if refused != nil {
		return verdict{}, refused
	}
	v := verdict{opening: backslashRules}
	if len(rules.Public) == 0 && len(rules.restrictions.rules) == 0 {
		return v, nil
	}
	v.readings = &reading.Readings{Backslash: len(backslashRules) > 0, Named: forwardAuth}
	v.readings.Read(r, original)

	q := query{r: r, readings: v.readings}
	rules.addRestrictions(&v, &q)
	if len(v.required) == 0 { // require outweighs public
		public := q.matchingAlways(rules.Public)
		v.public = len(public) > 0
		v.opening = append(v.opening, public...)
	}
	if v.public {
		v.keepAuthorization = len(q.matchingAlways(rules.KeepAuthorization)) > 0
		v.identify = len(q.matchingAlways(rules.Identify)) > 0
	}
	if q.err != nil {
		return verdict{}, retryLater(q.err)
	}
	return v, nil
}

// addRestrictions adds the require and rate_limit rules that match, unless v has them already.
func (rules *Rules) addRestrictions(v *verdict, q *query) {
	var buffer [8]int
	for _, position := range rules.restrictions.candidates(q.readings, buffer[:0]) {
		rule := rules.restrictions.rules[position]
		list := &v.required
		if rule.rate != nil {
			list = &v.limits
		}
		if !slices.Contains(*list, rule) && q.may(rule) {
			*list = append(*list, rule)
		}
	}
}

// judgeForCaller finds the require and rate_limit rules anew, now that their matchers can
// see who the caller is.
func (p *Pass) judgeForCaller(r *http.Request, v *verdict) *refusal {
	rules := &p.guard.Rules
	if !rules.readCaller {
		return nil
	}
	p.guard.ShowCaller(r, p)
	q := query{r: r, readings: v.readings}
	v.required, v.limits = nil, nil
	rules.addRestrictions(v, &q)
	if p.onBehalfOf != "" {
		// Impersonation replaces the caller's roles, which must not shake off a rule for them.
		p.showOwnRoles = true
		rules.addRestrictions(v, &q)
		p.showOwnRoles = false
	}
	if q.err != nil {
		return retryLater(q.err)
	}
	return nil
}

// screen refuses a request that no rule could be held against. It returns the rules that
// let this request's path have a backslash.
func (rules *Rules) screen(r *http.Request, original *url.URL, forwardAuth bool) (backslashRules []*Rule, _ *refusal) {
	if original.Opaque != "" {
		// A target such as x:http://y/admin has no path for the rules to see, yet is proxied.
		return nil, badRequest("The request's target is not a path.")
	}
	if isRawTunnel(r) {
		return nil, badRequest("CONNECT is served only to open a WebSocket.")
	}
	paths := []string{r.URL.Path}
	if forwardAuth {
		paths = reading.NamedPaths(r)
	}
	if len(rules.AllowBackslash) > 0 {
		// This goes by the path as it was sent. The other rules still read a backslash as a slash too.
		q := query{r: r, readings: &reading.Readings{Paths: slices.Clone(paths), Methods: []string{r.Method}}}
		backslashRules = q.matchingAlways(rules.AllowBackslash)
	}
	if original.Path != r.URL.Path {
		paths = []string{r.URL.Path, original.Path}
	}
	for _, path := range paths {
		if reading.Refused(path, len(backslashRules) > 0) {
			return nil, badRequest("The path has a dot segment, a backslash or NUL.")
		}
	}
	return backslashRules, nil
}

// A query asks matchers about one request, and keeps the first error.
type query struct {
	r        *http.Request
	readings *reading.Readings
	err      error
}

// may reports whether a rule matches some reading. In doubt, it does.
func (q *query) may(rule *Rule) (matches bool) {
	if q.err != nil || q.readings.Boundless {
		return true
	}
	matches, q.err = rule.Matcher.May(q.r, q.readings)
	return matches
}

// matchingAlways returns the rules that match every reading. In doubt, none does.
func (q *query) matchingAlways(rules []*Rule) (matching []*Rule) {
	if q.err != nil || q.readings.Boundless {
		return nil
	}
	for _, rule := range rules {
		matches, err := rule.Matcher.Must(q.r, q.readings)
		if err != nil {
			q.err = err
			return nil
		}
		if matches {
			matching = append(matching, rule)
		}
	}
	return matching
}

// checkRoles refuses a caller who lacks the roles of one of the rules.
func (p *Pass) checkRoles(required []*Rule) *refusal {
	for _, rule := range required {
		if p.meets(rule) {
			continue
		}
		p.unmet = rule
		text := "This request needs one of the roles " + strings.Join(rule.Roles, ", ") + "."
		if len(rule.Roles) == 1 {
			text = "This request needs the role " + rule.Roles[0] + "."
		}
		return forbidden(text).challenging(p.guard, insufficientScope)
	}
	return nil
}

func (p *Pass) meets(rule *Rule) bool {
	caller := p.session.Identity
	caller.Roles = p.roles(caller.Roles)
	return caller.HasAny(rule.Roles...)
}
