// Package audit writes the record of who signed in, who was refused and what
// was changed.
package audit

import (
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"
	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"github.com/gatehouse/gatehouse/internal/metrics"
)

// An Event is a kind of record.
type Event string

// The events. Their names are public.
const (
	SignIn        Event = "sign_in"
	SignInFailed  Event = "sign_in_failed"
	LockOut       Event = "lock_out"
	Revocation    Event = "revocation"
	Forbidden     Event = "forbidden"
	Impersonation Event = "impersonation"
	Change        Event = "change"
	KeyExpired    Event = "key_expired"
)

// A Record is one entry of the audit log. It never holds a secret. Nor does it hold a
// name that matches no account, which may be a password typed in the wrong field.
type Record struct {
	Event Event
	// Account, Method and Address are written even if empty.
	Account, Method, Address string

	Reason     string
	Action     string
	Detail     string
	TokenID    string
	KeyName    string
	Provider   string
	OnBehalfOf string
	Request    string
	// Rule is the one that refused a request. Roles are those that its credential held, which may be
	// fewer than the account's. They are written in each Forbidden record, even if there are none.
	Rule, Roles string
}

// Fields calls add with the name and value of each field that is written.
func (r Record) Fields(add func(name, value string)) {
	add("event", string(r.Event))
	add("account", r.Account)
	add("method", r.Method)
	add("client_ip", r.Address)
	if r.Event == Forbidden {
		add("roles", r.Roles)
	}
	for _, field := range [...][2]string{
		{"reason", r.Reason}, {"action", r.Action}, {"detail", r.Detail}, {"token_id", r.TokenID}, {"key_name", r.KeyName},
		{"provider", r.Provider}, {"on_behalf_of", r.OnBehalfOf}, {"request", r.Request}, {"rule", r.Rule},
	} {
		if field[1] != "" {
			add(field[0], field[1])
		}
	}
}

// A Sink is where records go under one config.
type Sink struct {
	Logger *zap.Logger
	// Emit, if set, is given sign-ins, lock-outs and revocations.
	Emit func(Record)
}

// A Log writes records to the current Sink. It is kept across config reloads.
type Log struct {
	sink    atomic.Pointer[Sink]
	budget  *rate.Limiter
	skipped atomic.Int64
	// lastWritten has when WriteOncePerToken last wrote a record, by token ID.
	lastWritten *otter.Cache[string, time.Time]
}

// New returns a log that writes nowhere yet.
func New() *Log {
	l := &Log{
		budget:      rate.NewLimiter(rate.Every(time.Second), 300),
		lastWritten: otter.Must(&otter.Options[string, time.Time]{MaximumSize: 1000}),
	}
	l.SetSink(Sink{Logger: zap.NewNop()})
	return l
}

// SetSink redirects the log.
func (l *Log) SetSink(sink Sink) { l.sink.Store(&sink) }

// Write writes a record.
func (l *Log) Write(r Record) {
	metrics.AuditRecords.WithLabelValues(string(r.Event)).Inc()
	sink := l.sink.Load()
	fields := make([]zap.Field, 0, 8)
	r.Fields(func(name, value string) { fields = append(fields, zap.String(name, value)) })
	sink.Logger.Info(string(r.Event), fields...)
	if sink.Emit != nil && (r.Event == SignIn || r.Event == LockOut || r.Event == Revocation) {
		sink.Emit(r)
	}
}

// WriteCheap writes a record that an unauthenticated client can cause at no cost. Such
// records are rate-limited, and Summarize reports how many were dropped.
func (l *Log) WriteCheap(r Record) {
	if l.budget.Allow() {
		l.Write(r)
		return
	}
	metrics.AuditRecords.WithLabelValues(string(r.Event)).Inc()
	l.skipped.Add(1)
}

// Summarize says how many records were left out since it was last called.
func (l *Log) Summarize() {
	if skipped := l.skipped.Swap(0); skipped > 0 {
		l.sink.Load().Logger.Warn("records_skipped", zap.String("event", "records_skipped"), zap.Int64("count", skipped))
	}
}

// repeatAfter is the least time between two records of WriteOncePerToken for one token.
const repeatAfter = 10 * time.Minute

// WriteOncePerToken is WriteCheap for a record that a client repeats with every retry. The
// repeats are counted in the metric only.
func (l *Log) WriteOncePerToken(r Record, now time.Time) {
	due := false
	l.lastWritten.Compute(r.TokenID, func(last time.Time, found bool) (time.Time, otter.ComputeOp) {
		due = !found || now.Sub(last) >= repeatAfter
		if !due {
			return last, otter.CancelOp
		}
		return now, otter.WriteOp
	})
	if due {
		l.WriteCheap(r)
	} else {
		metrics.AuditRecords.WithLabelValues(string(r.Event)).Inc()
	}
}
