package model

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// This file is the model: who should have access, worked out with none of the gateway's code.

// A person is somebody at the provider. Eve has been given the address that Ann had.
type person struct{ subject, email string }

var (
	ann, eve = person{"ann", "a@one.test"}, person{"eve", "a@one.test"}
	cy, bob  = person{"cy", "a@two.test"}, person{"bob", "b@two.test"}
	people   = []person{ann, ann, eve, cy, bob}
)

// An account is one of three: a technician with a password, one with a login, and an application.
type account struct {
	settings
	declared bool
	// names and emails are those that it changes between.
	names, emails []string
	// losses counts the actions that took something from it.
	losses int
}

// settings are what a backup has of an account.
type settings struct {
	exists, disabled, officeOnly bool
	name, email, login, secret   string
	// pin is the subject that it is pinned to at the provider, if any.
	pin string
}

func (a *account) isApplication() bool { return a.email == "" }

func (a *account) enabled() bool { return a.exists && !a.disabled }

type credentialKind int

const (
	storedToken credentialKind = iota
	// An accessToken is a provider's, and is sent as it is.
	accessToken
	// An idToken is only ever exchanged.
	idToken
	// A windowsCredential is a user's ability to get a new ticket or answer a new challenge.
	windowsCredential
)

type credential struct {
	kind   credentialKind
	method string
	text   string
	// directive is one at which it is meant to work, and roles are those that it has.
	directive *directive
	roles     string
	expires   time.Time
	stream    *stream

	// killed names the action that killed it. It is uncertain if it may or may not work.
	killed    string
	uncertain bool

	// owner is set for all but a person's token from the provider.
	owner *account
	// byProvider is set for a stored token that the provider's word on a person obtained.
	byProvider bool
	// backend is set for a relayed token, and rule for one that the application rule let in.
	backend, rule bool

	// The rest is for a provider's token.
	person person
	issued time.Time
	// unused is set until a request has brought it, and used once one has got through.
	unused, used bool
}

func (c *credential) String() string {
	return fmt.Sprintf("the %s credential of %q for %s", c.method, c.person.subject, c.directive.name)
}

func (c *credential) fromProvider() bool { return c.kind == accessToken || c.kind == idToken }

type expectation int

const (
	refused expectation = iota
	admitted
	either
)

// accountOf returns the account that a person's token opens, or nil.
func (w *world) accountOf(p person) *account {
	for _, a := range w.accounts {
		if a.exists && !w.pinOff && a.pin == p.subject {
			return a
		}
	}
	for _, a := range w.accounts {
		if a.exists && a.email == p.email && a.pin == "" {
			return a
		}
	}
	return nil
}

func (w *world) ownerOf(c *credential) *account {
	if c.owner != nil {
		return c.owner
	}
	return w.accountOf(c.person)
}

func (w *world) isLive(c *credential) bool { return c.killed == "" && w.now().Before(c.expires) }

// expect says what a request with a credential should get, and as whom.
func (w *world) expect(c *credential, at place) (*account, expectation) {
	owner := w.ownerOf(c)
	switch {
	case !w.isLive(c), !at.directive.takes(c), !mayAct(owner, at.address), !w.configTakes(c):
		return owner, refused
	case c.uncertain, c.fromProvider() && w.mayPredateALoss(c, owner):
		return owner, either
	}
	return owner, admitted
}

func mayAct(a *account, address string) bool {
	return a != nil && a.enabled() && (!a.officeOnly || address == office)
}

// configTakes reports whether the provider's or the domain's block lets a credential in.
func (w *world) configTakes(c *credential) bool {
	switch {
	case c.kind == windowsCredential:
		return w.config.windows
	case c.fromProvider() && c.rule:
		return w.config.rule
	case c.fromProvider():
		return !w.config.oneDomainOnly || strings.HasSuffix(c.person.email, "@one.test")
	}
	return true
}

// mayPredateALoss reports whether a provider's token is older than something that was done to its
// account or its email. The gateway may refuse such a token, since it cannot tell whose it was.
func (w *world) mayPredateALoss(c *credential, owner *account) bool {
	return !c.issued.After(w.lastLoss[owner.names[0]]) || !c.issued.After(w.lastLoss[c.person.email])
}

// noteUse records that a provider's token has opened an account, which pins it.
func (w *world) noteUse(c *credential, owner *account) {
	c.used = true
	if !w.pinOff && !owner.isApplication() {
		owner.pin = c.person.subject
	}
	if c.issued.After(w.latestIssue) {
		w.latestIssue = c.issued
	}
}

// A loss says which of an account's credentials an action kills.
type loss struct {
	cause string
	// stored kills all of its stored tokens, and byProvider those that its pin obtained.
	stored, byProvider bool
	// access kills the provider's access tokens, and accessIfUsed those that have been used.
	access, accessIfUsed bool
	// id keeps the provider's ID tokens from pinning an account again.
	id bool
}

// lose applies a loss to an account, before its settings change.
func (w *world) lose(a *account, l loss) {
	a.losses++
	// A provider's clock that is ahead may put the end of a loss that far in the future.
	at := slices.MaxFunc([]time.Time{w.now(), w.latestIssue}, time.Time.Compare)
	w.lastLoss[a.names[0]] = at
	for _, email := range a.emails {
		w.lastLoss[email] = at
	}
	for _, c := range w.credentials {
		if c.killed == "" && w.ownerOf(c) == a && w.kills(l, c, a) {
			c.killed, c.uncertain = l.cause, false
		}
	}
	for _, c := range w.idTokens {
		if w.ownerOf(c) == a && w.kills(l, c, a) {
			c.killed = l.cause
		}
	}
}

func (w *world) kills(l loss, c *credential, a *account) bool {
	// The gateway cannot know that an unused token from a clock that is ahead is already there.
	datedBefore := c.used || !c.issued.After(w.now())
	switch c.kind {
	case storedToken:
		return l.stored || (l.byProvider && c.byProvider)
	case accessToken:
		return (l.access && datedBefore) || (l.accessIfUsed && c.used)
	case idToken:
		return l.id && datedBefore && a.pin == c.person.subject
	default:
		return false
	}
}

// change gives an account new settings, and kills what that should. unseen is set if the change was
// made while the gateway was stopped, so that it knows the old settings only from the store.
func (w *world) change(a *account, next settings, unseen bool) {
	old := a.settings
	pinned := old.pin != ""
	if old.disabled {
		w.lose(a, loss{}) // each start dates a declared account's being disabled anew
	}
	switch {
	case !old.exists:
	case !next.exists:
		w.lose(a, loss{cause: "removing", stored: true, access: !unseen || pinned, id: true})
		next.pin = ""
	case next.name != old.name && a.declared:
		w.lose(a, loss{cause: "renaming", stored: true})
	case next.name != old.name:
		w.lose(a, loss{cause: "removing", stored: true, access: true, id: next.pin == ""})
	default:
		if next.disabled && !old.disabled {
			w.lose(a, loss{cause: "disabling", stored: true, access: true})
		}
		if next.secret != old.secret {
			w.lose(a, loss{cause: "a new secret", stored: true, access: !a.declared, accessIfUsed: true})
		}
		if next.email != old.email {
			w.lose(a, loss{cause: "a new email", byProvider: pinned, access: !unseen || pinned, id: true})
		}
	}
	a.settings = next
}
