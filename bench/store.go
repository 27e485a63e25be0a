//go:build linux

package main

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"syscall"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/tokenstore/bolt"
	"github.com/gatehouse/gatehouse/verifiers/password"
)

// applications returns the Caddyfile blocks of some applications, and their forms
// for signing in.
func applications(count int) (blocks string, forms []string) {
	for i := range count {
		secret, hash := password.Generate()
		blocks += fmt.Sprintf("application app%d {\nsecret_hash %s\nroles helpdesk\n}\n", i, hash)
		forms = append(forms, fmt.Sprintf("grant_type=client_credentials&client_id=app%d&client_secret=%s", i, secret))
	}
	return blocks, forms
}

// issue measures how well concurrent sign-ins share their syncs to disk.
func (l *lab) issue() []figure {
	blocks, forms := applications(64)
	gateway := l.caddy(gatewayCore, "gatehouse {\n"+blocks+"}", "gatehouse")
	r := alternate(*rounds, map[string]contender{"one": load(gateway, l.signInScript(forms[:1]), 1), "many": load(gateway, l.signInScript(forms), 64)})
	return []figure{{
		"Durable tokens a second, 64 applications at once / one",
		fmt.Sprintf("%s; %.0f against %.0f", quartiles(r.ratios("many", "one", rate)), r.median("many", rate), r.median("one", rate)),
	}}
}

// size measures what the stored tokens take.
func (l *lab) size() []figure {
	s := l.live(*stored)
	backend := l.backend(loadCore)
	path := l.copyOf(s.path)
	var (
		starts  []float64
		gateway *server
	)
	for range 7 {
		if gateway != nil {
			gateway.stop()
		}
		started := time.Now()
		gateway = l.caddy(gatewayCore, boltAt(path), "gatehouse\nreverse_proxy "+backend.address)
		fetch(http.MethodGet, gateway.address, "/", s.tokens[0], "")
		starts = append(starts, time.Since(started).Seconds())
	}
	must(wrk(loadCore, gateway, l.getScript(bearers(s.tokens)), connections, 5).fault)
	return []figure{
		{commas(*stored) + " tokens: start to first answer, file in the page cache", fmt.Sprintf("%.2f s", quantile(starts, 0.5))},
		{commas(*stored) + " tokens: Go heap, " + commas(inUse()) + " in use", fmt.Sprintf("%.0f MiB", gateway.heap())},
		{commas(*stored) + " tokens: disk", fmt.Sprintf("%d bytes a token", get(os.Stat(path)).Size()/int64(*stored))},
	}
}

// sweep measures what clearing away as many expired tokens does to requests.
func (l *lab) sweep() []figure {
	resting := l.live(*stored)
	expired := l.seedBolt(plan{count: *stored + inUse(), age: lifetime + 2*access.Overtime})
	backend := l.backend(loadCore)
	site := "gatehouse\nreverse_proxy " + backend.address
	atRest := load(l.caddy(gatewayCore, boltAt(l.copyOf(resting.path)), site), l.getScript(bearers(resting.tokens)), connections)
	sweeper := l.caddy(gatewayCore, boltAt(expired.path), site)
	sweeping := load(sweeper, l.getScript(bearers(expired.tokens)), connections)
	// The sweeper is stopped between its turns, or it would slow the other down too.
	must(sweeper.Process.Signal(syscall.SIGSTOP))
	r := alternate(*rounds, map[string]contender{"at rest": atRest, "sweeping": func() sample {
		must(sweeper.Process.Signal(syscall.SIGCONT))
		defer func() { must(sweeper.Process.Signal(syscall.SIGSTOP)) }()
		return sweeping()
	}})
	sweeper.stop()
	store := get(bolt.Open(expired.path))
	defer store.Close()
	left := get(store.CountTokens(context.Background(), expired.epochs, time.Now())) - inUse()
	if left == 0 || left == *stored {
		panic(fmt.Sprintf("%d expired tokens are left, so the sweep did not span the rounds; store more tokens, or run fewer rounds", left))
	}
	return []figure{{
		"p99 of requests while " + commas(*stored) + " tokens are swept / at rest",
		fmt.Sprintf("%s; %.1f ms against %.1f ms", quartiles(r.ratios("sweeping", "at rest", p99)), r.median("sweeping", p99), r.median("at rest", p99)),
	}}
}
