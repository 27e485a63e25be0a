package oidc

import (
	"slices"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/gatehouse/gatehouse/verifiers"
)

const github = "https://token.actions.githubusercontent.com"

func rule(application, conditions string) Rule {
	r := Rule{Application: application, Claims: map[string]string{}}
	for condition := range strings.FieldsSeq(conditions) {
		name, value, _ := strings.Cut(condition, "=")
		r.Claims[name] = value
	}
	return r
}

func TestRules(t *testing.T) {
	i := newIssuer(t)
	p := i.provider(Config{Resources: []string{"api"}, Rules: []Rule{
		rule("deploy", "project=7 ref=tags/* protected=true"), rule("deploy", "project=7 ref=tags/v1"),
		rule("pod", "kubernetes.io.namespace=prod kubernetes.io.serviceaccount.name=job"),
		rule("sync", "roles=Sync"), rule("robot", "email=robot@example.com"),
	}})
	exchange := func(claims jwt.MapClaims) (Caller, error) {
		return p.Exchange(t.Context(), parse(t, i.token("first", claims)))
	}
	for _, c := range []struct {
		want   string
		claims jwt.MapClaims
	}{
		{"deploy", jwt.MapClaims{"project": 7, "ref": "tags/v2", "protected": true}},
		{"deploy", jwt.MapClaims{"project": "7", "ref": "tags/v1", "protected": "true", "azp": "any"}},
		{"pod", jwt.MapClaims{"kubernetes.io": jwt.MapClaims{"namespace": "prod", "serviceaccount": jwt.MapClaims{"name": "job"}}}},
		{"sync", jwt.MapClaims{"roles": []string{"Read", "Sync"}, "aud": "api", "client_id": "any"}},
		{"robot", jwt.MapClaims{"email": "robot@example.com"}},
	} {
		if caller, err := exchange(c.claims); err != nil || caller.Rule == nil || caller.Rule.Application != c.want || caller.Email != "" {
			t.Errorf("%v: %+v, %v", c.claims, caller, err)
		}
		expect(t, p, i.token("first", c.claims), verifiers.ErrRejected)
	}
	for reason, claims := range map[string]jwt.MapClaims{
		`for deploy, its claim project is "70", not "7"`: {"email": nil, "project": 70, "ref": "tags/v2", "protected": true},
		`its claim ref is "heads/tags/v2", not "tags/*"`: {"email": nil, "project": 7, "ref": "heads/tags/v2", "protected": true},
		"its claim protected is missing":                 {"email": nil, "project": 7, "ref": "tags/v10"},
		"both sync and robot":                            {"email": "robot@example.com", "roles": "Sync"},
		"has not verified":                               {"email": "robot@example.com", "email_verified": false},
		"its audience":                                   {"roles": "Sync", "aud": "other"},
		"expired":                                        {"roles": "Sync", "exp": 1},
	} {
		_, err := exchange(claims)
		refused(t, err, reason)
	}
	if caller, err := exchange(nil); err != nil || caller.Rule != nil || caller.Email != "ann@example.com" {
		t.Errorf("a person: %+v, %v", caller, err)
	}
}

func TestRulesThatStrangersCouldMeetAreRefused(t *testing.T) {
	for issuer, c := range map[string]struct{ good, bad []string }{
		github: {
			[]string{"repository_id=7", "repository_owner_id=7 ref=refs/*", "repository=acme/*", "sub=repo:acme/app:*", "sub=repo:acme@1/*"},
			[]string{"ref=refs/heads/main", "repository_id=7*", "repository=acme*", "sub=repo:*", "sub=repo:acme*", "repository_owner=acme*", "actor_id=7", "job_workflow_ref=acme/app/ci.yml@main", "environment=prod aud=ours"},
		},
		"https://gitlab.com/": {
			[]string{"project_id=7", "namespace_path=acme", "namespace_path=acme/*", "sub=project_path:acme/*"},
			[]string{"ref_protected=true", "namespace_path=acme*", "project_path=*", "sub=project_path:acme*"},
		},
		google:                     {[]string{"sub=1042"}, []string{"email=deploy@*", "email_verified=true", "sub=1*"}},
		"https://app.terraform.io": {[]string{"sub=organization:acme:*"}, []string{"terraform_workspace_name=prod"}},
		"https://id.example.com":   {[]string{"sub=job-*", "ref=main env=*"}, []string{"", "sub=*", "aud=api iss=x", "sub=*x", "sub=a*b*", "s*=x", "sub="}},
	} {
		for good, list := range map[bool][]string{true: c.good, false: c.bad} {
			for _, conditions := range list {
				if _, err := New(Config{Issuer: issuer, Audiences: []string{"a"}, Rules: []Rule{rule("app", conditions)}}); (err == nil) != good {
					t.Errorf("%s, %q: %v", issuer, conditions, err)
				}
			}
		}
	}
}

func TestCheckWarnsOfARuleThatRestsOnAName(t *testing.T) {
	i := newIssuer(t).as(github)
	for conditions, want := range map[string]verifiers.Status{"repository=acme/app": verifiers.Warning, "repository=acme/app repository_id=7": verifiers.Fine} {
		if finding := i.provider(Config{Rules: []Rule{rule("app", conditions)}}).Check(t.Context()); finding.Status != want {
			t.Errorf("%s: %+v", conditions, finding)
		}
	}
}

func TestScopesAreLists(t *testing.T) {
	i := newIssuer(t)
	for _, name := range []string{"scope", "scp"} {
		for _, scopes := range []any{"openid orders.write", " orders.write\topenid", []string{"openid", "orders.write"}} {
			token := i.token("first", jwt.MapClaims{"aud": "api", name: scopes})
			person, err := access(t, i.provider(Config{Resources: []string{"api"}, GroupsClaim: name}), token)
			if err != nil || !slices.Contains(person.Groups, "orders.write") || !person.HasScope("orders.write") || person.HasScope("orders") {
				t.Errorf("%s %q: %+v, %v", name, scopes, person, err)
			}
			for wanted, met := range map[string]bool{"orders.write": true, "orders.*": true, "orders": false, "write": false} {
				p := i.provider(Config{Resources: []string{"api"}, Rules: []Rule{rule("app", name+"="+wanted)}})
				if caller, err := access(t, p, token); err != nil || (caller.Rule != nil) != met {
					t.Errorf("%s %q against %s: %+v, %v", name, scopes, wanted, caller, err)
				}
			}
		}
	}
	// Other claims are not split, and a rule may spell out the whole list.
	whole := Rule{Application: "whole", Claims: map[string]string{"scope": "a b"}}
	p := i.provider(Config{Resources: []string{"api"}, Rules: []Rule{rule("split", "team=red"), whole}})
	caller, err := access(t, p, i.token("first", jwt.MapClaims{"aud": "api", "scope": "a b", "team": "red herring"}))
	if err != nil || caller.Rule == nil || caller.Rule.Application != "whole" {
		t.Errorf("%+v, %v", caller, err)
	}
}

func TestOnlyEntraIDShortensScopes(t *testing.T) {
	for issuer, want := range map[string]bool{entra: true, "https://id.example.com": false} {
		i := newIssuer(t).as(issuer)
		caller, err := access(t, i.provider(Config{Resources: []string{"api"}}), i.token("first", jwt.MapClaims{"aud": "api", "scp": "read"}))
		if err != nil || caller.HasScope("api://orders/read") != want || caller.HasScope("api://orders/write") {
			t.Errorf("%s: %+v, %v", issuer, caller, err)
		}
	}
}

func TestAnApplicationsIDTokenAsItIs(t *testing.T) {
	config := Config{Resources: []string{"https://api/push"}, Rules: []Rule{rule("push", "sub=1042")}}
	i := newIssuer(t).as(google)
	p := i.provider(config)
	caller, err := access(t, p, i.token("first", jwt.MapClaims{"aud": "https://api/push", "sub": "1042", "azp": "1042"}))
	if err != nil || caller.Rule == nil || !caller.AccessToken {
		t.Errorf("%+v, %v", caller, err)
	}
	// A stranger's token has no sign of an ID token but its issuer.
	_, err = access(t, p, i.token("first", jwt.MapClaims{"aud": "https://api/push", "sub": "7", "azp": "7"}))
	refused(t, err, "ID token")
	_, err = access(t, p, i.token("first", jwt.MapClaims{"aud": "web", "sub": "1042"}))
	refused(t, err, "its audience")

	i = newIssuer(t)
	p = i.provider(config)
	token := i.token("first", jwt.MapClaims{"aud": "https://api/push", "sub": "1042", "auth_time": 1})
	_, err = access(t, p, token)
	refused(t, err, "ID token")
	if caller, err := p.Bearer(parse(t, token)); err != nil || !caller.NeedsOptIn {
		t.Errorf("%+v, %v", caller, err)
	}
	_, err = p.Bearer(parse(t, i.token("first", jwt.MapClaims{"aud": "https://api/push", "sub": "7", "auth_time": 1})))
	refused(t, err, "ID token")
}
