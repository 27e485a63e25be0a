package oidc

import (
	"errors"
	"testing"

	"github.com/gatehouse/gatehouse/verifiers"
)

const kubernetes = "https://kubernetes.default.svc.cluster.local"

func signerOf(t *testing.T, g Group, token string) (*Provider, error) {
	t.Helper()
	p, err := g.Signer(parse(t, token))
	if errors.Is(err, ErrStaleKeys) {
		g.Refresh(t.Context())
		return g.Signer(parse(t, token))
	}
	return p, err
}

// Both clusters call their key "first".
func TestATokenCountsForTheProviderWhoseKeySignedIt(t *testing.T) {
	clusters := []*issuer{newIssuer(t).as(kubernetes), newIssuer(t).as(kubernetes)}
	g := Group{clusters[0].provider(Config{}), clusters[1].provider(Config{})}
	for at, cluster := range clusters {
		if p, err := signerOf(t, g, cluster.token("first", nil)); err != nil || p != g[at] {
			t.Errorf("cluster %d: %v", at, err)
		}
	}
	_, err := signerOf(t, g, newIssuer(t).as(kubernetes).token("first", nil))
	refused(t, err, "signature")
	if err := g.CheckKeys(t.Context()); err != nil {
		t.Error(err)
	}
}

func TestAKeyThatTwoProvidersHaveCountsForNeither(t *testing.T) {
	a, b := newIssuer(t).as(kubernetes), newIssuer(t).as(kubernetes)
	a.keys["second"], b.keys["second"] = b.keys["first"], b.keys["first"]
	a.published, b.published = []string{"first", "second"}, []string{"second"}
	g := Group{a.provider(Config{}), b.provider(Config{})}
	g[0].Refresh(t.Context()) // only a's keys are at hand
	_, err := signerOf(t, g, b.token("second", nil))
	refused(t, err, "several sso blocks")
	if p, err := signerOf(t, g, a.token("first", nil)); err != nil || p != g[0] {
		t.Errorf("a key of its own: %v", err)
	}
	if g.CheckKeys(t.Context()) == nil {
		t.Error("the shared key is not reported")
	}
}

func TestOneProvidersOutageLeavesTheOthers(t *testing.T) {
	up, down := newIssuer(t).as(kubernetes), newIssuer(t).as(kubernetes)
	down.down = true
	for _, g := range []Group{{up.provider(Config{}), down.provider(Config{})}, {down.provider(Config{}), up.provider(Config{})}} {
		if _, err := signerOf(t, g, up.token("first", nil)); err != nil {
			t.Error(err)
		}
		if _, err := signerOf(t, g, down.token("first", nil)); !errors.Is(err, verifiers.ErrUnavailable) {
			t.Errorf("got %v, want no answer", err)
		}
	}
}
