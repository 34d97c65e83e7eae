# Prometheus alert rules. Add this file to `rule_files`. Every server reports the totals of all
# workers, so scrape one address, such as the load balancer's.

groups:
  - name: arbiter
    rules:
      - alert: ArbiterDown
        expr: absent(arbiter_workers > 0)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No worker answers, or none can reach the database.

      - alert: ArbiterDiskFull
        expr: increase(arbiter_failures_total{cause="disk_full"}[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: The database's disk is full, so writes are refused.

      - alert: ArbiterFailures
        expr: rate(arbiter_failures_total{cause!="disk_full"}[5m]) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Work keeps failing ({{ $labels.cause }}). The workers' logs say why.

      - alert: ArbiterNotListening
        expr: arbiter_listeners_up < arbiter_workers
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A worker has no LISTEN, so its readers get events late. Behind a pooler, set ARBITER_LISTEN_URL.

      - alert: ArbiterSlowDelivery
        expr: histogram_quantile(0.99, rate(arbiter_delivery_lag_seconds_bucket[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Events take over a second to reach readers. Add workers, or look at the database.

      - alert: ArbiterRunsWaiting
        expr: arbiter_oldest_waiting_run_seconds > 60
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Runs wait for a worker. Add workers, or raise ARBITER_MAX_AGENT_RUNS.

      - alert: ArbiterRunsFailing
        expr: sum without (outcome) (rate(arbiter_runs_total{outcome="failed"}[15m]))
          > 0.2 * sum without (outcome) (rate(arbiter_runs_total[15m]))
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over a fifth of all runs fail. The console shows their errors.

      - alert: ArbiterWorkersDying
        expr: increase(arbiter_run_handovers_total{outcome="died"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A worker died with runs under way. Look for a lack of memory, or a kill that comes before the graceful timeout.

      - alert: ArbiterWebhooksFailing
        expr: increase(arbiter_webhook_attempts_total{outcome="failed"}[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: A webhook was given up. Its subscription lists the attempts.

      - alert: ArbiterRetentionBehind
        expr: arbiter_retention_lag_seconds > 3600
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Data is being kept over an hour past its limit.
