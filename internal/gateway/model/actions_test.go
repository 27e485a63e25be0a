package model

import (
	"fmt"
	"slices"
	"time"

	"github.com/gatehouse/gatehouse/internal/accounts"
)

// actions has a step for each thing that an administrator, or time, can do.
var actions = map[string]func(*world){
	"disable or enable": func(w *world) { w.edit(func(_ *account, s *settings) { s.disabled = !s.disabled }) },
	"disable and enable": func(w *world) {
		a := w.edit(func(_ *account, s *settings) { s.disabled = true })
		w.set(a, func(s *settings) { s.disabled = false })
	},
	"remove or add": func(w *world) {
		w.set(pick(w, "account", w.accounts), func(s *settings) { s.exists = !s.exists })
	},
	"remove and add again": func(w *world) {
		a := w.edit(func(_ *account, s *settings) { s.exists = false })
		w.set(a, func(s *settings) { s.exists = true })
	},
	"rename":       func(w *world) { w.edit(func(a *account, s *settings) { s.name = other(a.names, s.name) }) },
	"change email": func(w *world) { w.edit(func(a *account, s *settings) { s.email = other(a.emails, s.email) }) },
	"change allow": func(w *world) { w.edit(func(_ *account, s *settings) { s.officeOnly = !s.officeOnly }) },
	"rotate": func(w *world) {
		w.edit(func(_ *account, s *settings) {
			if s.secret != "" {
				s.secret = other(secrets, s.secret)
			}
		})
	},
	"revoke":              (*world).revoke,
	"revoke one token":    (*world).revokeToken,
	"unpin":               (*world).unpin,
	"reload or restart":   func(w *world) { w.apply(w.drawRestart()) },
	"change a block":      (*world).changeBlock,
	"back up":             (*world).backUp,
	"restore":             (*world).restore,
	"move to a new store": (*world).moveToNewStore,
	"set the provider's clock": func(w *world) {
		w.providerAhead = pick(w, "the provider's clock", clockErrors)
	},
	"wait": func(w *world) {
		w.pass(pick(w, "time", []time.Duration{30 * time.Second, 30 * time.Second, 3 * time.Hour}))
		for _, a := range w.accounts {
			a.losses++ // a Windows session may have run out
		}
	},
}

// other returns the element that follows one in a list.
func other(list []string, one string) string { return list[(slices.Index(list, one)+1)%len(list)] }

func (w *world) drawRestart() bool { return w.draw("restart", 3) == 2 }

// edit changes one of the accounts that exist, and returns it.
func (w *world) edit(change func(*account, *settings)) *account {
	a := pick(w, "account", w.existing())
	w.set(a, func(s *settings) { change(a, s) })
	return a
}

// set changes an account in the model, and then in the Caddyfile or the store.
func (w *world) set(a *account, change func(*settings)) {
	old, next := a.settings, a.settings
	change(&next)
	renamedByRemoving := next.name != old.name && !a.declared
	if next.email != old.email || renamedByRemoving {
		next.pin = ""
	}
	restart := a.declared && w.drawRestart()
	w.change(a, next, restart)
	if a.declared {
		w.apply(restart)
		return
	}
	registry, ctx := w.gateway.Registry, w.t.Context()
	if old.exists && (!next.exists || renamedByRemoving) {
		_, err := registry.Remove(ctx, old.name)
		w.must(err)
	}
	if !next.exists {
		return
	}
	record := a.record()
	if !old.exists || renamedByRemoving {
		_, err := registry.Add(ctx, record)
		w.must(err)
		return
	}
	_, err := registry.Edit(ctx, a.name, func(stored *accounts.Account) error {
		stored.Email, stored.Disabled, stored.Allow = record.Email, record.Disabled, record.Allow
		if next.secret != old.secret {
			stored.Credentials = record.Credentials
		}
		return nil
	})
	w.must(err)
}

func (w *world) revoke() {
	chosen, path := w.existing(), "/gatehouse/tokens?all=true"
	if w.draw("all", 4) != 3 {
		a := pick(w, "account", chosen)
		chosen, path = []*account{a}, "/gatehouse/accounts/"+a.name+"/tokens"
	}
	for _, a := range chosen {
		w.lose(a, loss{cause: "revoking", stored: true, access: true})
	}
	w.admin("DELETE", path, nil)
}

func (w *world) revokeToken() {
	c := pick(w, "token", w.credentialsThat(func(c *credential) bool { return c.kind == storedToken }))
	_, err := w.gateway.SignIn.SignOut(w.t.Context(), office, c.text)
	w.must(err)
	c.killed, c.uncertain = "signing out", false
}

func (w *world) unpin() {
	pinned := slices.DeleteFunc(w.existing(), func(a *account) bool { return a.pin == "" })
	a := pick(w, "pinned account", pinned)
	path := "/gatehouse/pins?provider=" + w.config.providerName
	// A pin has the name that its block had at the last sign-in, which the model does not keep.
	if w.draw("the whole provider", 2) == 0 || w.providerWasRenamed {
		pinned, path = []*account{a}, "/gatehouse/accounts/"+a.name+"/pins"
	}
	for _, a := range pinned {
		w.lose(a, loss{cause: "unpinning", stored: true, access: true, id: true})
		w.lastUnpinned[a.pin] = len(w.backups)
		a.pin = ""
	}
	w.admin("DELETE", path, nil)
}

func (w *world) changeBlock() {
	endsRule := false
	switch pick(w, "setting", []string{"domains", "domains", "rule", "name", "windows"}) {
	case "domains":
		w.config.oneDomainOnly = !w.config.oneDomainOnly
	case "rule":
		endsRule = w.config.rule
		w.config.rule = !w.config.rule
	case "name":
		endsRule = true
		w.config.providerName = other([]string{"idp", "login"}, w.config.providerName)
		w.providerWasRenamed = true
	case "windows":
		w.config.windows = !w.config.windows
	}
	for _, c := range w.credentials {
		if endsRule && c.rule && c.kind == storedToken {
			c.killed, c.uncertain = "the end of its rule", false
		}
	}
	if endsRule {
		for _, a := range w.accounts {
			a.losses++ // a session goes by its block's name, and so its stream ends
		}
	}
	w.apply(w.drawRestart())
}

// A savedBackup is a file, and what the model says is in it.
type savedBackup struct {
	file     []byte
	number   int
	accounts map[*account]settings
	tokens   []*credential
}

func (w *world) newBackup() savedBackup {
	saved := savedBackup{file: w.admin("GET", "/gatehouse/backup", nil), number: len(w.backups) + 1, accounts: map[*account]settings{}}
	for _, a := range w.accounts {
		saved.accounts[a] = a.settings
	}
	saved.tokens = w.credentialsThat(func(c *credential) bool { return c.kind == storedToken && w.isLive(c) })
	return saved
}

func (w *world) backUp() { w.backups = append(w.backups, w.newBackup()) }

func (w *world) restore() {
	saved := pick(w, "backup", w.backups)
	withTokens := w.draw("with tokens", 4) == 3
	for _, a := range w.accounts {
		then, next := saved.accounts[a], a.settings
		if !a.declared {
			next = then
		}
		next.pin = w.restoredPin(a, next, saved)
		if a.declared {
			a.pin = next.pin
		} else {
			w.change(a, next, false)
		}
	}
	for _, c := range saved.tokens {
		if withTokens && c.killed != "" {
			c.killed, c.uncertain = "", true // the administrator has asked for it
		}
	}
	w.admin("POST", fmt.Sprint("/gatehouse/restore?tokens=", withTokens), saved.file)
}

// restoredPin is an account's current pin if that stays with its name and email. Otherwise it is
// the backup's, unless an administrator has freed that since.
func (w *world) restoredPin(a *account, next settings, saved savedBackup) string {
	then := saved.accounts[a]
	switch {
	case !next.exists:
		return ""
	case a.exists && a.pin != "" && a.name == next.name && a.email == next.email:
		return a.pin
	case then.exists && then.email == next.email && w.lastUnpinned[then.pin] < saved.number:
		return then.pin
	}
	return ""
}

// moveToNewStore should change nothing at all.
func (w *world) moveToNewStore() {
	w.pass(time.Minute) // a backup leaves out how far a provider's clock was ahead just now
	saved := w.newBackup()
	w.stop()
	w.startOnNewStore()
	w.admin("POST", "/gatehouse/restore?tokens=true", saved.file)
}
