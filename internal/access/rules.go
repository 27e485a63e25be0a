package access

import (
	"context"
	"slices"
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

// EndRules keeps the tokens of removed rules dead, should a rule be put back.
func (c *Checker) EndRules(ctx context.Context, rules []string, now time.Time) error {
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
