package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"golang.org/x/crypto/bcrypt"
)

func from(address string) []string { return []string{"X-Forwarded-For", address} }

func TestBruteForceOnOneAccount(t *testing.T) {
	t.Parallel()
	g := start(t, config{global: behindProxy, app: alice + bob + app})
	token := g.aliceToken()
	spellings := []string{"alice", "ALICE", " Alice", "alice@example.com"}
	for name, guess := range map[string]func(i int) reply{
		"known": func(i int) reply { return g.signIn(spellings[i%4], "wrong", from("198.51.100.1")...) },
		"unknown": func(i int) reply {
			return g.signIn([]string{"nobody", " NOBODY"}[i%2], "wrong", from("198.51.100.1")...)
		},
		"application": func(int) reply { return g.signInClient("my-app", "wrong", from("198.51.100.1")...) },
		"IPv6":        func(i int) reply { return g.signIn("alice", "wrong", from(fmt.Sprintf("2001:db8::%x:1", i))...) },
	} {
		if got := inParallel(40, func(i int) int { return guess(i).status }); got[400] != 10 || got[429] != 30 {
			t.Errorf("%s: %v", name, got)
		}
	}
	g.reload(g.config)
	blocked := g.signIn("alice", alicePassword, from("198.51.100.1")...)
	blocked.fails(429, "too_many_requests")
	if wait := decode[int](t, blocked.header.Get("Retry-After")); wait < 600 || wait > 900 {
		t.Errorf("Retry-After: %d", wait)
	}
	g.signInClient("my-app", appSecret, from("::ffff:198.51.100.1")...).is(429)
	g.post("/api/token/introspect", "token=x", append(from("198.51.100.1"), "Authorization", basic("my-app:"+appSecret))...).is(429)
	g.get("/x", token, from("198.51.100.1")...).is(200)
	g.signIn("bob", bobPassword, from("198.51.100.1")...).is(200)
	g.signIn("alice", alicePassword, from("2001:db8:0:1::1")...).is(200)

	g.cli("account", "unlock", "alice")
	g.signIn("alice", alicePassword, from("198.51.100.1")...).is(200)

	// Guessing through the other grant does not show which emails are accounts'.
	for _, email := range []string{"alice@example.com", "eve@example.com"} {
		for range 10 {
			g.signInClient(email, "wrong", from("192.0.2.1, 198.51.100.2")...).is(400)
		}
		g.signIn(email, "wrong", from("198.51.100.2")...).is(429)
	}
}

func TestBruteForceFromOneAddress(t *testing.T) {
	t.Parallel()
	// No proxy is trusted, so the header changes nothing.
	g := start(t, config{app: alice})
	equal(t, inParallel(120, func(i int) int {
		return g.signInClient(fmt.Sprint("client", i), "wrong", from(fmt.Sprint("203.0.113.", i))...).status
	}), map[int]int{400: 100, 429: 20})
	g.signIn("alice", alicePassword).is(429)
}

func TestHashingHasAShortQueue(t *testing.T) {
	slow, err := bcrypt.GenerateFromPassword([]byte("slow"), 10)
	must(t, err)
	g := start(t, config{app: block("technician slow", "password_hash "+string(slow)) + app + block("limits", "hash_concurrency 1", "hash_queue 1")})
	statuses := inParallel(30, func(i int) int {
		if i%3 == 0 {
			return -g.signInClient("my-app", appSecret).status
		}
		r := g.signIn("slow", "slow")
		if r.status == http.StatusServiceUnavailable && r.header.Get("Retry-After") == "" {
			return 0
		}
		return r.status
	})
	// Being turned away is no failure, so nobody is throttled for it.
	if statuses[-200] != 10 || statuses[503] == 0 || statuses[200] == 0 || statuses[200]+statuses[503] != 20 {
		t.Errorf("%v", statuses)
	}
}

func TestSizeAndTimeLimits(t *testing.T) {
	g := start(t, config{app: alice + app + block("limits", "body_timeout 200ms", "tokens_per_account 3")})
	g.raw("POST /api/token HTTP/1.1\nHost: x\nContent-Length: 100\nContent-Type: "+formType+"\n\ngrant_type=").fails(408, "invalid_request")
	contains(t, g.signIn("alice", strings.Repeat("x", 1025)).fails(400, "invalid_request"), "password", "1024")
	contains(t, g.do("POST", "/api/token", `{"a":`+strings.Repeat("[", 5000)+strings.Repeat("]", 5000)+"}", "Content-Type", "application/json").fails(400, "invalid_request"), "deep")

	tokens := []string{g.appToken(), g.appToken(), g.appToken()}
	g.signInClient("my-app", appSecret).fails(429, "too_many_requests")
	g.works(append(tokens, g.aliceToken())...)
	g.signOut(tokens[0]).is(200)
	g.works(g.appToken())
}

func TestBadTokensDoNotFillTheLog(t *testing.T) {
	g := start(t, config{app: alice})
	before := strings.Count(g.process.Output(), "\n")
	inParallel(50, func(worker int) int {
		for i := range 20 {
			bad := fmt.Sprintf("gh1_%043d", worker*100+i)
			g.dead(bad)
			g.exchange(bad).is(400)
		}
		return 0
	})
	g.stop()
	g.awaitLog("records_skipped")
	if lines := strings.Count(g.process.Output(), "\n") - before; lines > 500 {
		t.Errorf("2000 bad tokens made %d lines", lines)
	}
}
