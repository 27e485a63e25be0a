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
	removed, err := c.registry.Revocations.Time(ctx, ruleRemoved(record.Rule))
	if err != nil {
		return err
	}
	if removed.After(record.Issued) {
		return ErrInvalid
	}
	return nil
}
