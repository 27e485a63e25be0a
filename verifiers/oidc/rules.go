package oidc

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
)

// A Rule says which tokens are those of an application, and not of a person.
type Rule struct {
	// Application is the same text in all rules for one application.
	Application string
	// Claims must all have these values, or list them. A value that ends in * stands
	// for all that start with the rest.
	Claims map[string]string
}

func (r Rule) names() []string { return slices.Sorted(maps.Keys(r.Claims)) }

// unmet returns the names of the claims that are not as the rule wants them.
func (r Rule) unmet(c claims) []string {
	return slices.DeleteFunc(r.names(), func(name string) bool { return meets(c, name, r.Claims[name]) })
}

// meets reports whether a claim has or lists the wanted value.
func meets(c claims, name, wanted string) bool {
	if name == "email" && isUnverified(c) {
		return false
	}
	values := c.texts(name)
	if isScopeClaim(name) {
		values = append(values, c.text(name)) // a rule may also spell out the whole list
	}
	if prefix, isPrefix := strings.CutSuffix(wanted, "*"); isPrefix {
		return slices.ContainsFunc(values, func(value string) bool { return value != "" && strings.HasPrefix(value, prefix) })
	}
	return slices.Contains(values, wanted)
}

// isUnverified reports whether the provider says that it has not verified the claim email.
func isUnverified(c claims) bool {
	verified := emailVerified(c, "email")
	return verified != "" && verified != "true"
}

// rule returns the first rule that a token meets. If there is none, miss says what
// the nearest one lacked.
func (p *Provider) rule(c claims) (met *Rule, miss string, err error) {
	nearest := -1.0
	for i := range p.config.Rules {
		rule := &p.config.Rules[i]
		unmet := rule.unmet(c)
		share := 1 - float64(len(unmet))/float64(len(rule.Claims))
		switch {
		case len(unmet) == 0 && met == nil:
			met = rule
		case len(unmet) == 0 && met.Application != rule.Application:
			return nil, "", rejected(fmt.Sprintf("it meets the rules of both %s and %s; narrow one of them", met.Application, rule.Application))
		case len(unmet) > 0 && share > nearest:
			nearest, miss = share, rule.explain(c, unmet)
		}
	}
	return met, miss, nil
}

func (r Rule) explain(c claims, unmet []string) string {
	var faults []string
	for _, name := range unmet {
		values := c.texts(name)
		switch {
		case len(values) == 0:
			faults = append(faults, "its claim "+name+" is missing")
		case name == "email" && isUnverified(c):
			faults = append(faults, "its claim email is not verified")
		default:
			faults = append(faults, fmt.Sprintf("its claim %s is %.200q, not %q", name, strings.Join(values, " "), r.Claims[name]))
		}
	}
	return "it meets no application rule (for " + r.Application + ", " + strings.Join(faults, ", and ") + ")"
}

// commonClaims are alike in the tokens of all callers, or theirs to choose.
var commonClaims = []string{"iss", "aud", "typ", "ver", "token_use", "tid", "email_verified"}

func (r Rule) check(issuer string) error {
	narrows := false
	for _, name := range r.names() {
		value := r.Claims[name]
		if name == "" || value == "" {
			return errors.New("write each condition as <claim>=<value>")
		}
		if strings.Contains(name+strings.TrimSuffix(value, "*"), "*") {
			return fmt.Errorf("%s=%s: * can only be the end of a value", name, value)
		}
		if value != "*" && !slices.Contains(commonClaims, name) {
			narrows = true
		}
	}
	shared, isShared := sharedIssuers[bareIssuer(issuer)]
	if isShared && !shared.ids.tie(r) && !shared.names.tie(r) {
		return fmt.Errorf("any customer of %s could meet this rule; add %s", shared.name, shared.advice)
	}
	if !narrows {
		return errors.New("any token of this issuer could meet this rule; add a claim that only the workload has, such as sub=<its subject>")
	}
	return nil
}

// A sharedIssuer signs ID tokens for all its customers, with any audience that they ask for.
type sharedIssuer struct {
	name, advice string
	// ids are never given out again, as names may be.
	ids, names ties
}

// ties are the claims that tell customers apart, each with the form of the values that do.
type ties map[string]*regexp.Regexp

// tie reports whether a rule singles out one customer by one of these claims.
func (t ties) tie(r Rule) bool {
	return slices.ContainsFunc(r.names(), func(name string) bool { return t[name] != nil && t[name].MatchString(r.Claims[name]) })
}

var (
	whole        = regexp.MustCompile(`^[^*]+$`)
	underOwner   = regexp.MustCompile(`^[^*/]+/`)
	organization = regexp.MustCompile(`^organization:[^*:]+:`)
)

// GitHub's job_workflow_ref and actor are missing on purpose: any customer may call
// a public workflow, or have theirs set off by another's comment.
var sharedIssuers = map[string]sharedIssuer{
	"https://token.actions.githubusercontent.com": {
		name: "GitHub", advice: "repository_id=<number> or repository_owner_id=<number>",
		ids: ties{
			"repository_id": whole, "repository_owner_id": whole, "enterprise_id": whole,
			"sub": regexp.MustCompile(`^(repo:[^*/:@]+@\d+/|repository(_owner)?_id:\d+(:|$))`),
		},
		names: ties{
			"repository": underOwner, "workflow_ref": underOwner, "repository_owner": whole, "enterprise": whole,
			"sub": regexp.MustCompile(`^(repo:[^*/:@]+[/@]|repository_owner:[^*:]+(:|$))`),
		},
	},
	"https://gitlab.com": {
		name: "GitLab", advice: "project_id=<number> or namespace_id=<number>",
		ids: ties{
			"project_id": whole, "namespace_id": whole, "job_project_id": whole, "job_namespace_id": whole,
			"sub": regexp.MustCompile(`^(project_id:\d+(:|$)|\d+$)`),
		},
		names: ties{
			"project_path": underOwner, "namespace_path": regexp.MustCompile(`^[^*/]+(/|$)`),
			"sub": regexp.MustCompile(`^project_path:[^*/:]+/`),
		},
	},
	google: {
		name: "Google", advice: "sub=<the service account's unique ID>",
		ids:   ties{"sub": whole, "google.compute_engine.project_number": whole, "google.compute_engine.project_id": whole},
		names: ties{"email": whole, "hd": whole},
	},
	"https://app.terraform.io": {
		name: "HCP Terraform", advice: "terraform_workspace_id=<ID> or terraform_organization_id=<ID>",
		ids:   ties{"terraform_organization_id": whole, "terraform_project_id": whole, "terraform_workspace_id": whole},
		names: ties{"terraform_organization_name": whole, "sub": organization},
	},
	"https://agent.buildkite.com": {
		name: "Buildkite", advice: "pipeline_id=<ID> or organization_id=<ID>",
		ids:   ties{"organization_id": whole, "pipeline_id": whole},
		names: ties{"organization_slug": whole, "sub": organization},
	},
	"https://api.pulumi.com/oidc": {
		name: "Pulumi", advice: "sub=pulumi:deploy:org:<organization>:*",
		ids: ties{"sub": regexp.MustCompile(`^pulumi:[a-z]+:org:[^*:]+:`)},
	},
}
