// Package signin turns credentials into tokens and sessions. It knows no HTTP.
//
// Every sign-in takes the same four steps. Start reading at admit (finish.go), which runs the
// first three:
//
//  1. A proof checks the credential and returns an identity. There is one for each kind of
//     credential: a password, a client's secret, a token to exchange, a provider's access token,
//     Kerberos and NTLM. LDAP, relay and workload are branches of the first three. Secrets that
//     can be guessed are checked under the throttle (guess.go).
//  2. accountFor turns the identity into an account: by pin, by name, or by enrolling
//     (identity.go).
//  3. The token's record is tied to an epoch, and the account is checked once more, so that a
//     revocation during the sign-in is not missed.
//  4. The sign-in ends with a stored token or with a session for one request, and is audited
//     (audit.go).
//
// Whether a directive takes that token or session is for the guard to decide, on each request.
// An API key is made without a sign-in (key.go).
package signin

import (
	"net/url"
	"sync/atomic"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/audit"
	"github.com/gatehouse/gatehouse/internal/backend"
	"github.com/gatehouse/gatehouse/internal/signin/hashing"
	"github.com/gatehouse/gatehouse/internal/signin/throttle"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// Config is what one config says about signing in.
type Config struct {
	TokenLifetime    time.Duration
	PasswordLoginOff bool
	Providers        []*Provider
	Domains          []*Domain

	// NameKey hides unknown names from the store; see [throttle.Unknown].
	NameKey          []byte
	Throttle         throttle.Limits
	Hashing          hashing.Limits
	TokensPerAccount int
}

// Mappings returns how the groups of each provider and domain map to roles.
func (c *Config) Mappings() access.Mappings {
	m := access.Mappings{Providers: map[string]access.Mapping{}, Domains: map[string]access.Mapping{}}
	for _, p := range c.Providers {
		m.Providers[tokenstore.Fold(p.Name)] = p.mapping()
	}
	for _, d := range c.Domains {
		m.Domains[tokenstore.Fold(d.Name)] = access.Mapping{Roles: d.Roles, Rechecked: d.Directory != nil}
	}
	return m
}

// A Service outlives configs.
type Service struct {
	Store    tokenstore.Extended
	Registry *accounts.Registry
	Checker  *access.Checker
	Throttle *throttle.Throttle
	Audit    *audit.Log
	Now      func() time.Time

	config atomic.Pointer[Config]
	queue  atomic.Pointer[hashing.Queue]
	survey survey
	// directoryTime is how long a directory lately took to refuse a password.
	directoryTime atomic.Int64
}

// Configure applies a config. It comes before any other call.
func (s *Service) Configure(config *Config) {
	if old := s.config.Load(); old != nil {
		for _, provider := range config.Providers {
			for _, previous := range old.Providers {
				provider.Verifier.Inherit(previous.Verifier)
			}
		}
	}
	if queue := s.queue.Load(); queue == nil || queue.Limits != config.Hashing {
		s.queue.Store(hashing.NewQueue(config.Hashing))
	}
	s.Registry.SetWorkloads(config.workloads())
	s.config.Store(config)
}

// OffersNTLM reports whether some domain allows NTLM.
func (s *Service) OffersNTLM() bool { return s.Config().NTLM() != nil }

// Config returns the current config.
func (s *Service) Config() *Config { return s.config.Load() }

// A Request is where a sign-in comes from, and what kind of token it is for.
type Request struct {
	Address string
	// Audience and Relay are the directive's, if it has them.
	Audience string
	Relay    *backend.Relay
	// Resources says which of the providers' resources the directive takes.
	Resources access.ResourcePolicy
	// ForBackend has further parameters for a relay to pass on.
	ForBackend url.Values
	// A Narrowed token has only these roles, which are sorted.
	Narrowed bool
	Roles    []string
}

// A Grant is a token that is stored and ready to be handed out.
type Grant struct {
	Token    string
	Lifetime time.Duration
}
