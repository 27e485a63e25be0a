package caddymodule

import (
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/gatehouse/gatehouse/caddymodule/internal/matchset"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/guard"
)

// A writtenRule is a rule with its matchers as the config has them.
type writtenRule struct {
	*guard.Rule
	match matchset.Set
	// restricts is set for require and rate_limit.
	restricts bool
}

// provisionRules gives the guard the directive's rules.
func (h *Handler) provisionRules(ctx caddy.Context) error {
	h.guard.ShowCaller = keepPass
	rules := &h.guard.Rules
	for _, opening := range []struct {
		setting string
		sets    []caddy.ModuleMap
		rules   *[]*guard.Rule
	}{
		{"public", h.Public, &rules.Public},
		{"keep_authorization", h.KeepAuthorization, &rules.KeepAuthorization},
		{"identify", h.Identify, &rules.Identify},
		{"allow_backslash", h.AllowBackslash, &rules.AllowBackslash},
	} {
		for _, set := range opening.sets {
			rule, err := h.loadRule(ctx, opening.setting, set)
			if err != nil {
				return err
			}
			*opening.rules = append(*opening.rules, rule)
		}
	}
	for _, requirement := range h.Require {
		if err := h.addRequirement(ctx, requirement); err != nil {
			return err
		}
	}
	for _, limit := range h.RateLimits {
		if err := h.addRateLimit(ctx, limit); err != nil {
			return err
		}
	}
	return h.provisionImpersonation()
}

// connectionMatcher finds these two in a matcher set's JSON, also inside `not`.
var connectionMatcher = regexp.MustCompile(`"(remote_ip|protocol)":`)

func (h *Handler) loadRule(ctx caddy.Context, setting string, raw caddy.ModuleMap, arguments ...string) (*guard.Rule, error) {
	text, err := json.Marshal(raw)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", setting, err)
	}
	if h.ForwardAuth && connectionMatcher.Match(text) {
		return nil, fmt.Errorf("%s: under forward_auth, remote_ip and protocol would describe the proxy's connection; match on client_ip, or in that proxy", setting)
	}
	matcher, err := loadMatcherSet(ctx, raw)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", setting, err)
	}
	set := matchset.Set(raw)
	rule := &guard.Rule{
		Matcher:      matcher,
		Text:         strings.Join(append([]string{setting, set.String()}, arguments...), " "),
		ReadsCaller:  set.MayReadCaller(),
		PathPrefixes: set.PathPrefixes(),
	}
	// The options of a public rule repeat its matcher, which is looked over once.
	if setting != "keep_authorization" && setting != "identify" {
		h.rules = append(h.rules, writtenRule{Rule: rule, match: set, restricts: setting == "require" || setting == "rate_limit"})
	}
	return rule, nil
}

func (h *Handler) addRequirement(ctx caddy.Context, requirement Requirement) error {
	roles, err := accounts.CleanRoles(requirement.Roles)
	if err != nil {
		return fmt.Errorf("require: %w", err)
	}
	if len(roles) == 0 {
		return errors.New("require: a rule needs at least one role")
	}
	rule, err := h.loadRule(ctx, "require", requirement.Match, roles...)
	if err != nil {
		return err
	}
	rule.Roles = roles
	h.guard.Rules.AddRequire(rule)
	return nil
}

func (h *Handler) addRateLimit(ctx caddy.Context, limit RateLimit) error {
	if err := limit.check(); err != nil {
		return err
	}
	match, err := json.Marshal(limit.Match)
	if err != nil {
		return fmt.Errorf("rate_limit: %w", err)
	}
	window := time.Duration(limit.Window)
	rule, err := h.loadRule(ctx, "rate_limit", limit.Match, fmt.Sprint(limit.Count), shortDuration(window))
	if err != nil {
		return err
	}
	// Directives that agree in all this share their counts.
	identity := fmt.Sprintf("%q %q %s", h.guard.Audience, h.URL, match)
	h.guard.Rules.AddRate(rule, identity, limit.Count, window)
	return nil
}

// shortDuration writes an hour as 1h, where Go writes 1h0m0s.
func shortDuration(d time.Duration) string {
	return strings.NewReplacer("h0m0s", "h", "m0s", "m").Replace(d.String())
}

func (h *Handler) provisionImpersonation() error {
	policy := h.Impersonation
	if policy == nil {
		return nil
	}
	if policy.Off == (len(policy.Roles) > 0) {
		return errors.New("impersonation: set either off or roles")
	}
	roles, err := accounts.CleanRoles(policy.Roles)
	h.guard.Impersonation = guard.Impersonation{Off: policy.Off, Roles: roles}
	return err
}
