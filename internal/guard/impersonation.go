package guard

import (
	"net/http"
	"regexp"
	"strings"

	"github.com/gatehouse/gatehouse/internal/access"
)

const (
	impersonationHeader = "Impersonating-User-Id"
	selfService         = "self-service"
)

var guidForm = regexp.MustCompile(`^[[:xdigit:]]{8}(-[[:xdigit:]]{4}){3}-[[:xdigit:]]{12}$`)

// Impersonation says who may act for an end user. By default anybody may.
type Impersonation struct {
	Off bool
	// Roles, if there are any, has the roles of which the caller needs one.
	Roles []string
}

// check returns the GUID of the end user whom a request acts for, or "" if it has no such
// header. A 403 comes with the GUID too, for the audit record.
func (policy Impersonation) check(r *http.Request, caller *access.Session) (string, *refusal) {
	values := r.Header[impersonationHeader]
	if len(values) == 0 {
		return "", nil
	}
	if len(values) > 1 {
		return "", badRequest("The header " + impersonationHeader + " is given twice.")
	}
	id := strings.TrimSpace(values[0])
	if strings.HasPrefix(id, "{") && strings.HasSuffix(id, "}") {
		id = id[1 : len(id)-1]
	}
	if !guidForm.MatchString(id) {
		return "", badRequest("The header " + impersonationHeader + " must hold one GUID.")
	}
	id = strings.ToUpper(id)
	switch {
	case policy.Off:
		return id, forbidden("Impersonation is turned off.")
	case len(policy.Roles) > 0 && !caller.HasAny(policy.Roles...):
		return id, forbidden("Impersonation needs one of the roles " + strings.Join(policy.Roles, ", ") + ".")
	case len(policy.Roles) == 0 && caller.Token.Narrowed:
		// Impersonating gives the role self-service, which would widen the token.
		return id, forbidden("A narrowed token impersonates only where `impersonation roles` names one of its roles.")
	}
	return id, nil
}
