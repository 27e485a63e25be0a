package e2e

import (
	"fmt"
	"testing"
)

func TestSSOAccountsFollowTheSubject(t *testing.T) {
	t.Parallel()
	i := startIssuer(t, "", "public")
	g := start(t, config{app: annByEmail + i.block("audience web desktop", "enroll staff")})
	staff := payload{"groups": "staff"}
	newcomer := i.sign(payload{"sub": "2", "groups": "staff"})
	token := g.exchange(i.sign()).token()
	g.notExchanged(newcomer, "account unpin")
	g.notExchanged(i.sign(payload{"sub": "2", "aud": "desktop"}), "account unpin")
	g.notExchanged(i.sign(payload{"sub": nil}), "has no claim sub")
	equal(t, g.exchangedAs(i.sign(staff, payload{"email": "ann.married@example.com"})), "ann")

	equal(t, g.exchangedAs(i.sign(staff, payload{"sub": "3", "email": "cy@example.com"})), "cy@example.com")
	g.cli("account", "disable", "cy@example.com")
	g.notExchanged(i.sign(staff, payload{"sub": "3", "email": "cy2@example.com"}), "disabled")
	g.notExchanged(i.sign(staff, payload{"sub": nil, "email": "cy2@example.com"}), "has no claim sub")

	g.cli("account", "unpin", "ann")
	g.dead(token)
	equal(t, inParallel(8, func(n int) int { return g.exchange(i.sign(payload{"sub": fmt.Sprint("racer", n)})).status }), map[int]int{200: 1, 400: 7})

	g.reloadApp(annByEmail + i.block("audience web", "pin off"))
	equal(t, g.exchangedAs(newcomer), "ann")
}

func TestASecondAudienceLocksNobodyOut(t *testing.T) {
	t.Parallel()
	i := startIssuer(t, "", "pairwise")
	g := start(t, config{app: annByEmail + i.block("audience web desktop mobile")})
	g.exchange(i.sign()).token()
	g.exchange(i.sign(payload{"aud": "desktop", "sub": "d1"})).token()
	g.notExchanged(i.sign(payload{"aud": "desktop", "sub": "d2"}), "account unpin")
	g.notExchanged(i.sign(payload{"aud": "mobile", "sub": nil}), "has no claim sub")

	g.reloadApp(annByEmail + i.block("audience web desktop mobile", "pin employee"))
	g.notExchanged(i.sign(), "lacks the claim employee")
	g.exchange(i.sign(payload{"employee": 7})).token()
	g.notExchanged(i.sign(payload{"aud": "mobile", "sub": "m2", "employee": 8}), "account unpin")
	g.exchange(i.sign(payload{"aud": "mobile", "sub": "m1", "employee": 7})).token()
}

func TestProvidersAsTheyReallyAre(t *testing.T) {
	t.Parallel()
	i := startIssuer(t, "https://id.invalid", "public")
	g := start(t, config{app: annByEmail + i.block("audience web", "claim upn email", "trust_email always", "domains example.com", "role 42 admin", "enroll staff")})
	contains(t, g.cli("check"), "signing keys: 1")
	equal(t, g.roles(g.exchange(i.sign(payload{"email_verified": false, "groups": []int{42}})).token()), "admin,base")
	equal(t, g.exchangedAs(i.sign(payload{"sub": "2", "upn": "bo@example.com", "groups": "staff"})), "bo@example.com")
	g.notExchanged(i.sign(payload{"sub": "3", "email": "x@evil.test@example.com", "groups": "staff"}), "not one plain email address")

	equal(t, g.roles(g.exchange(i.sign(payload{"groups": [][]int{{42}}})).token()), "base")
	g.awaitLog("the claim groups holds a list within a list")
}
