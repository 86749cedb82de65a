# Prometheus alert rules. The first two assume that the scrape job is named "tollgate".
groups:
  - name: tollgate
    rules:
      - alert: TollgateDown
        expr: up{job="tollgate"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."

      - alert: TollgateAbsent
        expr: absent(up{job="tollgate"})
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Prometheus finds no gateway to scrape."

      - alert: TollgateLeaseLapsed
        expr: tollgate_lease_held == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has lost its store, so protected routes answer 503 or are served stale."

      - alert: TollgateStoreErrors
        expr: rate(tollgate_store_errors_total[2m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has store calls that fail or time out."

      - alert: TollgateRedisDown
        expr: tollgate_redis_up == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot reach Redis, so its rate limits are its own."

      - alert: TollgateRedisFallbacks
        expr: rate(tollgate_redis_fallbacks_total[2m]) > 0 and tollgate_redis_up == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps limiting locally, though Redis is up."

      # Keep the threshold at several times sync.every.
      - alert: TollgateSyncStale
        expr: min without (instance, pod) (tollgate_sync_age_seconds) > 600
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "No sync has gone through whole for ten minutes. `tollgate sync --dry-run` says why."

      - alert: TollgateConfigRefused
        expr: tollgate_config_reload_failed == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused a new configuration and runs the old one. The log says why."

      - alert: TollgateUpstreamErrors
        expr: |
          sum without (route, outcome) (rate(tollgate_requests_total{outcome="upstream_error"}[5m]))
            / sum without (route, outcome) (rate(tollgate_requests_total[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot get an answer from the app for over 5% of requests."

      - alert: TollgateManyUnauthenticated
        expr: |
          sum without (route, outcome) (rate(tollgate_requests_total{outcome="unauthenticated"}[5m]))
            / sum without (route, outcome) (rate(tollgate_requests_total[5m])) > 0.5
          and sum without (route, outcome) (rate(tollgate_requests_total[5m])) > 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} answers 401 to most requests. A key may have changed or a token expired."

      - alert: TollgateLogLinesDropped
        expr: increase(tollgate_log_lines_dropped_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} drops log lines because their reader is too slow."

      - alert: TollgateWebhookBehind
        expr: tollgate_webhook_lag_seconds > 900 or tollgate_webhook_gone == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The webhook {{ $labels.webhook }} is over 15 minutes behind, or has answered 410."
