// Package signin turns credentials into tokens and sessions. It knows no HTTP.
//
// Every sign-in takes the same three steps:
//
//  1. A proof checks the credential and returns an identity. Each authentication method has
//     one, in a file of its own. Those that can be guessed run under the throttle (guess.go).
//  2. accountFor turns the identity into an account: by pin, by name, or by enrolling
//     (identity.go).
//  3. The sign-in ends with a stored token or with a session for one request (finish.go), and
//     with one audit record (audit.go).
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
