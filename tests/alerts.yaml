# For promtool: each alert is quiet while all is well, and fires once it is not.
rule_files: [../deploy/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="claimgate"}', values: 1x9 0x20 }
    alert_rule_test:
      - { alertname: ClaimgateDown, eval_time: 9m }
      - alertname: ClaimgateDown
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: critical, job: claimgate }
            exp_annotations:
              summary: Prometheus cannot reach the replica.
  - interval: 1m
    input_series:
      - { series: 'claimgate_revocation_lag_seconds', values: 0x9 30x20 }
    alert_rule_test:
      - { alertname: ClaimgateRevocationsStale, eval_time: 9m }
      - alertname: ClaimgateRevocationsStale
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: The store is out of reach. At store.max_staleness, requests get 503.
  - interval: 1m
    input_series:
      - { series: 'claimgate_requests_total{route="a",code="allowed"}', values: 0+100x30 }
      - { series: 'claimgate_requests_total{route="a",code="token_expired"}', values: 0+100x30 }
      - { series: 'claimgate_requests_total{route="a",code="keys_unavailable"}', values: 0x9 0+50x20 }
    alert_rule_test:
      - { alertname: ClaimgateRequestsFailing, eval_time: 9m }
      - alertname: ClaimgateRequestsFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: critical, route: a }
            exp_annotations:
              summary: Over 5% of the route's requests fail for a fault of the gateway, a backend or a provider.
  - interval: 1m
    input_series:
      - { series: 'claimgate_key_age_seconds{tenant="a"}', values: 600x9 30000x20 }
    alert_rule_test:
      - { alertname: ClaimgateKeysOld, eval_time: 9m }
      - alertname: ClaimgateKeysOld
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: warning, tenant: a }
            exp_annotations:
              summary: The tenant's keys cannot be fetched. At key_max_age, its tokens get 503.
  - interval: 1m
    input_series:
      - { series: 'claimgate_settings_broken', values: 0x9 1x20 }
    alert_rule_test:
      - { alertname: ClaimgateSettingsBroken, eval_time: 9m }
      - alertname: ClaimgateSettingsBroken
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: The settings on disk cannot be loaded. The old ones are in force, and a restart would fail.
  - interval: 1m
    input_series:
      - { series: 'claimgate_signals_total{result="revoked"}', values: 0+1x30 }
      - { series: 'claimgate_signals_total{result="refused"}', values: 0x14 1x15 }
    alert_rule_test:
      - { alertname: ClaimgateSignalsLost, eval_time: 9m }
      - alertname: ClaimgateSignalsLost
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: warning, result: refused }
            exp_annotations:
              summary: A provider's signal was not acted on, so its user may still have access.
  - interval: 1m
    input_series:
      - { series: 'claimgate_signal_polls_total{result="failed"}', values: 0x9 0+5x20 }
    alert_rule_test:
      - { alertname: ClaimgateSignalPollsFailing, eval_time: 9m }
      - alertname: ClaimgateSignalPollsFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: warning, result: failed }
            exp_annotations:
              summary: Polls for signals fail, so disabled users keep their access.
  - interval: 1m
    input_series:
      - { series: 'claimgate_login_refreshes_total{result="failed"}', values: 0x9 0+5x20 }
    alert_rule_test:
      - { alertname: ClaimgateLoginRefreshesFailing, eval_time: 9m }
      - alertname: ClaimgateLoginRefreshesFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: warning, result: failed }
            exp_annotations:
              summary: A provider does not refresh browser logins.
  - interval: 1m
    input_series:
      - { series: 'claimgate_spans_total{result="failed"}', values: 0x9 0+5x20 }
    alert_rule_test:
      - { alertname: ClaimgateSpansLost, eval_time: 9m }
      - alertname: ClaimgateSpansLost
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: info, result: failed }
            exp_annotations:
              summary: The collector does not take spans.
