package signin

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/format1"
	"github.com/gatehouse/gatehouse/internal/reply"
	"github.com/gatehouse/gatehouse/internal/signin/hashing"
	"github.com/gatehouse/gatehouse/verifiers/oidc"
)

// This file is `accept sso`: a provider's token that comes with each request, and is not exchanged.

const (
	maxAccessToken = 32 << 10
	// A provider's cache has up to maxAccepted tokens, and drops one that has lain idle.
	maxAccepted, acceptedIdle = 50_000, time.Hour
	// reverifyAfter is how long it takes a cached token to notice a withdrawn key.
	reverifyAfter = 5 * time.Minute

	// After a bad token, verifying rests for restFactor times as long as that took, within
	// these bounds. The least is for what it costs to read a request and refuse it.
	restFactor          = 4
	leastRest, mostRest = time.Millisecond, 50 * time.Millisecond

	// An open request waits keyWait for a provider's keys, and then asks again after keyRetry.
	keyWait, keyRetry = 100 * time.Millisecond, time.Second
)

// verifying gives out turns at tokens that are not cached. It rations the process's
// cores, so all gateways share it.
var verifying = hashing.NewQueue(hashing.Limits{Concurrency: max(1, runtime.GOMAXPROCS(0)/2), Queue: 2048, Wait: 2 * time.Second})

var errNoTurn = fmt.Errorf("%w: providers' tokens are waiting to be verified", reply.ErrBusy)

// An acceptedToken is a cached token. Only those that their provider did sign are cached, so
// that forged ones take up no memory.
type acceptedToken struct {
	// session is nil if the token opened no account.
	session  *access.Session
	verified time.Time
}

func newAcceptedCache() *otter.Cache[[sha256.Size]byte, *acceptedToken] {
	return otter.Must(&otter.Options[[sha256.Size]byte, *acceptedToken]{
		MaximumSize: maxAccepted, ExpiryCalculator: otter.ExpiryWriting[[sha256.Size]byte, *acceptedToken](acceptedIdle),
	})
}

// A bearerToken is a provider's token in one request. The request's session keeps it, so that it
// can be verified again while the request is open. The cache has only its hash.
type bearerToken struct {
	service       *Service
	text, address string
	hash          [sha256.Size]byte
}

// ProviderToken returns the session of a provider's access token. Its error wraps
// verifiers.ErrRejected for a token that proves nobody, and access.ErrNoAccess for a
// good one that opens no account.
func (s *Service) ProviderToken(ctx context.Context, address, text string, now time.Time) (*access.Session, error) {
	if len(text) > maxAccessToken {
		text = "" // refused and recorded like any other that is malformed
	}
	t := &bearerToken{service: s, text: text, address: address, hash: sha256.Sum256([]byte(text))}
	earlier := t.cached()
	if session, ok := t.cachedSession(earlier, now); ok {
		return session, nil
	}
	in := s.begin(Request{Address: address})
	verified := in.verifyInTurn(ctx, text, earlier)
	if errors.Is(verified.err, oidc.ErrStaleKeys) {
		verified.group.Verifiers().Refresh(ctx) // out of turn, so that a slow provider holds up no other
		verified = in.verifyInTurn(ctx, text, earlier)
	}
	session, a, err := in.openSession(ctx, verified)
	firstUse := t.remember(verified, session, err, now)
	if firstUse || err != nil {
		in.writeAudit(a.report, "", err)
	}
	if err != nil {
		return nil, err
	}
	return session.WithVerifier(t, now.Add(reverifyAfter)), nil
}

// Reverify implements [access.Reverifier]. It does not know which resource the open request's
// directive takes, so the loss of any of the token's resources ends it.
func (t *bearerToken) Reverify(ctx context.Context, current *access.Session, now time.Time) (*access.Session, error) {
	session, err := t.nextSession(ctx, current, now)
	if err != nil {
		return nil, err
	}
	for _, resource := range current.Grant.Resources {
		if !slices.Contains(session.Grant.Resources, resource) {
			return nil, access.ErrInvalid
		}
	}
	return session, nil
}

// nextSession returns the session that the token's next request would get.
func (t *bearerToken) nextSession(ctx context.Context, current *access.Session, now time.Time) (*access.Session, error) {
	if session, ok := t.cachedSession(t.cached(), now); ok {
		return session, nil
	}
	// It takes no turn, since no stranger can cause this work.
	in := t.service.begin(Request{Address: t.address})
	verified := in.config.verifyBearer(t.text)
	if errors.Is(verified.err, oidc.ErrStaleKeys) {
		refreshBriefly(ctx, verified.group)
		verified = in.config.verifyBearer(t.text)
	}
	if isOutage(verified.err) {
		return current.WithVerifier(t, now.Add(keyRetry)), nil // a provider's outage ends no stream
	}
	session, _, err := in.openSession(ctx, verified)
	t.remember(verified, session, err, now)
	if err != nil {
		return nil, err
	}
	return session.WithVerifier(t, now.Add(reverifyAfter)), nil
}

// refreshBriefly does not wait for a slow provider, which would put off the end of other streams.
func refreshBriefly(ctx context.Context, group IssuerGroup) {
	done := make(chan struct{})
	go func() {
		group.Verifiers().Refresh(ctx)
		close(done)
	}()
	select {
	case <-done:
	case <-time.After(keyWait):
	}
}

// cached returns what a provider's cache has about the token, or nil.
func (t *bearerToken) cached() *acceptedToken {
	for _, provider := range t.service.Config().Providers {
		if provider.accepted == nil {
			continue
		}
		if entry, ok := provider.accepted.GetIfPresent(t.hash); ok {
			return entry
		}
	}
	return nil
}

// cachedSession returns the session of a cache entry, if that is still current.
func (t *bearerToken) cachedSession(entry *acceptedToken, now time.Time) (*access.Session, bool) {
	if entry == nil || entry.session == nil {
		return nil, false
	}
	session := entry.session.WithVerifier(t, entry.verified.Add(reverifyAfter))
	return session, t.service.Checker.Holds(session, now)
}

// remember caches how a sign-in with the token ended. It reports whether the token was not cached
// as a good one: of several requests that bring a new token at once, that holds for one.
func (t *bearerToken) remember(verified bearerProof, session *access.Session, err error, now time.Time) (firstUse bool) {
	if isOutage(err) || verified.provider == nil || verified.provider.accepted == nil {
		return false
	}
	if verified.err != nil {
		verified.provider.accepted.Invalidate(t.hash)
		return false
	}
	verified.provider.accepted.Compute(t.hash, func(old *acceptedToken, found bool) (*acceptedToken, otter.ComputeOp) {
		firstUse = !found || old.session == nil
		return &acceptedToken{session: session, verified: now}, otter.WriteOp
	})
	return firstUse
}

// A bearerProof is the provider's answer about a token. It is got ahead of the rest of the
// sign-in, because that work is rationed.
type bearerProof struct {
	// group has the blocks with the token's issuer, and provider is the one that judged it, if any.
	group    IssuerGroup
	provider *Provider
	caller   oidc.Caller
	err      error
}

func (c *Config) verifyBearer(text string) bearerProof {
	token, group, err := c.parseToken(text)
	if err != nil {
		return bearerProof{err: err}
	}
	provider, err := group.signer(token)
	if err != nil {
		return bearerProof{group: group, err: err}
	}
	caller, err := provider.Verifier.Bearer(token)
	return bearerProof{group, provider, caller, err}
}

// verifyInTurn does the work that any stranger can cause. Tokens that were good go first,
// then each address's first before any's second, and only a bad token costs a rest.
func (in signIn) verifyInTurn(ctx context.Context, text string, earlier *acceptedToken) bearerProof {
	wasGood := earlier != nil && earlier.session != nil
	wasRefused := earlier != nil && earlier.session == nil
	verified := bearerProof{err: errNoTurn}
	verifying.Turn(ctx, hashing.Source{Network: accounts.Network(in.Address), Familiar: wasGood}, func() (rest time.Duration) {
		started := time.Now()
		verified = in.config.verifyBearer(text)
		if verified.err == nil && !wasRefused {
			return 0
		}
		return min(max(restFactor*time.Since(started), leastRest), mostRest)
	})
	return verified
}

func (p bearerProof) prove(ctx context.Context, in signIn) (identity, error) {
	id := identity{report: report{method: access.SSOToken}}
	if p.provider != nil {
		id.provider = p.provider.Name
	}
	if p.err != nil {
		return id, p.err
	}
	if format1.Is(in.Store) {
		return id, fmt.Errorf("`accept sso` needs the time of each revocation: %w", format1.ErrUnsupported)
	}
	id, err := in.identityOf(ctx, p.provider, access.SSOToken, p.caller)
	if err != nil {
		return id, err
	}
	id.terms.rule = p.provider.fingerprint(p.caller.Rule, p.caller.Audience)
	id.terms.expires = p.caller.Expires
	id.terms.grant = &access.ProviderGrant{
		Resources: p.caller.Resources, Listed: p.provider.Verifier.Config().Resources,
		NeedsOptIn: p.caller.NeedsOptIn, HasScope: p.caller.HasScope,
	}
	return id, nil
}
