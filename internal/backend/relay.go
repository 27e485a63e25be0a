package backend

import (
	"context"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/gatehouse/gatehouse/verifiers"
)

// These are under the URL of a relay's backend.
const (
	tokenPath         = "/token"
	externalTokenPath = "/externalToken"
)

// RelayConfig describes a backend that checks clients' credentials.
type RelayConfig struct {
	// URL is that of its API, under which its token endpoints are.
	URL   string
	Roots *x509.CertPool
	// Enroll gives an account to whomever it accepts.
	Enroll bool
	// IdentityPath, if set, is under URL, and its reply has the holder's name in IdentityField.
	IdentityPath, IdentityField string
}

// A Relay passes sign-ins on to a backend.
type Relay struct {
	RelayConfig
	client *http.Client

	mu sync.Mutex
	// refusals has how long the latest refused sign-ins took, and success the latest good one.
	refusals []time.Duration
	success  time.Duration
}

// NewRelay does no I/O.
func NewRelay(config RelayConfig) (*Relay, error) {
	u, err := parseURL(config.URL)
	if err != nil {
		return nil, err
	}
	config.URL = strings.TrimRight(u.String(), "/")
	if u.RawQuery != "" || strings.HasSuffix(strings.ToLower(config.URL), "/token") {
		return nil, errors.New("give the URL of the backend's API, such as https://backend.example.com/api, without /token or a query")
	}
	if (config.IdentityPath == "") != (config.IdentityField == "") || strings.Contains(config.IdentityPath, "://") {
		return nil, errors.New("identity needs a path under the backend's URL, and a field, such as /v2/profile and responseObject.Name")
	}
	return &Relay{RelayConfig: config, client: newClient(config.Roots)}, nil
}

// TokenPaths returns the paths at which the backend signs clients in.
func (r *Relay) TokenPaths() []string {
	u, _ := url.Parse(r.URL) // NewRelay has checked it
	return []string{u.Path + tokenPath, u.Path + externalTokenPath}
}

// A Token is what a backend handed out.
type Token struct {
	Text string
	// Lifetime is zero if the backend did not say.
	Lifetime time.Duration
}

// SignIn posts a form to /token, or with an ID token to /externalToken.
func (r *Relay) SignIn(ctx context.Context, form url.Values, idToken string) (token Token, err error) {
	started := time.Now()
	defer func() {
		count("relay", err)
		r.recordTime(time.Since(started), err)
	}()
	token, err = r.post(ctx, form, idToken)
	if err == nil && token.Lifetime > 0 {
		token.Lifetime = max(token.Lifetime-time.Since(started), time.Millisecond)
	}
	return token, err
}

func (r *Relay) post(ctx context.Context, form url.Values, idToken string) (Token, error) {
	path := tokenPath
	if idToken != "" {
		path = externalTokenPath
	}
	var reply struct {
		Token    string      `json:"access_token"`
		Type     string      `json:"token_type"`
		Lifetime json.Number `json:"expires_in"`
		Error    string      `json:"error"`
	}
	status, body, err := r.call(ctx, http.MethodPost, path, form.Encode(), idToken)
	if err != nil {
		return Token{}, requestFailure(err)
	}
	err = json.Unmarshal(body, &reply)
	// Some servers refuse with 200 and an error.
	if status == http.StatusOK && reply.Token == "" && errorCodeForm.MatchString(reply.Error) {
		status = http.StatusBadRequest
	}
	if status/100 != 2 {
		return Token{}, failure(status, reply.Error)
	}
	seconds, _ := reply.Lifetime.Float64()
	expired := reply.Lifetime != "" && seconds <= 0
	if err != nil || expired {
		return Token{}, unavailable(errors.New("its reply is not that of a token endpoint, or its token has expired"))
	}
	const longest = 20 * 365 * 24 * 3600
	return Token{reply.Token, time.Duration(min(seconds, longest) * float64(time.Second))}, checkToken(reply.Token, reply.Type)
}

// call returns no body for a reply that is not JSON.
func (r *Relay) call(ctx context.Context, method, path, form, bearer string) (status int, body json.RawMessage, err error) {
	request, err := http.NewRequestWithContext(ctx, method, r.URL+"/"+strings.TrimPrefix(path, "/"), strings.NewReader(form))
	if err != nil {
		return 0, nil, err
	}
	if form != "" {
		request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	}
	if bearer != "" {
		request.Header.Set("Authorization", "Bearer "+bearer)
	}
	response, err := r.client.Do(request)
	if err != nil {
		return 0, nil, err
	}
	defer response.Body.Close()
	_ = json.NewDecoder(response.Body).Decode(&body) // the status may say all
	return response.StatusCode, body, nil
}

// ErrNoName means that the backend answered, and gave no name for a token.
var ErrNoName = errors.New("it gives no name")

// Name asks the backend whose a token is.
func (r *Relay) Name(ctx context.Context, token string) (string, error) {
	status, value, err := r.call(ctx, http.MethodGet, r.IdentityPath, "", token)
	if err != nil {
		return "", unavailable(err)
	}
	if status/100 == 5 || status == http.StatusTooManyRequests {
		return "", failure(status, "")
	}
	for field := range strings.SplitSeq(r.IdentityField, ".") {
		var object map[string]json.RawMessage
		_ = json.Unmarshal(value, &object) // anything else has no fields
		value = object[field]
	}
	var (
		name   string
		number json.Number
	)
	if json.Unmarshal(value, &name) != nil && json.Unmarshal(value, &number) == nil {
		name = number.String()
	}
	if status != http.StatusOK || strings.TrimSpace(name) == "" {
		return "", unavailable(fmt.Errorf("%w: GET %s answers %d without the field %s; check `identity`", ErrNoName, r.IdentityPath, status, r.IdentityField))
	}
	return name, nil
}

func (r *Relay) recordTime(took time.Duration, err error) {
	const kept = 8
	r.mu.Lock()
	defer r.mu.Unlock()
	if err == nil {
		r.success = took
	} else if errors.Is(err, verifiers.ErrRejected) {
		r.refusals = append(r.refusals[max(0, len(r.refusals)-kept+1):], took)
	}
}

// RefusalTime returns how long one of the backend's latest refusals took. A sign-in
// that is not passed on waits as long, or its speed would show that a name is unknown.
func (r *Relay) RefusalTime() time.Duration {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.refusals) == 0 {
		return r.success
	}
	return r.refusals[rand.N(len(r.refusals))]
}

// Check sends a request without credentials, which a token endpoint refuses.
func (r *Relay) Check(ctx context.Context) verifiers.Finding {
	subject := "relay " + r.URL
	_, err := r.post(ctx, url.Values{"grant_type": {"client_credentials"}}, "")
	if reply, ok := errors.AsType[replyError](err); ok && isRefusal(reply.status) {
		return verifiers.Finding{
			Subject: subject,
			Status:  verifiers.Warning,
			Detail:  reply.Error() + ", which counts as a wrong password",
			Remedy:  "see that a right password works, and that no firewall or web server refuses every request to " + r.URL + tokenPath,
		}
	}
	if errors.Is(err, verifiers.ErrRejected) {
		return verifiers.Finding{Subject: subject, Status: verifiers.Fine, Detail: "its token endpoint answers"}
	}
	if err == nil {
		err = errors.New("it hands out a token without credentials")
	}
	return fault(subject, err, "see that "+r.URL+"/token is the backend's token endpoint, and that this machine can reach it")
}
