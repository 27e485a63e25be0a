//go:build linux

package main

import (
	"crypto/rand"
	"crypto/rsa"
	"encoding/json"
	"fmt"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/golang-jwt/jwt/v5"
)

// acceptSSO is a gateway that takes a provider's access tokens, one for each technician.
// The provider is only a file of keys, so nothing asks its issuer.
func (b *rowRun) acceptSSO() side {
	const issuer, keyID = "https://sso.invalid/realms/example", "bench"
	key := get(rsa.GenerateKey(rand.Reader, 2048))
	now := time.Now()
	keys := get(json.Marshal(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{{
		Key:       key.Public(),
		KeyID:     keyID,
		Algorithm: "RS256",
		Use:       "sig",
	}}}))
	tokens := make([]string, people)
	inParallel(people, func(i int) {
		token := jwt.NewWithClaims(jwt.SigningMethodRS256, jwt.MapClaims{
			"iss":            issuer,
			"aud":            "api",
			"sub":            rand.Text(),
			"jti":            rand.Text(),
			"client_id":      "portal",
			"scope":          "openid email profile",
			"email":          email(i),
			"email_verified": true,
			"iat":            now.Unix(),
			"exp":            now.Add(time.Hour).Unix(),
		})
		token.Header["typ"], token.Header["kid"] = "at+jwt", keyID
		tokens[i] = get(token.SignedString(key))
	})
	global := fmt.Sprintf("gatehouse {\nstore bolt %s\nsso example {\nissuer %s\njwks %s\naudience portal\nresource api\n}\n}", b.copyOf(b.live(people).path), issuer, b.file(string(keys)))
	return b.site(bearers(tokens), global, "gatehouse {\naccept token sso\n}")
}

func (b *rowRun) providerToken() (spread, string) {
	return b.compare(b.acceptSSO(), b.guard(b.live(people), ""))
}

// forgedFlood measures the two cases in turns, in requests a second, because the gateway
// limits forged tokens by wall-clock time. Each forged token has a valid token's claims
// and key ID, and a different signature.
func (b *rowRun) forgedFlood() (spread, string) {
	const floodConnections = 200
	defer b.stopServersAfter(len(b.servers))
	s := b.acceptSSO()
	gateway := s.start()[0]
	good := b.getScript(s.authorizations)
	model := s.authorizations[0]
	warmUp(gateway, s.authorizations)
	forged := b.file(fmt.Sprintf(`local n = 0
		function request() n = n + 1; return wrk.format("GET", %q, {Authorization = %q .. string.format("%%010d%%010d", os.time(), n) .. %q}) end`,
		requestPath, model[:len(model)-30], model[len(model)-10:]) + report)
	turn := (*seconds + 1) / 2
	r := alternate(*pairs, map[string]contender{
		"to": func() sample { return wrk(loadCore, gateway, good, connections, turn) },
		"of": func() sample {
			var valid, flood sample
			tasks := []func(){
				func() { valid = wrk(loadCore, gateway, good, connections, turn) },
				func() { flood = wrk(loadCore, gateway, forged, floodConnections, turn) },
			}
			concurrently(len(tasks), func(i int) { tasks[i]() })
			if flood.requests == 0 || flood.refused != flood.requests {
				panic(fmt.Sprintf("%.0f of %.0f forged tokens were refused", flood.refused, flood.requests))
			}
			return valid
		},
	})
	ratio, details := summary(r, rate)
	return ratio, details + " a second"
}
