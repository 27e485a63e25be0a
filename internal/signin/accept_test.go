package signin

import (
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/golang-jwt/jwt/v5"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/audit"
	"github.com/gatehouse/gatehouse/internal/signin/hashing"
	"github.com/gatehouse/gatehouse/internal/signin/throttle"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/tokenstore/bolt"
	"github.com/gatehouse/gatehouse/verifiers"
	"github.com/gatehouse/gatehouse/verifiers/oidc"
)

// An acceptor is a service with one provider, whose key is in a file, and a clock that a test moves.
type acceptor struct {
	*Service
	t        testing.TB
	provider *Provider
	keyFile  string
	now      time.Time
	// padding goes into its tokens.
	padding string
}

func (a *acceptor) must(err error) {
	a.t.Helper()
	if err != nil {
		a.t.Fatal(err)
	}
}

func newAcceptor(t testing.TB) *acceptor {
	a := &acceptor{t: t, keyFile: filepath.Join(t.TempDir(), "keys.json"), now: time.Unix(1_800_000_000, 0)}
	now := func() time.Time { return a.now }
	store, err := bolt.Open(filepath.Join(t.TempDir(), "store.db"))
	a.must(err)
	t.Cleanup(func() { a.must(store.Close()) })
	verifier, err := oidc.New(oidc.Config{Issuer: "corp", JWKS: a.keyFile, Resources: []string{"api"}, TrustEmail: true, Now: now})
	a.must(err)
	a.provider = NewProvider("corp", verifier, GroupRules{}, false)
	registry := accounts.NewRegistry(store, "node", now)
	a.Service = &Service{Store: store, Registry: registry, Checker: access.NewChecker(store, registry), Throttle: throttle.New(store, now), Audit: audit.New(), Now: now}
	a.Configure(&Config{TokenLifetime: time.Minute, Providers: []*Provider{a.provider}})
	registry.Configure(accounts.NewConfig(nil))
	a.Checker.Configure(a.Config().Mappings(), 10)
	_, err = registry.Add(t.Context(), accounts.Account{Name: "ann", Type: tokenstore.Technician, Email: "ann@example.com"})
	a.must(err)
	return a
}

// newKey publishes a key in place of the last, and returns a token that it signed.
func (a *acceptor) newKey() string {
	public, private, err := ed25519.GenerateKey(nil)
	a.must(err)
	set, err := json.Marshal(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{{Key: public}}})
	a.must(errors.Join(err, os.WriteFile(a.keyFile, set, 0o600)))
	token, err := jwt.NewWithClaims(jwt.SigningMethodEdDSA, jwt.MapClaims{
		"iss": "corp", "aud": "api", "sub": "1", "email": "ann@example.com", "iat": a.now.Unix(), "exp": a.now.Unix() + 3600, "padding": a.padding,
	}).SignedString(private)
	a.must(err)
	return token
}

func (a *acceptor) session(token string) (*access.Session, error) {
	return a.ProviderToken(a.t.Context(), "192.0.2.1", token, a.now)
}

func TestAnAcceptedTokenIsCachedUntilItsKeyIsWithdrawn(t *testing.T) {
	a := newAcceptor(t)
	forged, token := a.newKey(), a.newKey()
	first, err := a.session(token)
	a.must(err)
	if want := a.now.Add(time.Hour); !first.Token.Expires.Equal(want) {
		t.Errorf("the session ends at %v, and the token at %v", first.Token.Expires, want)
	}
	if _, err := a.session(forged); !errors.Is(err, verifiers.ErrRejected) || a.provider.accepted.EstimatedSize() != 1 {
		t.Errorf("a forged token: %v, with %d cached", err, a.provider.accepted.EstimatedSize())
	}
	a.newKey()
	a.now = a.now.Add(reverifyAfter - time.Second)
	if again, err := a.session(token); err != nil || again.HeaderName() != first.HeaderName() {
		t.Errorf("it was judged again: %v", err)
	}
	a.now = a.now.Add(15 * time.Minute)
	if _, err := a.session(token); !errors.Is(err, verifiers.ErrRejected) || a.provider.accepted.EstimatedSize() != 0 {
		t.Errorf("after its key was withdrawn: %v, with %d cached", err, a.provider.accepted.EstimatedSize())
	}
}

func TestAHugeTokenIsNotAccepted(t *testing.T) {
	a := newAcceptor(t)
	a.padding = strings.Repeat("x", maxAccessToken)
	if _, err := a.session(a.newKey()); !errors.Is(err, verifiers.ErrRejected) {
		t.Error(err)
	}
}

func TestOnlyBadTokensCostARest(t *testing.T) {
	a := newAcceptor(t)
	forged, token := a.newKey(), a.newKey()
	a.provider.Verifier.Refresh(t.Context())
	verifying = hashing.NewQueue(verifying.Limits) // without the rests of other tests, on another clock
	synctest.Test(t, func(t *testing.T) {
		const rounds = 20
		took := func(token string, earlier *acceptedToken) time.Duration {
			time.Sleep(mostRest)
			started := time.Now()
			for range rounds*verifying.Concurrency + 1 {
				if err := a.begin(Request{}).verifyInTurn(t.Context(), token, earlier).err; errors.Is(err, errNoTurn) {
					t.Fatal(err)
				}
			}
			return time.Since(started)
		}
		if bad, refused, good := took(forged, nil), took(token, new(acceptedToken)), took(token, nil); bad != rounds*leastRest || refused != bad || good != 0 {
			t.Errorf("forged ones took %v, refused ones %v, and good ones %v", bad, refused, good)
		}
	})
}

func BenchmarkAcceptedToken(b *testing.B) {
	a := newAcceptor(b)
	a.padding = strings.Repeat("x", 700) // for a usual size
	token := a.newKey()
	b.ReportAllocs()
	for b.Loop() {
		if _, err := a.session(token); err != nil {
			b.Fatal(err)
		}
	}
}
