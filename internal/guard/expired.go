package guard

import (
	"errors"
	"net/http"
	"time"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/audit"
)

// auditExpiredKey names the API key that a request was refused for, if it has expired.
// Its client cannot sign in again, and stays broken until somebody gives it a new one.
func (p *Pass) auditExpiredKey(r *http.Request, err error) {
	key, ok := errors.AsType[*access.ExpiredKey](err)
	if !ok {
		return
	}
	record := p.auditRecord(r, audit.KeyExpired, "the key expired at "+key.Expired.UTC().Format(time.RFC3339))
	record.Account, record.Method = key.Account, access.APIKey
	record.TokenID, record.KeyName = key.ID.String(), key.Name
	p.gate.Audit.WriteOncePerToken(record, p.now)
}
