package caddymodule

import (
	"errors"
	"fmt"
	"math"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/grant"
)

func init() {
	httpcaddyfile.RegisterDirective("gatehouse", parseRoute)
	httpcaddyfile.RegisterDirectiveOrder("gatehouse", httpcaddyfile.After, "basic_auth")
}

func parseRoute(helper httpcaddyfile.Helper) ([]httpcaddyfile.ConfigValue, error) {
	helper.Next()
	mayBeMerged := inNamedRoute(helper)
	match, err := helper.ExtractMatcherSet()
	if err != nil {
		return nil, err
	}
	handler, err := parseDirective(helper)
	if err != nil {
		return nil, err
	}
	values := helper.NewRoute(match, handler)
	if match != nil || !mayBeMerged {
		return values, nil
	}
	return keepApart(helper, values[0].Value.(caddyhttp.Route)), nil
}

// parseDirective reads `gatehouse [<matcher>] { … }`. docs/configuration.md has its syntax.
func parseDirective(helper httpcaddyfile.Helper) (*Handler, error) {
	h := new(Handler)
	helper.Next()
	head := helper.Token()
	if helper.NextArg() {
		return nil, helper.Errf("%q is not a matcher; write `gatehouse [<matcher>] { … }`, where a matcher is *, /path or @name", helper.Val())
	}
	relay := named("relay <the backend's API URL> { … }", h.parseRelay)
	relay.repeatable = false
	err := parseBlock(helper.Dispenser, "the directive (accounts go in the global block, and @matchers beside it)",
		text("base_path <path>", &h.BasePath, checkBasePath),
		text("url <the API's public URL>", &h.URL, grant.CheckURL),
		list("accept token|basic|ticket|windows|sso...", &h.Accept, checkAccept),
		list("key_header <name>...", &h.KeyHeaders, checkKeyHeader),
		text("audience <name>", &h.Audience),
		list("resource <audience>...", &h.Resources),
		list("scopes <scope>...", &h.Scopes, checkScope),
		rule(helper, "public <matcher> [keep_authorization] [identify]", 0, 2, h.parsePublic),
		rule(helper, "require <matcher> <role>...", 1, math.MaxInt, h.parseRequire),
		rule(helper, "rate_limit <matcher> <count> <window>", 2, 2, h.parseRateLimit),
		rule(helper, "allow_backslash <matcher>", 0, 0, func(match caddy.ModuleMap, _ []string) error {
			h.AllowBackslash = append(h.AllowBackslash, match)
			return nil
		}),
		h.expectSetting(helper.Dispenser),
		line("impersonation off | roles <role>...", 1, 1<<16, h.parseImpersonation),
		list("cors <origin>...", &h.CORS, checkOrigin),
		list("identity_headers off | user|type|method|email|roles...", &h.IdentityHeaders),
		line("assertion <audience> [bearer]", 1, 2, func(args []string) error {
			h.Assertion = args[0]
			h.AssertionBearer = len(args) == 2
			if h.AssertionBearer && args[1] != "bearer" {
				return errUsage
			}
			return nil
		}),
		relay,
		named("backend_token <token URL> { … }", h.parseBackendToken),
		flag("forward_auth", &h.ForwardAuth),
	)
	if err != nil {
		return h, at(head, err)
	}
	return h, at(head, h.check())
}

// rule is a line with a matcher, and then from least to most arguments.
func rule(helper httpcaddyfile.Helper, usage string, least, most int, add func(caddy.ModuleMap, []string) error) setting {
	return setting{
		usage:      usage,
		repeatable: true,
		parse: func(d *caddyfile.Dispenser) error {
			match, ok, err := helper.MatcherToken()
			if err != nil {
				return fmt.Errorf("%w; define it in the site's block, beside this directive", err)
			}
			if !ok {
				return errors.New("write `" + usage + "`, where a matcher is *, /path or @name")
			}
			args, err := arguments(d, least, most)
			if err != nil {
				return err
			}
			if match == nil {
				match = caddy.ModuleMap{}
			}
			return add(match, args)
		},
	}
}

func (h *Handler) parsePublic(match caddy.ModuleMap, options []string) error {
	h.Public = append(h.Public, match)
	for _, option := range options {
		switch option {
		case "keep_authorization":
			h.KeepAuthorization = append(h.KeepAuthorization, match)
		case "identify":
			h.Identify = append(h.Identify, match)
		default:
			return errUsage
		}
	}
	return nil
}

func (h *Handler) parseRequire(match caddy.ModuleMap, roles []string) error {
	for _, role := range roles {
		if strings.HasPrefix(role, "/") || strings.HasPrefix(role, "@") {
			return fmt.Errorf("%q stands where a role should; give each matcher a line of its own", role)
		}
	}
	h.Require = append(h.Require, Requirement{Match: match, Roles: roles})
	_, err := accounts.CleanRoles(roles)
	return err
}

func (h *Handler) parseRateLimit(match caddy.ModuleMap, args []string) error {
	count, err := parseCount(args[0])
	if err != nil {
		return err
	}
	window, err := parseDuration(args[1])
	if err != nil {
		return err
	}
	limit := RateLimit{Match: match, Count: count, Window: window}
	h.RateLimits = append(h.RateLimits, limit)
	return limit.check()
}

func (h *Handler) parseImpersonation(args []string) error {
	if len(args) == 1 && args[0] == "off" {
		h.Impersonation = &Impersonation{Off: true}
		return nil
	}
	if len(args) == 1 || args[0] != "roles" {
		return errUsage
	}
	h.Impersonation = &Impersonation{Roles: args[1:]}
	_, err := accounts.CleanRoles(args[1:])
	return err
}
