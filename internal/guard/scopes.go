package guard

import (
	"strings"

	"github.com/gatehouse/gatehouse/internal/access"
)

// wrongSite is the refusal of a good credential that is meant for another directive.
func (p *Pass) wrongSite(session *access.Session) *refusal {
	text := "The token is for another audience or backend. Sign in here."
	if session.Grant != nil && session.Grant.NeedsOptIn {
		text = "An application's ID token works only at a directive whose `resource` names its audience."
	} else if session.Grant != nil {
		text = "The provider issued the token for another resource. Ask it for a token for this one."
	}
	return p.guard.unauthorized(p.gate, invalidToken, text)
}

// checkScopes refuses a provider's token that lacks one of the directive's scopes. The
// challenge lists them all, since an MCP client asks the provider for just what it lists.
func (p *Pass) checkScopes() *refusal {
	missing := p.session.MissingScopes(p.guard.Site)
	if len(missing) == 0 {
		return nil
	}
	refused := forbidden("The provider's token lacks scopes that this API needs: " + strings.Join(missing, " ") + ".")
	refused.challenges = []string{p.guard.bearerChallenge(insufficientScope, p.guard.Scopes)}
	return refused
}
