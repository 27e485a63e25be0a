//go:build linux

package main

import (
	"crypto/ed25519"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/golang-jwt/jwt/v5"
)

// upkeepPeriod is a little longer than the time between a gateway's rounds of upkeep.
const upkeepPeriod = 10500 * time.Millisecond

// A deployment is all the processes that serve one store: a gateway on bolt, or two
// gateways and their Redis.
type deployment struct {
	// gateway gets the requests.
	gateway *server
	all     []*server
}

// deploy starts the gateways of a store. Without a Redis, the store is the bolt file at path.
func (l *lab) deploy(path string, redis *server, settings string) *deployment {
	start := func(store string) *server {
		gateway := l.caddy(bothCores, "gatehouse {\n"+store+"\n"+settings+"\n}", "gatehouse")
		fetch(http.MethodGet, gateway.address, "/api/token/jwks", "", "") // it waits until the gateway has started
		return gateway
	}
	if redis == nil {
		gateway := start("store bolt " + path)
		return &deployment{gateway, []*server{gateway}}
	}
	store := "store redis redis://" + redis.address
	gateway := start(store)
	return &deployment{gateway, []*server{gateway, start(store), redis}}
}

func (l *lab) newStorePath() string { return filepath.Join(l.newServer().dir, "store") }

func (d *deployment) cpuSeconds() float64 { return cpuSeconds(d.all...) }

// admin calls the admin API, and insists on success.
func (d *deployment) admin(method, path, body string) string {
	request := get(http.NewRequest(method, "http://"+d.gateway.admin+"/gatehouse/"+path, strings.NewReader(body)))
	response, err := http.DefaultClient.Do(request)
	must(err)
	defer response.Body.Close()
	reply := string(get(io.ReadAll(response.Body)))
	if response.StatusCode >= http.StatusMultipleChoices {
		panic(fmt.Sprintf("%s %s: %s\n%s", method, path, response.Status, reply))
	}
	return reply
}

// settledCPU runs work on each deployment, and returns the CPU seconds that each has used
// once the work that it put off is done too.
func settledCPU(deployments []*deployment, work func(i int)) []float64 {
	used := make([]float64, len(deployments))
	for i, d := range deployments {
		used[i] = -d.cpuSeconds()
	}
	for i := range deployments {
		work(i)
	}
	time.Sleep(upkeepPeriod)
	awaitIdle(deployments)
	for i, d := range deployments {
		used[i] += d.cpuSeconds()
	}
	return used
}

// awaitIdle returns once no deployment has used 2% of a core in the last half second.
func awaitIdle(deployments []*deployment) {
	const pause, idleShare = 500 * time.Millisecond, 0.02
	last := make([]float64, len(deployments))
	for deadline := time.Now().Add(5 * time.Minute); time.Now().Before(deadline); time.Sleep(pause) {
		idle := true
		for i, d := range deployments {
			now := d.cpuSeconds()
			idle = idle && now-last[i] < idleShare*pause.Seconds()
			last[i] = now
		}
		if idle {
			return
		}
	}
	panic("the gateways did not come to rest")
}

// An idProvider signs ID tokens. It is only a file of keys, so nothing asks its issuer.
type idProvider struct {
	key ed25519.PrivateKey
	// block is its sso block.
	block string
}

const idIssuer = "https://sso.invalid"

func (l *lab) newIDProvider() idProvider {
	public, private, err := ed25519.GenerateKey(rand.Reader)
	must(err)
	keys := get(json.Marshal(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{{Key: public, KeyID: "bench", Algorithm: "EdDSA", Use: "sig"}}}))
	return idProvider{private, fmt.Sprintf("sso example {\nissuer %s\njwks %s\naudience portal\n}", idIssuer, l.file(string(keys)))}
}

func (p idProvider) idToken(email string) string {
	now := time.Now()
	token := jwt.NewWithClaims(jwt.SigningMethodEdDSA, jwt.MapClaims{
		"iss": idIssuer, "aud": "portal", "sub": rand.Text(), "email": email, "email_verified": true,
		"iat": now.Unix(), "exp": now.Add(time.Hour).Unix(),
	})
	token.Header["kid"] = "bench"
	return get(token.SignedString(p.key))
}
