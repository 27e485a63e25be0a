package caddymodule

import (
	"cmp"
	"errors"
	"math"
	"runtime"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/gatehouse/gatehouse/internal/grant"
	"github.com/gatehouse/gatehouse/internal/signin/hashing"
	"github.com/gatehouse/gatehouse/internal/signin/throttle"
)

// Limits protect against brute force and overload. Zero means the default.
type Limits struct {
	// Failed sign-ins for one account from one address. Default: 10 in 15m.
	AccountAddressFailures FailureLimit `json:"account_address_failures,omitzero"`

	// Failed sign-ins from one address. Beyond the limit, the address is refused for
	// accounts that have not signed in from there before. Default: 100 in 15m.
	AddressFailures FailureLimit `json:"address_failures,omitzero"`

	// Failed sign-ins for one account from anywhere. Beyond the limit, the account is
	// refused at addresses that it has not signed in from before. Default: 100 in 1h.
	AccountFailures FailureLimit `json:"account_failures,omitzero"`

	// Addresses and ranges that are never banned as a whole, such as an office's. The
	// limits for each account still hold there.
	TrustedAddresses *[]string `json:"trusted_addresses,omitempty"` // a pointer keeps Limits comparable

	// How many passwords are hashed at once. Default: half the cores, from 1 to 8.
	HashConcurrency int `json:"hash_concurrency,omitempty"`

	// How many more may wait. Default: 64.
	HashQueue int `json:"hash_queue,omitempty"`

	// How long each may wait. Default: 5s.
	HashWait caddy.Duration `json:"hash_wait,omitempty"`

	// How many live tokens one account may hold. Default: 1000000.
	TokensPerAccount int `json:"tokens_per_account,omitempty"`

	// How many good tokens are kept in memory. Default: 50000.
	CachedTokens int `json:"cached_tokens,omitempty"`

	// The most bytes in the body of a token request. Default: 65536.
	BodySize int `json:"body_size,omitempty"`

	// How long that body may take to arrive. Default: 10s.
	BodyTimeout caddy.Duration `json:"body_timeout,omitempty"`

	// The most bytes in one of its parameters. Default: 1024.
	FieldSize int `json:"field_size,omitempty"`

	// The most bytes in an ID token. Default: 32768.
	IDTokenSize int `json:"id_token_size,omitempty"`
}

// FailureLimit is a number of failures within a sliding window.
type FailureLimit struct {
	Count  int            `json:"count,omitempty"`
	Window caddy.Duration `json:"window,omitempty"`
}

func (f FailureLimit) withDefaults(count int, window time.Duration) throttle.Rate {
	return throttle.Rate{Failures: cmp.Or(f.Count, count), Window: cmp.Or(time.Duration(f.Window), window)}
}

func (l *Limits) check() error {
	failures := min(l.AccountAddressFailures.Count, l.AddressFailures.Count, l.AccountFailures.Count)
	durations := min(l.AccountAddressFailures.Window, l.AddressFailures.Window, l.AccountFailures.Window, l.HashWait, l.BodyTimeout)
	counts := min(l.HashConcurrency, l.HashQueue, l.TokensPerAccount, l.CachedTokens)
	sizes := min(l.BodySize, l.FieldSize, l.IDTokenSize)
	if failures < 0 || durations < 0 || counts < 0 || sizes < 0 {
		return errors.New("limits: a count, size or duration is negative; give one above zero, or leave it out for the default")
	}
	return nil
}

func (l *Limits) throttle() throttle.Limits {
	return throttle.Limits{
		AccountAndAddress: l.AccountAddressFailures.withDefaults(10, 15*time.Minute),
		Address:           l.AddressFailures.withDefaults(100, 15*time.Minute),
		Account:           l.AccountFailures.withDefaults(100, time.Hour),
	}
}

func (l *Limits) trustedAddresses() []string {
	if l.TrustedAddresses == nil {
		return nil
	}
	return *l.TrustedAddresses
}

func (l *Limits) hashing() hashing.Limits {
	return hashing.Limits{
		Concurrency: cmp.Or(l.HashConcurrency, min(max(runtime.GOMAXPROCS(0)/2, 1), 8)),
		Queue:       cmp.Or(l.HashQueue, 64),
		Wait:        cmp.Or(time.Duration(l.HashWait), 5*time.Second),
	}
}

func (l *Limits) requests() grant.Limits {
	return grant.Limits{
		BodySize:    cmp.Or(l.BodySize, 64<<10),
		FieldSize:   cmp.Or(l.FieldSize, 1024),
		IDTokenSize: cmp.Or(l.IDTokenSize, 32<<10),
		BodyTimeout: cmp.Or(time.Duration(l.BodyTimeout), 10*time.Second),
	}
}

func (l *Limits) tokensPerAccount() int { return cmp.Or(l.TokensPerAccount, 1_000_000) }

func (l *Limits) cachedTokens() int { return cmp.Or(l.CachedTokens, 50_000) }

func (p *appParser) parseLimits(d *caddyfile.Dispenser) error {
	if d.NextArg() {
		return errUsage
	}
	failures := func(name string, target *FailureLimit) setting {
		return line(name+" <count> [<window>]", 1, 2, func(args []string) (err error) {
			target.Count, err = parseCount(args[0])
			if err == nil && len(args) == 2 {
				target.Window, err = parseDuration(args[1])
			}
			return err
		})
	}
	l := new(Limits)
	p.Limits = l
	return parseBlock(d, "limits",
		failures("account_address_failures", &l.AccountAddressFailures),
		failures("address_failures", &l.AddressFailures),
		failures("account_failures", &l.AccountFailures),
		line("trusted_addresses <cidr>...", 1, math.MaxInt, func(args []string) error {
			l.TrustedAddresses = new(append(l.trustedAddresses(), args...))
			return checked(args, []func(string) error{checkNetwork})
		}),
		value("hash_concurrency <count>", &l.HashConcurrency, parseCount),
		value("hash_queue <count>", &l.HashQueue, parseCount),
		value("hash_wait <duration>", &l.HashWait, parseDuration),
		value("tokens_per_account <count>", &l.TokensPerAccount, parseCount),
		value("cached_tokens <count>", &l.CachedTokens, parseCount),
		value("body_size <size>", &l.BodySize, parseSize),
		value("body_timeout <duration>", &l.BodyTimeout, parseDuration),
		value("field_size <size>", &l.FieldSize, parseSize),
		value("id_token_size <size>", &l.IDTokenSize, parseSize),
	)
}
