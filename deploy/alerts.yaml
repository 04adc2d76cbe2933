# Prometheus alerts for Claimgate. Scrape /metrics on admin.listen as the job "claimgate", and name this file in rule_files.
groups:
  - name: claimgate
    rules:
      - alert: ClaimgateDown
        expr: up{job="claimgate"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Prometheus cannot reach the replica.
      - alert: ClaimgateRevocationsStale
        expr: claimgate_revocation_lag_seconds > 15
        labels: { severity: critical }
        annotations:
          summary: The store is out of reach. At store.max_staleness, requests get 503.
      - alert: ClaimgateRequestsFailing
        expr: >-
          sum by (route) (rate(claimgate_requests_total{code=~"upstream_.*|.*_unavailable|overloaded"}[5m]))
          / sum by (route) (rate(claimgate_requests_total[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Over 5% of the route's requests fail for a fault of the gateway, a backend or a provider.
      - alert: ClaimgateKeysOld
        expr: claimgate_key_age_seconds > 6 * 3600
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The tenant's keys cannot be fetched. At key_max_age, its tokens get 503.
      - alert: ClaimgateSettingsBroken
        expr: claimgate_settings_broken == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The settings on disk cannot be loaded. The old ones are in force, and a restart would fail.
      - alert: ClaimgateSignalsLost
        expr: increase(claimgate_signals_total{result=~"refused|failed"}[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: A provider's signal was not acted on, so its user may still have access.
      - alert: ClaimgateSignalPollsFailing
        expr: rate(claimgate_signal_polls_total{result="failed"}[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Polls for signals fail, so disabled users keep their access.
      - alert: ClaimgateLoginRefreshesFailing
        expr: rate(claimgate_login_refreshes_total{result="failed"}[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: A provider does not refresh browser logins.
      - alert: ClaimgateSpansLost
        expr: rate(claimgate_spans_total{result="failed"}[5m]) > 0
        for: 10m
        labels: { severity: info }
        annotations:
          summary: The collector does not take spans.
