# Run with `promtool test rules alerts_test.yml`. Each series has one sample a minute.
rule_files:
  - alerts.yml

tests:
  - name: a store that stays down alerts, and one that fails once does not
    interval: 1m
    input_series:
      - series: caddy_gatehouse_store_up{job="api", instance="a"}
        values: 1 0 1 0 0 1
    alert_rule_test:
      - {alertname: GatehouseStoreDown, eval_time: 1m}
      - alertname: GatehouseStoreDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: api, instance: a, severity: critical}
            exp_annotations:
              summary: a cannot use its store, and answers 503
              description: Run `caddy gatehouse check` on that gateway for the cause.
      - {alertname: GatehouseStoreDown, eval_time: 5m}

  - name: failures add up over gateways, and everyday typing mistakes do not alert
    interval: 1m
    input_series:
      - series: caddy_gatehouse_audit_records_total{job="spread", instance="a", event="sign_in_failed"}
        values: 0+7x10
      - series: caddy_gatehouse_audit_records_total{job="spread", instance="b", event="sign_in_failed"}
        values: 0+7x10
      - series: caddy_gatehouse_audit_records_total{job="locked", instance="c", event="lock_out"}
        values: 0+1x10
      - series: caddy_gatehouse_audit_records_total{job="calm", instance="d", event="sign_in_failed"}
        values: 0+7x10
      - series: caddy_gatehouse_audit_records_total{job="calm", instance="d", event="lock_out"}
        values: 0x5 1x4
      - series: caddy_gatehouse_audit_records_total{job="calm", instance="d", event="sign_in"}
        values: 0+500x10
    alert_rule_test:
      - alertname: GatehouseBruteForce
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: spread, severity: warning}
            exp_annotations:
              summary: Many sign-ins are failing at spread
              description: The audit records sign_in_failed and lock_out have the accounts, addresses and reasons.
          - exp_labels: {job: locked, severity: warning}
            exp_annotations:
              summary: Many sign-ins are failing at locked
              description: The audit records sign_in_failed and lock_out have the accounts, addresses and reasons.

  - name: a key alerts from a week before its expiry, once for all gateways
    interval: 1m
    input_series:
      - series: caddy_gatehouse_key_time_left_seconds{job="api", instance="a", token_id="0a", key_name="nightly"}
        values: 604860-60x5
      - series: caddy_gatehouse_key_time_left_seconds{job="api", instance="b", token_id="0a", key_name="nightly"}
        values: 604860-60x5
    alert_rule_test:
      - {alertname: GatehouseKeyExpiring, eval_time: 1m}
      - alertname: GatehouseKeyExpiring
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: api, token_id: 0a, key_name: nightly, severity: warning}
            exp_annotations:
              summary: The API key nightly is in use, and expires within a week
              description: Give its client a new key, and then run `caddy gatehouse token revoke 0a`.

  - name: lasting failures at a backend alert, but not one failure or users' wrong passwords
    interval: 1m
    input_series:
      - series: caddy_gatehouse_backend_sign_ins_total{job="api", instance="down", kind="relay", result="unavailable"}
        values: 0+1x15
      - series: caddy_gatehouse_backend_sign_ins_total{job="api", instance="stale", kind="backend_token", result="refused"}
        values: 0+1x15
      - series: caddy_gatehouse_backend_sign_ins_total{job="api", instance="stale", kind="backend_token", result="unavailable"}
        values: 0x15
      - series: caddy_gatehouse_backend_sign_ins_total{job="api", instance="fine", kind="relay", result="refused"}
        values: 0+5x15
      - series: caddy_gatehouse_backend_sign_ins_total{job="api", instance="fine", kind="relay", result="unavailable"}
        values: 0x11 1x3
    alert_rule_test:
      - {alertname: GatehouseBackendSignInFailing, eval_time: 9m}
      - alertname: GatehouseBackendSignInFailing
        eval_time: 14m
        exp_alerts:
          - exp_labels: {job: api, instance: down, kind: relay, severity: critical}
            exp_annotations:
              summary: down cannot sign in to a backend (relay)
              description: Run `caddy gatehouse check` on that gateway for the cause.
          - exp_labels: {job: api, instance: stale, kind: backend_token, severity: critical}
            exp_annotations:
              summary: stale cannot sign in to a backend (backend_token)
              description: Run `caddy gatehouse check` on that gateway for the cause.
