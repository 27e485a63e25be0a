package signin

import (
	"errors"
	"slices"
	"strings"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/audit"
	"github.com/gatehouse/gatehouse/internal/metrics"
	"github.com/gatehouse/gatehouse/internal/signin/throttle"
	"github.com/gatehouse/gatehouse/tokenstore"
	"github.com/gatehouse/gatehouse/verifiers"
)

// writeAudit counts a sign-in and writes its one audit record. token is the one handed out, if any.
func (in signIn) writeAudit(r report, token string, err error) {
	metrics.SignIns.WithLabelValues(r.method, resultOf(err)).Inc()
	record := audit.Record{
		Event: audit.SignIn, Account: r.accountName, Method: r.method, Address: in.Address, Provider: r.provider, Detail: r.remark(),
	}
	if id, ok := access.IDOf(token); ok {
		record.TokenID = id.String()
	}
	if err == nil {
		in.Audit.Write(record)
		return
	}
	record.Event = audit.SignInFailed
	record.Reason = err.Error()
	record.Detail = joinPresent(": ", r.provedName, record.Detail)
	if _, counted := errors.AsType[countedFailure](err); counted {
		in.Audit.Write(record) // the throttle bounds how many there are
	} else {
		in.Audit.WriteCheap(record)
	}
}

// resultOf returns the metric's label for how a sign-in ended.
func resultOf(err error) string {
	_, blocked := errors.AsType[*throttle.Blocked](err)
	_, badScope := errors.AsType[*ScopeError](err)
	switch {
	case err == nil:
		return "success"
	case blocked, errors.Is(err, tokenstore.ErrQuota):
		return "throttled"
	case badScope, errors.Is(err, verifiers.ErrRejected):
		return "refused"
	}
	return "unavailable"
}

func (r report) remark() string {
	remarks := joinPresent("; ", r.remarks...)
	if r.accountName == "" {
		return joinPresent("; ", remarks, r.ifUnmatched)
	}
	return remarks
}

// joinPresent joins the parts that are not empty.
func joinPresent(separator string, parts ...string) string {
	present := slices.DeleteFunc(slices.Clone(parts), func(part string) bool { return part == "" })
	return strings.Join(present, separator)
}
