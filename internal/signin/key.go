package signin

import (
	"context"
	"fmt"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
)

// Never is the expiry of an API key that has none.
var Never = time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)

// CreateKey makes an API key: a token with a name and an expiry of its own. It is no sign-in,
// since an administrator asks for it. It lives by the account's first usable credential.
func (s *Service) CreateKey(ctx context.Context, request Request, account accounts.Account, name string, expires time.Time) (string, *access.Session, error) {
	usable := accounts.Usable(account, s.Now())
	if len(usable) == 0 {
		return "", nil, &accounts.Fault{Kind: accounts.ErrConflict, Text: fmt.Sprintf("the account %q is disabled; enable it first", account.Name)}
	}
	in := s.begin(request)
	id := identity{report: report{method: access.APIKey}, terms: terms{credentialID: usable[0].ID, expires: expires}}
	a, err := in.newRecord(ctx, id, account)
	if err != nil {
		return "", nil, err
	}
	a.record.Name = name
	record, err := in.restricted(ctx, a.record)
	if err != nil {
		return "", nil, err
	}
	key, err := in.issueOwn(ctx, a.account, record)
	if err != nil {
		return "", nil, err
	}
	session, err := s.Checker.Check(ctx, key.Token, s.Now())
	return key.Token, session, err
}
