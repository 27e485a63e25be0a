package guard

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/reply"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// The headers of the IETF's draft-ietf-httpapi-ratelimit-headers, as Go spells them.
const (
	rateHeader       = "Ratelimit"
	ratePolicyHeader = "Ratelimit-Policy"
)

// A rate is the limit of a rate_limit rule.
type rate struct {
	limit tokenstore.RateLimit
	// name is quoted, and starts policy.
	name, policy string
}

// AddRate adds a rate_limit rule. Its counts go by its numbers and by identity, so that they
// are the same after a reload and on other gateways.
func (rules *Rules) AddRate(rule *Rule, identity string, count int, window time.Duration) {
	key := fmt.Sprintf("%.8x", sha256.Sum256(fmt.Appendf(nil, "%d %d %s", count, window, identity)))
	var earlier []*rate
	for _, other := range rules.restrictions.rules {
		if other.rate != nil {
			earlier = append(earlier, other.rate)
		}
	}
	if slices.ContainsFunc(earlier, func(other *rate) bool { return other.limit.Key == key }) {
		return // a repeated line counts a request once
	}
	name := fmt.Sprintf(`"%d-in-%ds"`, count, reply.Seconds(window))
	if slices.ContainsFunc(earlier, func(other *rate) bool { return other.name == name }) {
		name = fmt.Sprintf(`"%d-in-%ds-%d"`, count, reply.Seconds(window), len(earlier)+1)
	}
	rule.rate = &rate{
		limit:  tokenstore.RateLimit{Key: key, Count: count, Window: window},
		name:   name,
		policy: fmt.Sprintf("%s;q=%d;w=%d", name, count, reply.Seconds(window)),
	}
	rules.restrict(rule)
}

// CountKey is the same for the rate_limit rules that share their counts. It is empty for any
// other kind of rule.
func (rule *Rule) CountKey() string {
	if rule.rate == nil {
		return ""
	}
	return rule.rate.limit.Key
}

// takeRate counts a request for its account, or without one for its address.
func (p *Pass) takeRate(r *http.Request, rules []*Rule) *refusal {
	if outer := p.origin.Outer; outer != nil {
		// The same limit in an inner guard or an error route counts a request once.
		p.counted = outer.counted
		rules = slices.DeleteFunc(rules, func(rule *Rule) bool { return slices.Contains(outer.counted, rule.rate.limit) })
	}
	if len(rules) == 0 {
		return nil
	}
	limits := make([]tokenstore.RateLimit, 0, len(rules))
	for _, rule := range rules {
		limits = append(limits, rule.rate.limit)
	}
	granted, left, err := p.gate.Rates.Take(r.Context(), p.rateSubject(), limits, p.now)
	if err != nil {
		return retryLater(err)
	}
	addRateHeaders(p.writer.Header(), rules, left)
	if granted {
		p.counted = append(limits, p.counted...)
		return nil
	}
	var wait time.Duration
	for _, one := range left {
		if one.Count == 0 {
			wait = max(wait, one.Wait)
		}
	}
	text := "Too many requests. Try again after the time in Retry-After."
	return &refusal{status: http.StatusTooManyRequests, text: text, result: "rate_limited", later: &reply.Retry{Wait: wait}}
}

func (p *Pass) rateSubject() tokenstore.RateSubject {
	if p.session != nil {
		return tokenstore.RateSubject{Name: p.session.Token.Account, Vital: true}
	}
	// No account can have this name, since a folded name has no capitals.
	return tokenstore.RateSubject{Name: "ADDRESS:" + accounts.Network(p.origin.Address)}
}

// addRateHeaders puts this guard's limits before those that an outer guard may have reported.
func addRateHeaders(header http.Header, rules []*Rule, left []tokenstore.RateLeft) {
	var policies, states, separator string
	for i, rule := range rules {
		policies += separator + rule.rate.policy
		states += separator + rule.rate.name + ";r=" + strconv.Itoa(left[i].Count) + ";t=" + strconv.Itoa(reply.Seconds(left[i].Wait))
		separator = ", "
	}
	header[ratePolicyHeader] = slices.Insert(header[ratePolicyHeader], 0, policies)
	header[rateHeader] = slices.Insert(header[rateHeader], 0, states)
}
