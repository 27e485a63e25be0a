package backend

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/gatehouse/gatehouse/internal/testbed/rig"
	"github.com/gatehouse/gatehouse/verifiers"
)

// An endpoint hands out numbered tokens for 100 s, unless it is given a status.
type endpoint struct {
	*Credential
	t             *testing.T
	clock         rig.Clock
	calls, status atomic.Int64
	last          atomic.Pointer[http.Request]
}

func newEndpoint(t *testing.T, config CredentialConfig) *endpoint {
	e := &endpoint{t: t}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_ = r.ParseForm()
		e.last.Store(r)
		if call, status := e.calls.Add(1), e.status.Load(); status != 0 {
			http.Error(w, `{"error":"invalid_client","error_description":"hunter2 is wrong"}`, int(status))
		} else {
			fmt.Fprintf(w, `{"access_token":"t%d","token_type":"bearer","expires_in":100}`, call)
		}
	}))
	t.Cleanup(server.Close)
	config.URL = server.URL
	rig.Must(t, config.Validate())
	e.Credential = NewCredential(config, zap.NewNop(), e.clock.Now)
	return e
}

var client = CredentialConfig{ClientID: "gateway", ClientSecret: "hunter2"}

// after returns the token that a request gets so much later, once any renewal is over.
func (e *endpoint) after(d time.Duration) string {
	e.clock.Pass(d)
	authorization, err := e.Authorization(e.t.Context())
	_, _, _ = e.fetching.Do("", func() (any, error) { return nil, nil })
	if err != nil && strings.Contains(err.Error(), "hunter2") {
		e.t.Errorf("the error has the secret: %v", err)
	}
	return strings.TrimPrefix(authorization, "Bearer ")
}

func TestOneFetchServesAllAndIsRenewedAhead(t *testing.T) {
	e := newEndpoint(t, client)
	var group sync.WaitGroup
	for range 20 {
		group.Go(func() {
			if token := e.after(0); token != "t1" {
				t.Error(token)
			}
		})
	}
	group.Wait()
	rig.Equal(t, []string{e.after(70 * time.Second), e.after(10 * time.Second), e.after(0), e.after(time.Hour)}, []string{"t1", "t1", "t2", "t3"})

	// A token that is still good outlasts a failed renewal, and is never used past its end.
	e.status.Store(http.StatusBadGateway)
	rig.Equal(t, []string{e.after(80 * time.Second), e.after(5 * time.Second), e.after(15 * time.Second)}, []string{"t3", "t3", ""})
}

func TestA401DropsTheTokenAtABoundedRate(t *testing.T) {
	e := newEndpoint(t, client)
	for range 100 {
		e.Refused("Bearer " + e.after(100*time.Millisecond))
	}
	rig.Equal(t, e.calls.Load(), 2)
	e.clock.Pass(dropInterval)
	e.Refused("Bearer t1")
	rig.Equal(t, e.after(0), "t2")
	e.Refused("Bearer t2")
	rig.Equal(t, e.after(0), "t3")
}

func TestFailuresAreNotRetriedFast(t *testing.T) {
	for status, want := range map[int64]int64{http.StatusUnauthorized: 4, http.StatusServiceUnavailable: 34} {
		e := newEndpoint(t, client)
		e.status.Store(status)
		for range 15 * 60 {
			rig.Equal(t, e.after(time.Second), "")
		}
		rig.Equal(t, e.Check(t.Context()).Status, verifiers.Fault)
		rig.Equal(t, e.calls.Load(), want)
		e.status.Store(0)
		rig.Equal(t, e.after(lastRefusalPause) != "", true)
	}
}

func TestWaysToSendTheCredentials(t *testing.T) {
	sent := func(config CredentialConfig) string {
		e := newEndpoint(t, config)
		rig.Equal(t, e.Check(t.Context()).Status, verifiers.Fine)
		id, secret, _ := e.last.Load().BasicAuth()
		return id + ":" + secret + " " + e.last.Load().PostForm.Encode()
	}
	basic, user := client, CredentialConfig{User: "svc", Password: "p w"}
	basic.Basic, basic.Params = true, url.Values{"resource": {"a", "b"}, "scope": {"x y"}}
	rig.Equal(t, sent(client), ": client_id=gateway&client_secret=hunter2&grant_type=client_credentials")
	rig.Equal(t, sent(basic), "gateway:hunter2 grant_type=client_credentials&resource=a&resource=b&scope=x+y")
	rig.Equal(t, sent(user), ": grant_type=password&password=p+w&username=svc")
}

func TestWhatARelaysBackendMayAnswer(t *testing.T) {
	var elsewhere atomic.Int64
	other := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { elsewhere.Add(1) }))
	defer other.Close()
	for _, c := range []struct {
		status int
		body   string
		want   error
	}{
		{200, "\ufeff" + `{"access_token":"t","token_type":"Bearer","expires_in":"60"}`, nil},
		{200, `{"access_token":"` + strings.Repeat("t", 8192) + `"}`, nil},
		{400, `{"error":"invalid_grant","error_description":"hunter2"}`, verifiers.ErrRejected},
		{400, `{"error":"hunter2"}`, verifiers.ErrRejected},
		{401, ``, verifiers.ErrRejected},
		{200, `{"error":"invalid_grant"}`, verifiers.ErrRejected},
		{400, `<html>hunter2`, verifiers.ErrRejected},
		{401, `<html>hunter2`, verifiers.ErrRejected},
		{403, `<html>` + strings.Repeat("t", maxReply), verifiers.ErrRejected},
		{502, `<html>`, verifiers.ErrUnavailable},
		{200, ` <!DOCTYPE html>`, verifiers.ErrUnavailable},
		{307, ``, verifiers.ErrUnavailable},
		{404, `{}`, verifiers.ErrUnavailable},
		{429, `{}`, verifiers.ErrUnavailable},
		{500, `{"error":"invalid_grant"}`, verifiers.ErrUnavailable},
		{200, `{}`, verifiers.ErrUnavailable},
		{200, `{"access_token":"a\r\nb"}`, verifiers.ErrUnavailable},
		{200, `{"access_token":"t","expires_in":0}`, verifiers.ErrUnavailable},
		{200, `{"access_token":"t","token_type":"DPoP"}`, verifiers.ErrUnavailable},
		{200, `{"access_token":"` + strings.Repeat("t", 8193) + `"}`, verifiers.ErrUnavailable},
		{200, `{"access_token":"t","pad":"` + strings.Repeat("t", maxReply) + `"}`, verifiers.ErrUnavailable},
	} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Location", other.URL)
			w.WriteHeader(c.status)
			fmt.Fprint(w, c.body)
		}))
		relay, err := NewRelay(RelayConfig{URL: server.URL})
		rig.Must(t, err)
		if _, err = relay.SignIn(t.Context(), url.Values{"password": {"hunter2"}}, ""); !errors.Is(err, c.want) || strings.Contains(fmt.Sprint(err), "hunter2") {
			t.Errorf("%d %.80s: %v", c.status, c.body, err)
		}
		if strings.HasPrefix(c.body, "<") && relay.Check(t.Context()).Status == verifiers.Fine {
			t.Errorf("%d: check finds nothing wrong with a web page", c.status)
		}
		server.Close()
	}
	rig.Equal(t, elsewhere.Load(), 0)
}

func TestABackendHasOneURL(t *testing.T) {
	for _, spelling := range []string{"https://backend.example/api", "HTTPS://Backend.Example:443/api/", " https://backend.example/api//"} {
		relay, err := NewRelay(RelayConfig{URL: spelling})
		rig.Must(t, err)
		rig.Equal(t, relay.URL, "https://backend.example/api")
	}
	for _, bad := range []string{"backend.example", "https://u:hunter2@backend.example", "https://backend.example/api/token", "ftp://backend.example"} {
		if _, err := NewRelay(RelayConfig{URL: bad}); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: %v", bad, err)
		}
	}
	rig.Equal(t, []bool{Exposed("http://backend.example"), Exposed("http://[::1]:80"), Exposed("https://backend.example")}, []bool{true, false, false})
}
