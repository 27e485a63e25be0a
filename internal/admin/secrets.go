package admin

import (
	"cmp"
	"time"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers/password"
)

const (
	minPassword = 8
	// maxPassword characters fit the token endpoint's default limit on a field.
	maxPassword = 256
)

// NewPassword is the request to set a password.
type NewPassword struct {
	Password string `json:"password"`
}

// Rotation is the request for a new secret.
type Rotation struct {
	// Grace is how long the old secret goes on working, such as "1h".
	Grace string `json:"grace,omitempty"`
}

// hashSecret hashes an application's existing secret. It may be guessable, unlike a
// generated one, so it gets the slow hash of a password.
func hashSecret(secret string) (string, error) {
	if length := len(secret); length < minPassword || length > 1024 {
		return "", badRequest("a secret has at least %d bytes, and at most 1024", minPassword)
	}
	return password.Argon2id(secret), nil
}

func hashPassword(secret string) (string, error) {
	secret = norm.NFC.String(secret)
	if length := utf8.RuneCountInString(secret); length < minPassword || length > maxPassword {
		return "", badRequest("a password has at least %d characters, and at most %d", minPassword, maxPassword)
	}
	// This bypasses the hashing queue, so that a password can be changed during a flood of sign-ins.
	return password.Argon2id(secret), nil
}

func (c *call) setPassword() error {
	request, err := decode[NewPassword](c)
	if err != nil {
		return err
	}
	hash, err := hashPassword(request.Password)
	if err != nil {
		return err
	}
	return c.edit("passwd", "", func(a *accounts.Account) error {
		if domain, _ := c.SignIn.DomainOf(a.Login); domain != nil && domain.Directory != nil {
			return badRequest("the directory of %s checks this account's password; change it there", domain.Name)
		}
		return accounts.Patch{PasswordHash: &hash}.Apply(a)
	})
}

func (c *call) rotateSecret() error {
	request, err := decode[Rotation](c)
	if err != nil {
		return err
	}
	grace, err := time.ParseDuration(cmp.Or(request.Grace, "0s"))
	if err != nil || grace < 0 {
		return badRequest("the grace %q is not a duration such as 30m or 48h", request.Grace)
	}
	secret, hash := password.Generate()
	return c.edit("rotate", secret, func(a *accounts.Account) error {
		if a.Type != tokenstore.Application {
			return badRequest("%q is a technician, who has no secret to rotate; use `account passwd`", a.Name)
		}
		// A secret that is in its grace already keeps the earlier end.
		now := c.Now()
		graceEnds := now.Add(grace).UTC()
		kept := []tokenstore.Credential{{Hash: hash}}
		for _, old := range a.Credentials {
			if old.Expires.IsZero() || graceEnds.Before(old.Expires) {
				old.Expires = graceEnds
			}
			if old.Expires.After(now) {
				kept = append(kept, old)
			}
		}
		a.Credentials = kept
		return nil
	})
}
