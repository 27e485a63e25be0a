package guard

import (
	"net/http"
	"slices"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/guard/reading"
)

// A DryRun asks guards what they would do with one request, for `explain` and `expect`. They
// run the same code as for a real one, but a made-up credential stands for the caller. Nothing
// is looked up, counted or recorded, so it needs no store.
type DryRun struct {
	// Caller returns the caller's session. It is given the site of the guard that reads the
	// credential. It is nil for an anonymous request.
	Caller func(access.Site) *access.Session
	// Method is the caller's authentication method.
	Method string
}

// The made-up credentials. A real request gains nothing by sending one.
const (
	standInToken         = "gh1_dry-run"
	standInWindows       = "ZHJ5LXJ1bg"
	standInProviderToken = "eyJ.dry-run.x"
)

// AddCredential puts the made-up credential where the caller's client would put a real one.
func (run *DryRun) AddCredential(r *http.Request) {
	switch {
	case run.Caller == nil:
	case access.Accept{Windows: true}.Admits(run.Method):
		r.Header.Set("Authorization", "Negotiate "+standInWindows)
	case access.Accept{SSO: true}.Admits(run.Method):
		r.Header.Set("Authorization", "Bearer "+standInProviderToken)
	default:
		r.Header.Set("Authorization", "Bearer "+standInToken)
	}
}

// assumeCaller takes the place of verifying a credential.
func (p *Pass) assumeCaller(found credential) *refusal {
	isStandIn := slices.Contains([]string{standInToken, standInWindows, standInProviderToken}, found.value)
	if p.dryRun.Caller == nil || !isStandIn {
		return p.guard.unauthorized(p.gate, invalidToken, "A dry run takes every credential in the request for a wrong one. Name the caller instead.")
	}
	p.session = p.dryRun.Caller(p.guard.Site)
	if p.session == nil {
		return p.refusalFor(access.ErrInvalid)
	}
	if p.session.Token.Backend != "" {
		p.relayed = "Bearer " + found.value
	}
	return nil
}

// An Outcome is what one guard would do with a request.
type Outcome struct {
	Pass *Pass
	// Status is 200 if the request would pass. Otherwise it and Refusal are what the client gets.
	Status  int
	Refusal string
	Public  bool
	// Rules are those that apply to the request.
	Rules []AppliedRule
}

// An AppliedRule is a rule whose matcher takes the request.
type AppliedRule struct {
	*Rule
	// Unmet is set for a require rule whose roles the caller lacks.
	Unmet bool
}

// Try is Admit, or under forward_auth Answer, for a dry run. Like those, it changes a request
// that passes into the one that the backend would get.
func (g *Guard) Try(run *DryRun, w http.ResponseWriter, r *http.Request, origin Origin) Outcome {
	p := &Pass{guard: g, origin: origin, dryRun: run, writer: writer{ResponseWriter: w}}
	if g.ForwardAuth {
		if problem := reading.BecomeOriginal(r); problem != "" {
			return Outcome{Pass: p, Status: http.StatusBadRequest, Refusal: problem}
		}
		p.origin.URL = r.URL
	}
	verdict, refused := p.decide(r)
	outcome := Outcome{Pass: p, Status: http.StatusOK, Public: verdict.public}
	for _, rule := range verdict.applied() {
		unmet := len(rule.Roles) > 0 && (p.session == nil || !p.meets(rule))
		outcome.Rules = append(outcome.Rules, AppliedRule{rule, unmet})
	}
	if refused != nil {
		outcome.Status, outcome.Refusal = refused.status, refused.text
		return outcome
	}
	p.prepareForBackend(r)
	return outcome
}
