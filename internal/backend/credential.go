package backend

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"
	"golang.org/x/sync/singleflight"
	"golang.org/x/time/rate"

	"github.com/gatehouse/gatehouse/verifiers"
)

const (
	// unstatedLife is that of a token which comes without expires_in.
	unstatedLife = time.Hour
	// The pause after a failure doubles. It is long after a refusal, since a backend
	// locks an account after a few of those.
	firstOutagePause, lastOutagePause   = time.Second, 30 * time.Second
	firstRefusalPause, lastRefusalPause = time.Minute, 30 * time.Minute
	// dropInterval bounds how often a 401 drops the token, since a caller can provoke one.
	dropInterval = 10 * time.Second
)

// CredentialConfig is how the gateway signs in to a backend: as a client, as a user,
// or as a user of a client.
type CredentialConfig struct {
	URL                    string
	Roots                  *x509.CertPool
	ClientID, ClientSecret string
	User, Password         string
	// Basic sends the client's credentials in Authorization, and not in the body.
	Basic  bool
	Params url.Values
}

// Validate says what is wrong with a config, if anything is.
func (config CredentialConfig) Validate() error {
	if _, err := parseURL(config.URL); err != nil {
		return err
	}
	halfClient := (config.ClientID == "") != (config.ClientSecret == "")
	halfUser := (config.User == "") != (config.Password == "")
	switch {
	case halfClient, halfUser, config.ClientID+config.User == "":
		return errors.New("it needs `client <id> <secret>` or `user <name> <password>`")
	case config.Basic && config.ClientID == "":
		return errors.New("basic sends a client's credentials, so it needs `client <id> <secret>`")
	}
	for _, name := range []string{"grant_type", "client_id", "client_secret", "username", "password"} {
		if config.Params.Has(name) {
			return fmt.Errorf("param cannot set %s; client and user do", name)
		}
	}
	return nil
}

// A Credential keeps a backend's token, in memory only.
type Credential struct {
	grant  clientcredentials.Config
	client *http.Client
	logger *zap.Logger
	now    func() time.Time

	state    atomic.Pointer[credentialState]
	fetching singleflight.Group
	drops    *rate.Limiter
}

type credentialState struct {
	// authorization is the header's value, which is good until expires.
	authorization string
	expires       time.Time
	// No fetch starts before next. err is why the latest failed, if it did.
	next  time.Time
	pause time.Duration
	err   error
}

// NewCredential takes a valid config, and does no I/O.
func NewCredential(config CredentialConfig, logger *zap.Logger, now func() time.Time) *Credential {
	c := &Credential{
		grant: clientcredentials.Config{
			TokenURL:       strings.TrimSpace(config.URL),
			ClientID:       config.ClientID,
			ClientSecret:   config.ClientSecret,
			AuthStyle:      oauth2.AuthStyleInParams, // with none named, x/oauth2 would try a wrong secret twice
			EndpointParams: url.Values{},
		},
		client: newClient(config.Roots),
		logger: logger.With(zap.String("url", config.URL)),
		now:    now,
		drops:  rate.NewLimiter(rate.Every(dropInterval), 1),
	}
	maps.Copy(c.grant.EndpointParams, config.Params)
	if config.User != "" {
		maps.Copy(c.grant.EndpointParams, url.Values{"grant_type": {"password"}, "username": {config.User}, "password": {config.Password}})
	}
	if config.Basic {
		c.grant.AuthStyle = oauth2.AuthStyleInHeader
	}
	c.state.Store(new(credentialState))
	return c
}

// Authorization returns that header's value. A token that nears its end is renewed
// while it still serves, and all who wait for one share one fetch.
func (c *Credential) Authorization(ctx context.Context) (string, error) {
	state, now := c.state.Load(), c.now()
	if !now.Before(state.next) {
		fetched := c.startRenewal()
		if !now.Before(state.expires) {
			select {
			case <-fetched:
				state = c.state.Load()
			case <-ctx.Done():
				return "", ctx.Err()
			}
		}
	}
	if !now.Before(state.expires) {
		return "", errors.Join(errNoToken, state.err)
	}
	return state.authorization, nil
}

var errNoToken = errors.New("the gateway has no token for the backend")

// startRenewal joins the renewal that is under way, or starts one.
func (c *Credential) startRenewal() <-chan singleflight.Result {
	return c.fetching.DoChan("", func() (any, error) {
		c.renew()
		return nil, nil
	})
}

func (c *Credential) renew() {
	started := c.now()
	if started.Before(c.state.Load().next) {
		return
	}
	token, life, err := c.fetch()
	count("backend_token", err)
	if err == nil {
		margin := min(life/10, 30*time.Second)
		c.state.Store(&credentialState{authorization: "Bearer " + token, expires: started.Add(life - margin), next: started.Add(life * 3 / 4)})
		return
	}
	shortest, longest := firstOutagePause, lastOutagePause
	if errors.Is(err, verifiers.ErrRejected) {
		shortest, longest = firstRefusalPause, lastRefusalPause
	}
	state := *c.state.Load()
	state.err = err
	state.pause = min(max(2*state.pause, shortest), longest)
	state.next = c.now().Add(state.pause)
	c.state.Store(&state)
	c.logger.Error("cannot sign in to the backend for backend_token", zap.Error(err), zap.Duration("next_try_in", state.pause))
}

func (c *Credential) fetch() (string, time.Duration, error) {
	token, err := c.grant.Token(context.WithValue(context.Background(), oauth2.HTTPClient, c.client))
	if refusal, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		return "", 0, failure(max(refusal.Response.StatusCode, http.StatusBadRequest), refusal.ErrorCode)
	}
	if err != nil {
		return "", 0, requestFailure(err)
	}
	life := unstatedLife
	if !token.Expiry.IsZero() {
		life = time.Until(token.Expiry)
	}
	if life <= 0 {
		return "", 0, unavailable(errors.New("its token has expired"))
	}
	return token.AccessToken, life, checkToken(token.AccessToken, token.TokenType)
}

// Refused is called when the backend answers 401 to a request with this header. It
// may have forgotten the token, so the next request gets a new one.
func (c *Credential) Refused(authorization string) {
	if state := c.state.Load(); state.authorization == authorization && state.err == nil && c.drops.AllowN(c.now(), 1) {
		c.state.CompareAndSwap(state, new(credentialState))
	}
}

// Check signs in afresh, unless a pause after a failure forbids it.
func (c *Credential) Check(ctx context.Context) verifiers.Finding {
	subject := "backend_token " + c.grant.TokenURL
	if state := c.state.Load(); state.err == nil {
		c.state.CompareAndSwap(state, &credentialState{authorization: state.authorization, expires: state.expires})
	}
	select {
	case <-c.startRenewal():
	case <-ctx.Done():
		return fault(subject, ctx.Err(), "")
	}
	err := c.state.Load().err
	if errors.Is(err, verifiers.ErrRejected) {
		return fault(subject, err, "check client or user, and whether the backend wants `basic`; a reload tries again at once")
	}
	if err != nil {
		return fault(subject, err, "see that this is the backend's token endpoint, and that this machine can reach it")
	}
	return verifiers.Finding{Subject: subject, Status: verifiers.Fine, Detail: "it accepts the credentials"}
}
