package model

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/signin"
	"github.com/gatehouse/gatehouse/internal/testbed/fake"
	"github.com/gatehouse/gatehouse/verifiers"
	"github.com/gatehouse/gatehouse/verifiers/kerberos"
)

// signIns has a step for each way to get or use a credential.
var signIns = map[string]func(*world){
	"password":           (*world).signInWithSecret,
	"API key":            (*world).createKey,
	"relayed password":   (*world).signInAtRelay,
	"relayed ID token":   (*world).exchangeAtRelay,
	"exchange":           (*world).exchangeNew,
	"exchange again":     (*world).exchangeOld,
	"workload":           (*world).exchangeWorkload,
	"access token":       (*world).getAccessToken,
	"access token again": (*world).getAccessToken,
	"first use":          (*world).useHeldToken,
	"Windows":            (*world).logOnToWindows,
}

func (w *world) existing() []*account {
	return slices.DeleteFunc(slices.Clone(w.accounts), func(a *account) bool { return !a.exists })
}

// newToken draws what a client asks for, and returns the token that it would get.
func (w *world) newToken(method string, owner *account, at *directive) (*credential, signin.Request) {
	c := &credential{kind: storedToken, method: method, owner: owner, directive: at, roles: allRoles, backend: at.relay}
	request := signin.Request{Address: pick(w, "address", []string{office, office, cafe}), Audience: at.audience}
	if w.draw("narrowed", 3) == 2 {
		c.roles = "read"
		request.Narrowed, request.Roles = true, []string{"read"}
	}
	if at.relay {
		request.Relay = w.relay
	}
	return c, request
}

func (w *world) pickIssuer() *directive { return pick(w, "directive", []*directive{intranet, staging}) }

// signIn checks how a sign-in ends, and keeps its token. It reports whether there is one.
func (w *world) signIn(c *credential, want expectation, try func() (signin.Grant, error)) bool {
	var granted signin.Grant
	var err error
	w.gatewayAnswers(func() bool {
		granted, err = try()
		return err == nil || errors.Is(err, verifiers.ErrRejected)
	})
	switch {
	case err == nil && want == refused:
		w.t.Fatalf("invariant 1 or 3: a sign-in got %v, and should have been refused", c)
	case err != nil && want == admitted:
		w.t.Fatalf("invariant 2: a sign-in did not get %v: %v", c, err)
	case err != nil:
		return false
	}
	c.text, c.expires = granted.Token, w.now().Add(granted.Lifetime)
	w.credentials = append(w.credentials, c)
	return true
}

func admittedIf(condition bool) expectation {
	if condition {
		return admitted
	}
	return refused
}

// withSecret signs in by whichever grant an account has.
func (w *world) withSecret(a *account, request signin.Request, secret string) (signin.Grant, error) {
	if a.isApplication() {
		return w.gateway.SignIn.ClientCredentials(w.t.Context(), request, signin.Client{IDs: []string{a.name}, Secrets: []string{secret}})
	}
	return w.gateway.SignIn.Password(w.t.Context(), request, a.name, secret)
}

// signInWithSecret is a password, a directory's password or a client secret, by the account.
func (w *world) signInWithSecret() {
	a := pick(w, "account", w.accounts)
	c, request := w.newToken("secret", a, w.pickIssuer())
	right := cmp.Or(a.secret, domainPassword)
	secret := pick(w, "secret", []string{right, right, secrets[0]})
	want := admittedIf(secret == right && mayAct(a, request.Address))
	w.signIn(c, want, func() (signin.Grant, error) { return w.withSecret(a, request, secret) })
}

func (w *world) createKey() {
	a := pick(w, "account", w.existing())
	if a.disabled {
		w.t.Skip("the account is disabled")
	}
	c, request := w.newToken(access.APIKey, a, w.pickIssuer())
	w.signIn(c, admitted, func() (signin.Grant, error) {
		const lifetime = 1000 * time.Hour
		record, err := w.gateway.Registry.Get(w.t.Context(), a.name)
		if err != nil {
			return signin.Grant{}, err
		}
		key, _, err := w.gateway.SignIn.CreateKey(w.t.Context(), request, record, "key", w.now().Add(lifetime))
		return signin.Grant{Token: key, Lifetime: lifetime}, err
	})
}

func (w *world) signInAtRelay() {
	a := pick(w, "account", w.existing())
	c, request := w.newToken(access.Relay, a, relaying)
	want := admittedIf(mayAct(a, request.Address))
	w.signIn(c, want, func() (signin.Grant, error) { return w.withSecret(a, request, fake.BackendPassword) })
}

// mint has the provider issue a token.
func (w *world) mint(kind credentialKind, p person, at *directive) *credential {
	c := &credential{kind: kind, method: "provider's", person: p, directive: at, roles: allRoles}
	c.issued = w.now().Add(w.providerAhead).Truncate(time.Second)
	c.expires = c.issued.Add(24 * time.Hour)
	claims := fake.Claims{"sub": p.subject, "email": p.email, "aud": "client"}
	if kind == accessToken {
		claims["aud"], claims["scope"] = at.resource, "all"
	}
	if p == pipeline {
		c.owner, c.rule = w.accounts[2], true
		delete(claims, "email")
	}
	c.text = w.provider.Sign(c.issued, claims)
	return c
}

// pipeline is the workload that the application rule lets in.
var pipeline = person{subject: "pipeline"}

func (w *world) exchangeNew() {
	token := w.mint(idToken, pick(w, "person", people), intranet)
	w.idTokens = append(w.idTokens, token)
	w.exchange(token)
}

func (w *world) exchangeOld() { w.exchange(pick(w, "ID token", w.idTokens)) }

func (w *world) exchangeWorkload() { w.exchange(w.mint(idToken, pipeline, intranet)) }

// expectExchange is expect for an ID token, which a loss stops only from pinning an account again.
func (w *world) expectExchange(token *credential, address string) (*account, expectation) {
	unkilled := *token
	if owner := w.ownerOf(token); owner != nil && owner.pin == token.person.subject {
		unkilled.killed = ""
	}
	return w.expect(&unkilled, place{intranet, address})
}

func (w *world) exchange(token *credential) {
	c, request := w.newToken("exchanged", nil, w.pickIssuer())
	owner, want := w.expectExchange(token, request.Address)
	if w.now().Sub(token.expires).Abs() < 2*time.Minute {
		want = either // the allowance for clock skew
	}
	c.owner, c.person, c.rule, c.byProvider = owner, token.person, token.rule, !token.rule
	if w.signIn(c, want, func() (signin.Grant, error) { return w.gateway.SignIn.Exchange(w.t.Context(), request, token.text) }) {
		w.noteUse(token, owner)
	}
}

// exchangeAtRelay has the backend call a person by the name of any technician. If the provider's
// word opens no account, that one is theirs at this relay, unless it is pinned to another.
func (w *world) exchangeAtRelay() {
	named := pick(w, "the backend's name", w.accounts[:2])
	if !named.exists {
		w.t.Skip("the relay would enroll an account")
	}
	w.backend.NameOfIDTokens.Store(new(named.name))
	token := w.mint(idToken, pick(w, "person", people), relaying)
	c, request := w.newToken("relayed ID token", nil, relaying)
	proved, want := w.expectExchange(token, request.Address)
	c.owner, c.person, c.byProvider = proved, token.person, true
	if proved == nil {
		c.owner, want = named, either
		if named.pin != "" || !w.configTakes(token) {
			want = refused
		}
	}
	if !mayAct(named, request.Address) {
		want = refused
	}
	got := w.signIn(c, want, func() (signin.Grant, error) { return w.gateway.SignIn.Exchange(w.t.Context(), request, token.text) })
	if got && proved != nil {
		w.noteUse(token, proved)
	}
}

func (w *world) getAccessToken() {
	holder := pick(w, "person", append([]person{pipeline}, people...))
	c := w.mint(accessToken, holder, pick(w, "resource", []*directive{wiki, payroll}))
	c.unused = w.draw("held back", 4) == 3
	w.credentials = append(w.credentials, c)
}

func (w *world) credentialsThat(match func(*credential) bool) []*credential {
	return slices.DeleteFunc(slices.Clone(w.credentials), func(c *credential) bool { return !match(c) })
}

func (w *world) useHeldToken() {
	pick(w, "unused token", w.credentialsThat(func(c *credential) bool { return c.unused })).unused = false
}

func (w *world) logOnToWindows() {
	c := &credential{kind: windowsCredential, owner: w.accounts[1], directive: intranet, roles: allRoles, expires: signin.Never}
	c.method, c.text = access.Kerberos, string(fake.Ticket(kerberos.Client{User: "bob", Realm: domainName, SID: "S-1"}))
	if w.draw("NTLM", 2) == 1 {
		c.method, c.text = access.NTLM, string(fake.NTLMResponse(domainName, "bob"))
	}
	if len(w.credentialsThat(func(other *credential) bool { return other.method == c.method })) == 0 {
		w.credentials = append(w.credentials, c)
	}
}

// openStreams gives one to each credential that works.
func (w *world) openStreams() {
	for _, c := range w.credentials {
		home := place{c.directive, office}
		owner, want := w.expect(c, home)
		if want != admitted || c.unused || c.stream != nil {
			continue
		}
		if got := w.request(c, home); got.admitted {
			c.stream = openStream(got)
			c.stream.ownersLosses = owner.losses
		}
	}
}
