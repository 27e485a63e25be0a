// Package metrics holds Gatehouse's Prometheus metrics. They belong to the
// process and not to a config, so that they survive reloads. No label's value
// comes from a client or names an account.
package metrics

import "github.com/prometheus/client_golang/prometheus"

func counters(name, help string, labels ...string) *prometheus.CounterVec {
	return prometheus.NewCounterVec(prometheus.CounterOpts{Namespace: "caddy", Subsystem: "gatehouse", Name: name, Help: help}, labels)
}

var (
	// Requests counts the guard's decisions.
	Requests = counters("requests_total", "Requests that the guard decided on.", "result")
	// SignIns counts attempts to sign in.
	SignIns = counters("sign_ins_total", "Attempts to sign in.", "method", "result")
	// BackendSignIns counts the calls to a backend's token endpoint.
	BackendSignIns = counters("backend_sign_ins_total", "Calls to a backend's token endpoint, for relay or backend_token.", "kind", "result")
	// AuditRecords counts audit records, written or not.
	AuditRecords = counters("audit_records_total", "Audit records, including those left out of the log.", "event")
	// StreamsEnded counts open requests that lost their access.
	StreamsEnded = counters("streams_ended_total", "Open requests and streams that were ended because their access was gone.").WithLabelValues()
	// CacheMisses counts token checks that had to read the store.
	CacheMisses = counters("cache_misses_total", "Token checks that had to read the store.").WithLabelValues()
)

// The series that the alert rules watch start at zero. Prometheus's increase() does not see
// the events that create a series.
func init() {
	for _, event := range []string{"sign_in_failed", "lock_out", "key_expired"} {
		AuditRecords.WithLabelValues(event)
	}
	for _, kind := range []string{"relay", "backend_token"} {
		for _, result := range []string{"success", "refused", "unavailable"} {
			BackendSignIns.WithLabelValues(kind, result)
		}
	}
}

// Register adds the metrics to a registry.
func Register(registry prometheus.Registerer) error {
	for _, collector := range []prometheus.Collector{Requests, SignIns, BackendSignIns, AuditRecords, StreamsEnded, CacheMisses} {
		if err := registry.Register(collector); err != nil {
			return err
		}
	}
	return nil
}
