package e2e

import (
	"strings"
	"testing"
)

var deployer = block("application Deploy", "secret_hash none", "roles release")

func TestWorkloads(t *testing.T) {
	t.Parallel()
	i := startIssuer(t, "https://token.actions.githubusercontent.com", "public")
	keys := writeFile(t, t.TempDir()+"/keys.json", i.keys())
	github := func(rules ...string) string {
		return annByEmail + deployer + block("sso github", append(rules, "issuer "+i.name, "jwks "+keys, "audience web")...)
	}
	const onMain, onTags = "application deploy repository_id=7 ref=refs/heads/main", "application deploy repository_id=7 ref=refs/tags/*"
	others := []string{onTags, "application stored repository_id=8", "application ann repository_id=9", "application stored repository_id=7 environment=both"}
	g := start(t, config{app: github(append(others, onMain)...)})
	job := func(repository, ref string) payload { return payload{"repository_id": repository, "ref": ref} }

	// These tokens have ann's email too.
	signedIn := g.exchange(i.sign(job("7", "refs/heads/main")))
	if lifetime := decode[map[string]any](t, signedIn.body)["expires_in"].(float64); lifetime != 3599 {
		t.Errorf("it lasts %v seconds", lifetime)
	}
	ofMain, ofTag := signedIn.token(), g.exchange(i.sign(job("7", "refs/tags/v1"))).token()
	equal(t, g.get("/x", ofMain).seen().identity(), map[string]string{"User": "Deploy", "Type": "application", "Method": "workload", "Roles": "release"})
	g.notExchanged(i.sign(job("7", "refs/heads/other"), payload{"email": nil}), `its claim ref is \"refs/heads/other\"`)
	g.notExchanged(i.sign(job("7", "refs/heads/main"), payload{"environment": "both"}), "meets the rules of both")
	g.notExchanged(i.sign(job("9", "any")), "of the type technician")

	g.notExchanged(i.sign(job("8", "any")), "no account matches")
	g.cli("account", "add", "stored", "--application", "--no-secret")
	equal(t, g.exchangedAs(i.sign(job("8", "any"))), "stored")
	g.cli("account", "disable", "stored")
	g.notExchanged(i.sign(job("8", "any")), "disabled")

	g.kill()
	g.run()
	events := g.openEvents(ofMain)
	g.reloadApp(github(others...))
	events.breaks()
	g.dead(ofMain)
	g.works(ofTag)
	g.reloadApp(github(append(others, onMain)...))
	g.dead(ofMain)
	g.works(g.exchange(i.sign(job("7", "refs/heads/main"))).token())

	contains(t, g.tryReload(config{app: strings.Replace(github(onMain), keys, keys+".missing", 1)}), "jwks", "keys.json.missing")
	equal(t, i.requests.Load(), 0)
}

func TestAnApplicationsAccessToken(t *testing.T) {
	t.Parallel()
	p := startProvider(t)
	g := start(t, config{app: deployer + p.block("corp", "resource sid1", "application deploy sub=sid1"), directive: "accept token sso"})
	token := p.serviceToken()
	equal(t, g.get("/x", token).seen().identity(), map[string]string{"User": "Deploy", "Type": "application", "Method": "sso_token", "Roles": "release"})
	equal(t, g.exchangedAs(token), "Deploy")

	events := g.openEvents(token)
	g.reloadApp(deployer + p.block("corp", "resource sid1"))
	events.breaks()
	g.dead(token)

	g.reloadApp(deployer + p.block("corp", "resource sid1", "application deploy sub=sid1"))
	g.works(token)
	g.cli("token", "revoke", "--account", "deploy")
	g.dead(token)
	g.notExchanged(token, "issued before")
}
