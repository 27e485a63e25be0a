package fake

import (
	"crypto/rand"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/gatehouse/gatehouse/internal/backend"
	"github.com/gatehouse/gatehouse/internal/testbed/rig"
)

// BackendPassword is the one password and client secret that a Backend takes, for any name.
const BackendPassword = "theirs"

// A Backend has token endpoints to relay to. It takes every ID token.
type Backend struct {
	URL string
	// NameOfIDTokens is what it calls the holder of an ID token.
	NameOfIDTokens atomic.Pointer[string]
	// SignIns counts the requests for a token.
	SignIns atomic.Int64
}

// StartBackend serves on loopback until the test ends.
func StartBackend(t testing.TB) *Backend {
	b := new(Backend)
	b.NameOfIDTokens.Store(new("somebody"))
	mux := http.NewServeMux()
	mux.HandleFunc("POST /token", func(w http.ResponseWriter, r *http.Request) {
		b.SignIns.Add(1)
		if r.PostFormValue("password")+r.PostFormValue("client_secret") != BackendPassword {
			http.Error(w, `{"error":"invalid_grant"}`, http.StatusBadRequest)
			return
		}
		handOut(w, r.PostFormValue("username")+r.PostFormValue("client_id"))
	})
	mux.HandleFunc("POST /externalToken", func(w http.ResponseWriter, _ *http.Request) {
		b.SignIns.Add(1)
		handOut(w, *b.NameOfIDTokens.Load())
	})
	mux.HandleFunc("GET /me", func(w http.ResponseWriter, r *http.Request) {
		_, name, _ := strings.Cut(r.Header.Get("Authorization"), "/")
		_ = json.NewEncoder(w).Encode(map[string]string{"name": name})
	})
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	b.URL = server.URL
	return b
}

func handOut(w http.ResponseWriter, name string) {
	_ = json.NewEncoder(w).Encode(map[string]string{"access_token": rand.Text() + "/" + name})
}

// Relay returns a relay to the backend. With identity set, it asks the backend for names.
func (b *Backend) Relay(t testing.TB, enroll, identity bool) *backend.Relay {
	t.Helper()
	config := backend.RelayConfig{URL: b.URL, Enroll: enroll}
	if identity {
		config.IdentityPath, config.IdentityField = "/me", "name"
	}
	relay, err := backend.NewRelay(config)
	rig.Must(t, err)
	return relay
}
