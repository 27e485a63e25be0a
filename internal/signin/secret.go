package signin

import (
	"context"
	"errors"
	"slices"

	"golang.org/x/text/unicode/norm"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/signin/hashing"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers/password"
)

// checkOwnSecret checks the readings of a secret against an account's own hashes. Every refusal
// costs the same work, whatever its reason.
func (in signIn) checkOwnSecret(ctx context.Context, g guess, id identity, account accounts.Account, kind tokenstore.Type, readings []string) (identity, error) {
	credentials, hashes := in.usableHashes(account, kind)
	match, err := in.hash(ctx, g, kind, hashes, readings)
	if errors.Is(err, hashing.ErrBusy) {
		return id, err
	}
	if err != nil {
		return id, rejected(in.whyRefused(account, kind))
	}
	id.lookup = lookupOf(account)
	id.terms.credentialID = credentials[match].ID
	return id, nil
}

// usableHashes returns none for an account that may not sign in, so that to a stranger the
// right secret is then just like a wrong one.
func (in signIn) usableHashes(account accounts.Account, kind tokenstore.Type) ([]tokenstore.Credential, []password.Hash) {
	if in.checkAccount(account, kind) != nil {
		return nil, nil
	}
	return hashesOf(accounts.Usable(account, in.Now()))
}

// whyRefused gives the audit log the reason why no hash matched.
func (in signIn) whyRefused(account accounts.Account, kind tokenstore.Type) string {
	denied := access.Permit(&account, in.Address)
	_, hashes := in.usableHashes(account, kind)
	switch {
	case account.Name == "":
		return "unknown account"
	case account.Type != kind:
		return "the account is of the type " + string(account.Type) + ", which cannot use this grant"
	case denied != nil:
		return denied.Error()
	case len(hashes) == 0:
		return "the account has no password or secret"
	case kind == tokenstore.Application:
		return "wrong secret"
	}
	return "wrong password"
}

// hash returns which hash matches. It also tries each reading composed, which is how commands
// store a password.
func (in signIn) hash(ctx context.Context, g guess, kind tokenstore.Type, hashes []password.Hash, readings []string) (int, error) {
	var distinct []string
	for _, reading := range readings {
		for _, form := range []string{reading, norm.NFC.String(reading)} {
			if !slices.Contains(distinct, form) {
				distinct = append(distinct, form)
			}
		}
	}
	decoys, err := in.decoysFor(ctx, kind)
	if err != nil {
		return 0, errors.Join(hashing.ErrBusy, err)
	}
	return in.queue.Load().Check(ctx, g.source, hashes, distinct, decoys)
}

// hashesOf returns the credentials that have a hash, and their hashes.
func hashesOf(credentials []tokenstore.Credential) (hashed []tokenstore.Credential, hashes []password.Hash) {
	for _, credential := range credentials {
		if credential.Hash != "" {
			hash, _ := password.Parse(credential.Hash) // the zero Hash matches nothing
			hashed = append(hashed, credential)
			hashes = append(hashes, hash)
		}
	}
	return hashed, hashes
}
