package signin

import (
	"context"
	"errors"
	"net/url"
	"slices"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// minGenerated is the length from which a secret under SHA-256 is taken for a random one.
const minGenerated = 32

// A Client is an application's ID and secret, each in every way that it can be
// read: Basic credentials come escaped or raw.
type Client struct{ IDs, Secrets []string }

// ClientCredentials signs an application in.
func (s *Service) ClientCredentials(ctx context.Context, request Request, client Client) (Grant, error) {
	return s.begin(request).grantToken(ctx, clientProof(client))
}

// Application returns the account of an application that sends its secret with
// a request, and wants no token. Only a failure is audited.
func (s *Service) Application(ctx context.Context, request Request, client Client) (accounts.Account, error) {
	in := s.begin(request)
	_, a, err := in.openSession(ctx, clientProof(client))
	if err != nil {
		in.writeAudit(a.report, "", err)
		return accounts.Account{}, err
	}
	return a.account, nil
}

type clientProof Client

func (p clientProof) prove(ctx context.Context, in signIn) (identity, error) {
	id := identity{report: report{method: access.ClientCredentials}}
	if len(p.IDs) == 0 || tokenstore.Fold(p.IDs[0]) == "" {
		return id, rejected("the client ID is empty")
	}
	account, clientID, err := p.find(ctx, in)
	if err != nil {
		return id, err
	}
	id.accountName = account.Name
	if credentialID, ok := p.matchGenerated(in, account); ok && in.Relay == nil {
		id.lookup = lookupOf(account)
		id.terms.credentialID = credentialID
		return id, nil
	}
	try := func(g guess) (identity, error) {
		if in.Relay != nil {
			return in.relaySecret(ctx, g, account, tokenstore.Application, clientID, p.forms(clientID))
		}
		return in.checkOwnSecret(ctx, g, id, account, tokenstore.Application, p.Secrets)
	}
	return in.throttledAsTyped(ctx, id, account, p.IDs[0], func(first guess) (identity, error) {
		return in.recount(ctx, first, id, in.subjectOf(account, p.IDs[0]), try)
	})
}

// find returns the account, if any, and the reading of the ID that found it. It looks as a
// password sign-in does, or the throttle would show which emails are accounts'.
func (p clientProof) find(ctx context.Context, in signIn) (accounts.Account, string, error) {
	for _, clientID := range p.IDs {
		account, err := in.Registry.Find(ctx, clientID)
		if !errors.Is(err, accounts.ErrNotFound) {
			return account, clientID, err
		}
	}
	return accounts.Account{}, p.IDs[0], nil
}

// matchGenerated returns the credential of a generated secret that is right. Nobody can guess
// one, so it needs no throttle, and a stale copy of its application cannot lock it out.
func (p clientProof) matchGenerated(in signIn, account accounts.Account) (credentialID string, ok bool) {
	credentials, hashes := in.usableHashes(account, tokenstore.Application)
	for i, hash := range hashes {
		matches := func(secret string) bool { return len(secret) >= minGenerated && hash.Matches(secret) }
		if hash.Cost() == "" && slices.ContainsFunc(p.Secrets, matches) {
			return credentials[i].ID, true
		}
	}
	return "", false
}

// forms returns a request to the backend for each reading of the secret.
func (p clientProof) forms(clientID string) (forms []url.Values) {
	for _, secret := range p.Secrets {
		forms = append(forms, url.Values{"grant_type": {"client_credentials"}, "client_id": {clientID}, "client_secret": {secret}})
	}
	return forms
}
