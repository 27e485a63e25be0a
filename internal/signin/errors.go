package signin

import (
	"errors"
	"fmt"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/verifiers"
)

// A sign-in fails with an error that wraps verifiers.ErrRejected, as these do, or with
// *ScopeError, *throttle.Blocked or tokenstore.ErrQuota. Any other means that something could
// not be asked. An error's text is the true reason, for the audit log alone.
var (
	ErrPasswordLoginOff = fmt.Errorf("%w: password_login is off", verifiers.ErrRejected)
	ErrUnknownIssuer    = fmt.Errorf("%w: no sso block has its issuer", verifiers.ErrRejected)
)

// A ScopeError says why a token cannot be narrowed as was asked. The client is told.
type ScopeError struct{ Reason string }

func (e *ScopeError) Error() string { return e.Reason }

// A refusal is a rejection whose text is its reason alone.
type refusal struct {
	kind   error
	reason string
}

func (r refusal) Error() string { return r.reason }

func (r refusal) Unwrap() error { return r.kind }

// rejected is for a credential that proves nobody.
func rejected(reason string) error { return refusal{verifiers.ErrRejected, reason} }

// noAccess is for a credential that is good, but opens no account.
func noAccess(reason string) error { return refusal{access.ErrNoAccess, reason} }

// withoutAccess turns a directory's rejection of a client whose credential is good into noAccess.
func withoutAccess(err error) error {
	if errors.Is(err, verifiers.ErrRejected) {
		return noAccess(err.Error())
	}
	return err
}

// asRefusal turns an answer of the registry or the checker into a refusal. Other errors stay.
func asRefusal(err error) error {
	switch {
	case errors.Is(err, accounts.ErrRevoked), errors.Is(err, accounts.ErrRemoved):
		return rejected(err.Error())
	case errors.Is(err, accounts.ErrPinned):
		return noAccess(err.Error())
	case errors.Is(err, accounts.ErrNotFound), errors.Is(err, access.ErrInvalid):
		return noAccess("the account changed during the sign-in")
	}
	return err
}

// isOutage tells a failure to ask from an answer, good or bad.
func isOutage(err error) bool { return err != nil && !errors.Is(err, verifiers.ErrRejected) }
