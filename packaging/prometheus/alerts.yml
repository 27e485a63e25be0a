# Alert rules for Gatehouse. Add this file to rule_files in prometheus.yml, and scrape
# /metrics of every gateway. Test a change with `promtool test rules alerts_test.yml`.
groups:
  - name: gatehouse
    rules:
      - alert: GatehouseStoreDown
        expr: caddy_gatehouse_store_up == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot use its store, and answers 503"
          description: Run `caddy gatehouse check` on that gateway for the cause.

      # Many failures show guessing that is spread over accounts and addresses. Several
      # lock-outs show it sooner. One lock-out is usually a forgotten password.
      - alert: GatehouseBruteForce
        expr: |
          sum by (job) (increase(caddy_gatehouse_audit_records_total{event="sign_in_failed"}[10m])) > 100
          or
          sum by (job) (increase(caddy_gatehouse_audit_records_total{event="lock_out"}[10m])) > 5
        labels:
          severity: warning
        annotations:
          summary: Many sign-ins are failing at {{ $labels.job }}
          description: The audit records sign_in_failed and lock_out have the accounts, addresses and reasons.

      # Every gateway of a store reports the same keys.
      - alert: GatehouseKeyExpiring
        expr: min by (job, token_id, key_name) (caddy_gatehouse_key_time_left_seconds) < 7 * 24 * 3600
        labels:
          severity: warning
        annotations:
          summary: The API key {{ $labels.key_name }} is in use, and expires within a week
          description: Give its client a new key, and then run `caddy gatehouse token revoke {{ $labels.token_id }}`.

      # A relay's refusals are its users' wrong passwords, so they do not count. A refused
      # backend_token means that the gateway's own credentials are wrong.
      - alert: GatehouseBackendSignInFailing
        expr: |
          sum by (job, instance, kind) (
            increase(caddy_gatehouse_backend_sign_ins_total{result="unavailable"}[5m])
            or
            increase(caddy_gatehouse_backend_sign_ins_total{kind="backend_token", result="refused"}[5m])
          ) > 0
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot sign in to a backend ({{ $labels.kind }})"
          description: Run `caddy gatehouse check` on that gateway for the cause.
