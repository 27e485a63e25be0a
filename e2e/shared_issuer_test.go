package e2e

import (
	"fmt"
	"testing"
)

const kubernetesIssuer = "https://kubernetes.default.svc.cluster.local"

// namedBlock returns an sso block that fetches the issuer's keys.
func (i *issuer) namedBlock(name string, lines ...string) string {
	return block("sso "+name, append(lines, "issuer "+i.name, "jwks "+i.url+"/keys", "audience web", "resource api")...)
}

func TestTwoClustersWithOneIssuer(t *testing.T) {
	t.Parallel()
	a, b, stranger := startIssuer(t, kubernetesIssuer, "public"), startIssuer(t, kubernetesIssuer, "public"), startIssuer(t, kubernetesIssuer, "public")
	apps := block("application prod", "secret_hash none") + block("application staging", "secret_hash none") + block("application both", "secret_hash none")
	const inBoth = "application both sub=monitor"
	blockA := a.namedBlock("a", "application prod sub=job", "application prod sub=only-a", inBoth)
	g := start(t, config{app: apps + blockA, directive: "accept token sso"})
	job := payload{"sub": "job", "email": nil}
	fromBefore := g.exchange(a.sign(job)).token()

	g.reloadApp(apps + b.namedBlock("b", "application staging sub=job", inBoth) + blockA)
	g.works(fromBefore)
	for want, cluster := range map[string]*issuer{"prod": a, "staging": b} {
		equal(t, g.exchangedAs(cluster.sign(job)), want)
		equal(t, g.get("/x", cluster.sign(job, forAPI)).seen().identity()["User"], want)
	}
	g.notExchanged(b.sign(job, payload{"sub": "only-a"}), "meets no application rule")
	g.notExchanged(stranger.sign(job), "signature")
	g.dead(stranger.sign(job, forAPI))
	lacks(t, g.cli("check"), "shared issuer")

	// A rule that is taken from one block lives on in the other.
	monitor := payload{"sub": "monitor", "email": nil}
	ofA, ofB := g.exchange(a.sign(monitor)).token(), g.exchange(b.sign(monitor)).token()
	withB := g.config.app
	g.reloadApp(apps + blockA)
	g.reloadApp(withB)
	g.works(ofA)
	g.dead(ofB)
	g.notExchanged(b.sign(job, payload{"sub": "only-a"}), "meets no application rule")
}

func TestAKeyThatTwoBlocksHaveCountsForNeither(t *testing.T) {
	t.Parallel()
	a, b := startIssuer(t, kubernetesIssuer, "public"), startIssuer(t, kubernetesIssuer, "public")
	fromFile := func(name, keys string) string {
		file := writeFile(t, t.TempDir()+"/keys.json", keys)
		return block("sso "+name, "issuer "+kubernetesIssuer, "jwks "+file, "audience web", "application deploy sub=job")
	}
	// Somebody has put both clusters' keys in one file.
	merged := fromFile("a", fmt.Sprintf("%s,%s", a.keys()[:len(a.keys())-len("]}")], b.keys()[len(`{"keys":[`):]))
	g := start(t, config{app: deployer + merged + b.namedBlock("b")})
	g.notExchanged(b.sign(payload{"sub": "job"}), "several sso blocks")
	equal(t, g.exchangedAs(a.sign(payload{"sub": "job"})), "Deploy")
	contains(t, g.cliFails("check"), "both have the key", "only its own keys")
	contains(t, g.tryReload(config{app: deployer + merged + fromFile("b", b.keys())}), "both have the key")
}

// Each provider has a person with the subject 1.
func TestBlocksWithOneIssuerHavePinsOfTheirOwn(t *testing.T) {
	t.Parallel()
	a, b := startIssuer(t, "https://id.example.com", "public"), startIssuer(t, "https://id.example.com", "public")
	people := annByEmail + block("technician bo", "email bo@other.example") + block("technician cy", "email cy@example.com")
	alone := people + a.namedBlock("a", "domains example.com", "pin sub")
	together := alone + b.namedBlock("b", "domains other.example", "pin sub")
	ann, bo, cy := payload{}, payload{"email": "bo@other.example"}, payload{"sub": "3", "email": "cy@example.com"}
	renamed, newcomer := payload{"email": "new@example.com"}, payload{"sub": "9"}

	g := start(t, config{app: alone})
	equal(t, g.exchangedAs(a.sign(ann)), "ann")
	g.reloadApp(together)
	equal(t, g.exchangedAs(b.sign(bo)), "bo")
	equal(t, g.exchangedAs(a.sign(cy)), "cy")
	g.notExchanged(b.sign(cy, payload{"email": "stranger@other.example"}), "no account matches")

	for _, apps := range []string{together, alone} {
		g.reloadApp(apps)
		for name, person := range map[string]payload{"ann": ann, "cy": cy} {
			equal(t, g.exchangedAs(a.sign(person, renamed)), name)
			g.notExchanged(a.sign(person, newcomer), "belongs to another person")
		}
	}

	g.reloadApp(together)
	leavers := a.sign(ann)
	g.cli("account", "unpin", "ann")
	g.notExchanged(leavers, "removed or unpinned")
	equal(t, g.exchangedAs(a.sign(ann, newcomer)), "ann")
}
