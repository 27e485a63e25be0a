package gateway

import (
	"bytes"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/admin/backup"
	"github.com/gatehouse/gatehouse/internal/signin"
	"github.com/gatehouse/gatehouse/internal/signin/throttle"
)

type modelAccount struct {
	password           string
	declared, disabled bool
}

type modelToken struct {
	account string
	expires time.Time
}

// Promises 2 and 3 together: after any history, exactly those tokens work whose
// account has stood unchanged and enabled since they were issued.
func TestTokensLiveAndDieAsPromised(t *testing.T) {
	dir, ctx := t.TempDir(), t.Context()
	rapid.Check(t, func(t *rapid.T) {
		path := filepath.Join(dir, "store.db")
		r := openRig(t, path, newClock())
		defer func() { must(t, r.Close()); must(t, os.Remove(path)) }()
		state, live, issued := map[string]modelAccount{}, map[string]modelToken{}, []string{}
		names := rapid.SampledFrom([]string{"ann", "bob"})
		kill := func(name string) {
			maps.DeleteFunc(live, func(_ string, t modelToken) bool { return t.account == name })
		}
		declared := func() (list []accounts.Account) {
			for name, m := range state {
				if a := technician(name, m.password); m.declared {
					a.Disabled = m.disabled
					list = append(list, a)
				}
			}
			return list
		}
		apply := func(t *rapid.T) {
			if rapid.Bool().Draw(t, "restart") {
				must(t, r.Close())
				r = openRig(t, path, r.clock, declared()...)
			} else {
				r.declare(declared()...)
			}
		}
		remove := func(t *rapid.T, name string) {
			old, exists := state[name]
			delete(state, name)
			kill(name)
			if old.declared {
				apply(t)
			} else if exists {
				_, err := r.Registry.Remove(ctx, name)
				must(t, err)
			}
		}
		set := func(t *rapid.T, name string, m modelAccount) {
			if old := state[name]; old.declared != m.declared {
				remove(t, name)
			} else if old != m {
				kill(name)
			}
			state[name] = m
			if m.declared {
				apply(t)
				return
			}
			patch := accounts.Patch{PasswordHash: new(hashes[m.password]), Disabled: &m.disabled}
			_, err := r.Registry.Import(ctx, []accounts.Row{{Number: 1, Name: name, Patch: patch}}, nil, false)
			must(t, err)
		}
		signIn := func(t *rapid.T) {
			name := names.Draw(t, "name")
			if m, ok := state[name]; ok && !m.disabled {
				token := r.signIn(name, m.password)
				issued, live[token] = append(issued, token), modelToken{name, r.Now().Add(8 * time.Hour)}
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"set": func(t *rapid.T) {
				name := names.Draw(t, "name")
				m := modelAccount{rapid.SampledFrom([]string{"one", "one", "two"}).Draw(t, "password"), rapid.Bool().Draw(t, "declared"), rapid.IntRange(0, 4).Draw(t, "disabled") == 4}
				set(t, name, m)
			},
			"disable and enable": func(t *rapid.T) {
				name := names.Draw(t, "name")
				if m, ok := state[name]; ok {
					set(t, name, modelAccount{m.password, m.declared, !m.disabled})
					set(t, name, m)
				}
			},
			"remove":        func(t *rapid.T) { remove(t, names.Draw(t, "name")) },
			"reload":        apply,
			"sign in":       signIn,
			"sign in again": signIn,
			"revoke": func(t *rapid.T) {
				if name := names.Draw(t, "name"); r.Registry.Revoke(ctx, name) == nil {
					kill(name)
				}
			},
			"sign out": func(t *rapid.T) {
				token := append([]string{""}, issued...)[rapid.IntRange(0, len(issued)).Draw(t, "token")]
				_, err := r.SignIn.SignOut(ctx, "", token)
				must(t, err)
				delete(live, token)
			},
			"wait": func(*rapid.T) {
				r.pass(3 * time.Hour)
				maps.DeleteFunc(live, func(_ string, t modelToken) bool { return !r.Now().Before(t.expires) })
			},
			"move to a new store": func(t *rapid.T) {
				var file bytes.Buffer
				must(t, backup.Write(ctx, &file, r.Registry, r.Store, r.Now()))
				must(t, r.Close())
				must(t, os.Remove(path))
				r = openRig(t, path, r.clock, declared()...)
				_, err := backup.Restore(ctx, &file, r.Registry, r.Store, true, r.Now())
				must(t, err)
			},
			"": func(t *rapid.T) {
				for i, token := range issued {
					if _, want := live[token]; r.works(token) != want {
						t.Fatalf("token %d: works should be %t", i, want)
					}
				}
			},
		})
	})
}

// No history of edits, reloads, restores and restarts lets a token have a role, a site or
// an address beyond what it was made with and its account has now.
func TestNothingWidensAToken(t *testing.T) {
	dir, ctx := t.TempDir(), t.Context()
	allRoles, addresses := []string{"a", "b", "c"}, []string{"192.0.2.1", "192.0.2.2", "2001:db8::1"}
	some := func(t *rapid.T, of []string) []string {
		return slices.Sorted(slices.Values(rapid.SliceOfNDistinct(rapid.SampledFrom(of), 0, len(of), rapid.ID).Draw(t, "some")))
	}
	narrowedAndGood := 0
	rapid.Check(t, func(t *rapid.T) {
		type state struct{ roles, allow []string }
		type saved struct {
			state
			file []byte
		}
		path, declared := filepath.Join(dir, "store.db"), rapid.Bool().Draw(t, "declared")
		now, made, backups := state{roles: allRoles}, map[string]signin.Request{}, []saved(nil)
		config := func() (list []accounts.Account) {
			if ann := technician("ann", "one"); declared {
				ann.Roles = now.roles
				ann.Allow, _ = accounts.ParseNetworks(now.allow)
				list = append(list, ann)
			}
			return list
		}
		r := openRig(t, path, newClock())
		defer func() { must(t, r.Close()); must(t, os.Remove(path)) }()
		apply := func() {
			r.declare(config()...)
			if !declared {
				patch := accounts.Patch{PasswordHash: new(hashes["one"]), Roles: &now.roles, Allow: &now.allow}
				_, err := r.Registry.Import(ctx, []accounts.Row{{Number: 1, Name: "ann", Patch: patch}}, nil, false)
				must(t, err)
			}
		}
		apply()
		allowed := func(address string) bool { return len(now.allow) == 0 || slices.Contains(now.allow, address) }
		issue := func(t *rapid.T) {
			request := signin.Request{Address: addresses[0], Audience: rapid.SampledFrom([]string{"", "staging"}).Draw(t, "audience")}
			request.Narrowed = rapid.Bool().Draw(t, "narrowed")
			if request.Narrowed {
				request.Roles = some(t, allRoles)
			}
			want := !slices.ContainsFunc(request.Roles, func(role string) bool { return !slices.Contains(now.roles, role) })
			var grant signin.Grant
			ann, err := r.Registry.Get(ctx, "ann")
			must(t, err)
			if rapid.Bool().Draw(t, "key") {
				grant.Token, _, err = r.SignIn.CreateKey(ctx, request, ann, "key", signin.Never)
			} else {
				must(t, r.Throttle.Unlock(ctx, throttle.Known("ann")))
				grant, err = r.SignIn.Password(ctx, request, "ann", "one")
				want = want && allowed(request.Address)
			}
			if want != (err == nil) {
				t.Fatalf("%+v under %+v: %v", request, now, err)
			} else if want {
				made[grant.Token] = request
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"issue": issue, "issue again": issue,
			"edit": func(t *rapid.T) {
				now = state{some(t, allRoles), some(t, addresses)}
				apply()
			},
			"restart": func(t *rapid.T) {
				must(t, r.Close())
				r = openRig(t, path, r.clock, config()...)
			},
			"revoke": func(t *rapid.T) { must(t, r.Registry.Revoke(ctx, "ann")) },
			"back up": func(t *rapid.T) {
				var file bytes.Buffer
				must(t, backup.Write(ctx, &file, r.Registry, r.Store, r.Now()))
				backups = append(backups, saved{now, file.Bytes()})
			},
			"restore": func(t *rapid.T) {
				if len(backups) == 0 {
					t.Skip()
				}
				chosen := rapid.SampledFrom(backups).Draw(t, "backup")
				_, err := backup.Restore(ctx, bytes.NewReader(chosen.file), r.Registry, r.Store, rapid.Bool().Draw(t, "tokens"), r.Now())
				must(t, err)
				if !declared {
					now = chosen.state
				}
			},
			"": func(t *rapid.T) {
				for token, request := range made {
					if !r.works(token) {
						continue
					}
					session, _ := r.Checker.Check(ctx, token, r.Now())
					roles := slices.DeleteFunc(slices.Clone(now.roles), func(role string) bool { return request.Narrowed && !slices.Contains(request.Roles, role) })
					if !slices.Equal(session.RoleList(), roles) || session.WorksAt(access.Site{Accept: access.Accept{Tokens: true}}) != (request.Audience == "") ||
						slices.ContainsFunc(addresses, func(address string) bool { return (session.Permit(address) == nil) != allowed(address) }) {
						t.Fatalf("%+v under %+v has become %+v", request, now, session)
					} else if request.Narrowed {
						narrowedAndGood++
					}
				}
			},
		})
	})
	if narrowedAndGood < 100 {
		t.Errorf("only %d checks were of a narrowed token that works", narrowedAndGood)
	}
}
