package e2e

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/golang-jwt/jwt/v5"

	"github.com/gatehouse/gatehouse/internal/testbed"
)

type payload = jwt.MapClaims

// An issuer signs whatever a test needs, where zitadel's provider cannot.
type issuer struct {
	t         *testing.T
	name, url string
	key       *ecdsa.PrivateKey
	requests  atomic.Int64
}

// startIssuer goes by its own URL unless it is given a name.
func startIssuer(t *testing.T, name, subjectType string) *issuer {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	i := &issuer{t: t, name: name, key: key}
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		i.requests.Add(1)
		if r.URL.Path == "/keys" {
			fmt.Fprint(w, i.keys())
		} else {
			fmt.Fprintf(w, `{"issuer":%q,"jwks_uri":%q,"subject_types_supported":[%q]}`, i.name, i.name+"/keys", subjectType)
		}
	}))
	i.url = "http://" + server.Listener.Addr().String()
	if name == "" {
		i.name = i.url
	}
	server.Start()
	t.Cleanup(server.Close)
	return i
}

func (i *issuer) keys() string {
	set, _ := json.Marshal(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{{Key: i.key.Public()}}})
	return string(set)
}

func (i *issuer) block(lines ...string) string {
	if i.name != i.url {
		lines = append(lines, "discovery "+i.url)
	}
	return block("sso corp", append(lines, "issuer "+i.name)...)
}

// sign returns an ID token of ann, with changes. A nil value removes a claim.
func (i *issuer) sign(changes ...payload) string {
	now := time.Now().Unix()
	all := payload{"iss": i.name, "aud": "web", "iat": now, "exp": now + 600, "sub": "1", "email": "ann@example.com", "email_verified": true}
	for _, change := range changes {
		maps.Copy(all, change)
	}
	maps.DeleteFunc(all, func(_ string, value any) bool { return value == nil })
	token, err := jwt.NewWithClaims(jwt.SigningMethodES256, all).SignedString(i.key)
	must(i.t, err)
	return token
}

var annByEmail = block("technician ann", "email ann@example.com", "roles base")

// notExchanged checks that a token gets the usual refusal, and the audit log the reason.
func (g *gateway) notExchanged(token, reason string) {
	g.t.Helper()
	g.refusedFor(reason, func() { g.exchange(token).fails(400, invalidIDToken) })
}

func (g *gateway) refusedFor(reason string, attempt func()) {
	g.t.Helper()
	before := len(g.process.Output())
	attempt()
	testbed.Eventually(g.t, "the audit log says: "+reason, func() bool { return strings.Contains(g.process.Output()[before:], reason) })
}

func (g *gateway) exchangedAs(token string) string {
	g.t.Helper()
	return g.get("/x", g.exchange(token).token()).seen().identity()["User"]
}
