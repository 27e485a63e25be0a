package access

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/gatehouse/gatehouse/internal/revocation"
	"github.com/gatehouse/gatehouse/tokenstore"
)

func ruleRemoved(rule string) revocation.Event {
	return revocation.Event{Kind: revocation.RuleRemoved, Key: rule}
}

// ruleOfBlock names a rule in one block. Blocks that share an issuer may have the same rule,
// and removing it from one must not end the other's tokens.
func ruleOfBlock(provider, rule string) string { return rule + " of " + provider }

// removedRules returns the rules that a new config takes away, for EndRules.
func removedRules(old, next *Mappings) (removed []string) {
	stillUsed := map[string]bool{}
	for _, mapping := range next.Providers {
		for _, rule := range mapping.Rules {
			stillUsed[rule] = true
		}
	}
	for provider, mapping := range old.Providers {
		for _, rule := range mapping.Rules {
			if !stillUsed[rule] {
				removed = append(removed, rule)
			} else if !slices.Contains(next.Providers[provider].Rules, rule) {
				removed = append(removed, ruleOfBlock(provider, rule))
			}
		}
	}
	return removed
}

// ruleInUse starts the mark that says a rule has a stored token. The mark ends when that does.
const ruleInUse = "rule in use:"

// MarkRuleInUse is called before a workload's token is stored. A gateway that starts knows no
// earlier config, and learns from these marks which rules were removed while it was stopped.
func MarkRuleInUse(ctx context.Context, store tokenstore.Marks, token tokenstore.Token, now time.Time) error {
	lister, ok := store.(tokenstore.MarkLister)
	if !ok || token.Rule == "" {
		return nil
	}
	return lister.MarkListed(ctx, ruleInUse+ruleOfBlock(token.Provider, token.Rule), now, token.Expires)
}

// missingRules returns the rules that have stored tokens and are not in the config, as
// ruleOfBlock writes them.
func (c *Checker) missingRules(ctx context.Context, now time.Time) (missing []string, err error) {
	lister, ok := c.store.(tokenstore.MarkLister)
	if !ok {
		return nil, nil
	}
	marks, err := lister.ListMarks(ctx, ruleInUse, now)
	if err != nil {
		return nil, err
	}
	for mark := range marks {
		key := strings.TrimPrefix(mark, ruleInUse)
		rule, provider, _ := strings.Cut(key, " of ")
		if !slices.Contains(c.mappings.Load().Providers[provider].Rules, rule) {
			missing = append(missing, key)
		}
	}
	return missing, nil
}

// EndRules keeps the tokens of removed rules dead, should a rule be put back. It follows each
// Configure. The first time, it also looks for the rules that were removed before the start.
func (c *Checker) EndRules(ctx context.Context, rules []string, now time.Time) error {
	if !c.started.Swap(true) {
		missing, err := c.missingRules(ctx, now)
		if err != nil {
			return err
		}
		rules = slices.Concat(rules, missing)
	}
	var records []revocation.Record
	for _, rule := range rules {
		records = append(records, revocation.Record{Event: ruleRemoved(rule), At: now})
	}
	return c.registry.Revocations.Add(ctx, records)
}

// CheckAgainstConfig returns ErrInvalid for a token that does not work although its account
// still lists it: its method is unknown, or it is a workload's and has outlived its rule.
func (c *Checker) CheckAgainstConfig(ctx context.Context, record tokenstore.Token) error {
	if _, known := methods[record.Method]; !known {
		return ErrInvalid
	}
	if record.Rule == "" {
		return nil
	}
	if !slices.Contains(c.mappings.Load().of(record).Rules, record.Rule) {
		return ErrInvalid
	}
	removed, err := c.registry.Revocations.Times(ctx, ruleRemoved(record.Rule), ruleRemoved(ruleOfBlock(record.Provider, record.Rule)))
	if err != nil {
		return err
	}
	if slices.ContainsFunc(removed, record.Issued.Before) {
		return ErrInvalid
	}
	return nil
}
