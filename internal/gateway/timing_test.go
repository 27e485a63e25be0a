package gateway

import (
	"testing"
	"time"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/signin"
	"github.com/gatehouse/gatehouse/verifiers/password"
)

// A failure takes the same time whether the name is unknown or disabled, and
// however its password is hashed.
func BenchmarkFailedSignIn(b *testing.B) {
	with := func(name, hash string) accounts.Account {
		a := technician(name, "one")
		a.Credentials[0].Hash, a.Disabled = hash, name == "disabled"
		return a
	}
	r := newRig(b, with("bcrypt", bcrypted("x", 10)), with("argon2id", password.Argon2id("x")), with("disabled", password.Argon2id("wrong")))
	names, total := []string{"bcrypt", "argon2id", "disabled", "unknown"}, map[string]time.Duration{}
	for b.Loop() {
		r.pass(time.Hour)
		for _, name := range names { // in turn, so that noise falls on all alike
			started := time.Now()
			if _, err := r.SignIn.Password(b.Context(), signin.Request{}, name, "wrong"); err == nil {
				b.Fatal("it passed")
			}
			total[name] += time.Since(started)
		}
	}
	for _, name := range names {
		b.ReportMetric(total[name].Seconds()*1000/float64(b.N), "ms/"+name)
	}
}
