// Package explain says what the gateway would do with a request, for the command of that name
// and for `expect` lines. It chooses the callers to try. The routes and the guards decide.
package explain

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/guard"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// A Result is what would become of a request. Its JSON is public.
type Result struct {
	// Status is 200 if the request would be let through.
	Status int    `json:"status"`
	Reason string `json:"reason"`
	// Route is where it would end, and Guards has the places of the guards on its way.
	Route     string   `json:"route"`
	Guarded   bool     `json:"guarded"`
	Guards    []string `json:"guards"`
	Upstreams []string `json:"upstreams,omitempty"`
	// Rules has those that apply, and Unmet those of them whose roles the caller lacks.
	Rules []string `json:"rules"`
	Unmet []string `json:"unmet,omitempty"`
	// Caller describes the caller that was assumed.
	Caller string `json:"caller"`
	// Accounts is not nil if no caller was named. It then has the names of those who would pass.
	Accounts []string `json:"accounts,omitzero"`
	// Uncertain names what could make the real answer differ.
	Uncertain []string `json:"uncertain,omitempty"`
	Notes     []string `json:"notes,omitempty"`

	// Unrouted is set if the request meets neither a guard nor anything that serves it.
	Unrouted bool `json:"-"`
}

// Passes reports whether the request would be let through.
func (r Result) Passes() bool { return r.Status == http.StatusOK && !r.Unrouted }

// Lines returns the result for people, as labels and their texts.
func (r Result) Lines() (lines [][]string) {
	add := func(label string, texts ...string) {
		for _, text := range texts {
			lines = append(lines, []string{label, text})
		}
	}
	add("Caller:", r.Caller)
	add("Route:", r.Route)
	add("Guard:", r.Guards...)
	if !r.Guarded {
		add("Guard:", "none")
	}
	for _, rule := range r.Rules {
		if slices.Contains(r.Unmet, rule) {
			rule += " (not met)"
		}
		add("Rule:", rule)
	}
	add("Result:", fmt.Sprintf("%d. %s", r.Status, r.Reason))
	if r.Accounts != nil {
		add("Who passes:", r.describeAccounts())
	}
	add("Uncertain:", r.Uncertain...)
	add("Note:", r.Notes...)
	return lines
}

const maxNamesShown = 50

func (r Result) describeAccounts() string {
	switch {
	case r.Passes():
		return "anybody, without signing in"
	case len(r.Accounts) == 0:
		return "no account"
	case len(r.Accounts) > maxNamesShown:
		return fmt.Sprintf("%s and %d more, which --json lists", strings.Join(r.Accounts[:maxNamesShown], ", "), len(r.Accounts)-maxNamesShown)
	}
	return strings.Join(r.Accounts, ", ")
}

// A Tracer follows a request through one config's routes. It fails if it cannot tell which
// server the request is for.
type Tracer func(Request, *guard.DryRun) (Result, error)

// Anonymous explains a request without credentials.
func (trace Tracer) Anonymous(request Request) (Result, error) {
	result, err := trace(request, new(guard.DryRun))
	result.Caller = "anonymous"
	return result, err
}

// WithToken explains a request with a stored token. Its session is nil if it no longer works.
func (trace Tracer) WithToken(request Request, token tokenstore.Token, session *access.Session) (Result, error) {
	result, err := trace(request, &guard.DryRun{Method: token.Method, Caller: func(access.Site) *access.Session { return session }})
	result.Caller = fmt.Sprintf("the token %s of %s, which no longer works", token.ID(), token.Account)
	if session != nil {
		result.Caller = fmt.Sprintf("the token %s of %s", token.ID(), describe(session))
	}
	return result, err
}

// WithRoles explains a request by anybody who has just these roles. It tries every method, and
// both types of account, since a rule may spare any one of them.
func (trace Tracer) WithRoles(request Request, roles []string) (Result, error) {
	somebody := &accounts.Account{Name: "(somebody)", Type: tokenstore.Technician, Roles: roles}
	someProgram := &accounts.Account{Name: "(some application)", Type: tokenstore.Application, Roles: roles}
	person, err := trace.best(request, somebody, personSignIns, new(access.Mappings))
	if err != nil {
		return person, err
	}
	program, err := trace.best(request, someProgram, programSignIns, new(access.Mappings))
	if err != nil {
		return program, err
	}
	if program.Passes() && !person.Passes() {
		return program.noting(person), nil
	}
	return person.noting(program), nil
}

// These have the methods of each type of account. At a relay, the stored tokens are relayed ones.
var (
	personSignIns = []signIn{
		{method: access.Password}, {method: access.LDAP}, {method: access.SSO}, {method: access.APIKey},
		{method: access.Kerberos}, {method: access.NTLM}, {method: access.SSOToken},
	}
	programSignIns = []signIn{{method: access.ClientCredentials}, {method: access.Workload}, {method: access.APIKey}, {method: access.SSOToken}}
)

// A Directory has what is known of accounts beside their own records.
type Directory struct {
	Config   *accounts.Config
	Mappings *access.Mappings
}

// AsAccount explains a request by an account that has signed in where it sends the request.
func (trace Tracer) AsAccount(request Request, account *accounts.Account, directory Directory) (Result, error) {
	assumesAddress := !request.From.IsValid() && len(account.Allow) > 0
	if assumesAddress {
		request.From = account.Allow[0].Addr()
	}
	result, err := trace.best(request, account, directory.signIns(account), directory.Mappings)
	if assumesAddress {
		result.Notes = append(result.Notes, fmt.Sprintf("The account has an IP allowlist, so the request is taken to come from %s. Name another address with --from.", request.From))
	}
	if account.Disabled {
		result.Notes = append(result.Notes, "The account is disabled.")
	}
	return result, err
}

// A signIn is an authentication method, with the domain that it goes through.
type signIn struct{ method, domain string }

// signIns returns one method for each kind of credential that an account can have.
func (d Directory) signIns(account *accounts.Account) []signIn {
	if account.Type == tokenstore.Application {
		return []signIn{{method: access.ClientCredentials}, {method: access.SSOToken}}
	}
	all := []signIn{{method: access.Password}}
	if domain, _, ok := d.Config.Login(account.Login); ok {
		name := tokenstore.Fold(domain.Name)
		all = append(all, signIn{access.LDAP, name}, signIn{access.Kerberos, name})
	}
	if account.Email != "" {
		all = append(all, signIn{method: access.SSOToken})
	}
	return all
}

// best returns the result of the sign-in that gets furthest, since a caller may choose any.
// It notes the others that are authenticated, and then fare differently.
func (trace Tracer) best(request Request, account *accounts.Account, signIns []signIn, mappings *access.Mappings) (Result, error) {
	var results []Result
	for _, how := range signIns {
		assumed := mappings.Assume(account, how.method, how.domain, access.Site{})
		result, err := trace(request, &guard.DryRun{Method: how.method, Caller: func(site access.Site) *access.Session {
			if account.Disabled {
				return nil
			}
			assumed = mappings.Assume(account, how.method, how.domain, site)
			return assumed
		}})
		if err != nil {
			return result, err
		}
		result.Caller = describe(assumed)
		results = append(results, result)
	}
	chosen := slices.IndexFunc(results, Result.Passes)
	if chosen < 0 {
		chosen = max(0, slices.IndexFunc(results, isAuthenticated))
	}
	best := results[chosen]
	for _, other := range results {
		best = best.noting(other)
	}
	return best, nil
}

// noting adds a note about another caller, if that one is authenticated and fares differently.
func (r Result) noting(other Result) Result {
	note := fmt.Sprintf("For %s, the result is %d. %s", other.Caller, other.Status, other.Reason)
	if other.Status != r.Status && isAuthenticated(other) && !slices.Contains(r.Notes, note) {
		r.Notes = append(r.Notes, note)
	}
	return r
}

func isAuthenticated(r Result) bool { return r.Status != http.StatusUnauthorized }

func describe(session *access.Session) string {
	roles := "no roles"
	if session.Roles != "" {
		roles = "the roles " + strings.Join(session.RoleList(), ", ")
	}
	return fmt.Sprintf("%s, by the method %s, with %s", session.Name, session.Method, roles)
}

// WhoPasses explains a request without credentials, and adds the accounts that would pass.
func (trace Tracer) WhoPasses(request Request, all map[string]accounts.Account, directory Directory) (Result, error) {
	result, err := trace.Anonymous(request)
	if err != nil {
		return result, err
	}
	result.Accounts = []string{}
	for _, account := range all {
		if account.Disabled {
			continue
		}
		one, err := trace.AsAccount(request, &account, directory)
		if err != nil {
			return result, err
		}
		if one.Passes() {
			result.Accounts = append(result.Accounts, account.Name)
		}
		// Handlers behind the guard are met only by those who pass it.
		for _, doubt := range one.Uncertain {
			if !slices.Contains(result.Uncertain, doubt) {
				result.Uncertain = append(result.Uncertain, doubt)
			}
		}
	}
	slices.Sort(result.Accounts)
	return result, nil
}

// GroupCaveat returns a note if groups can give roles that an account's record does not show.
func (d Directory) GroupCaveat() []string {
	givesUnseenRoles := false
	for _, mappings := range []map[string]access.Mapping{d.Mappings.Providers, d.Mappings.Domains} {
		for _, mapping := range mappings {
			givesUnseenRoles = givesUnseenRoles || len(mapping.Roles) > 0
		}
	}
	if !givesUnseenRoles {
		return nil
	}
	return []string{"Groups can give further roles at a sign-in. Only the directory groups that an account last had are counted; try --token or --role."}
}
