# For `promtool test rules`: a healthy hour, then two with every trouble, then no answer at all.

rule_files: [../../deploy/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'arbiter_workers', values: 2x200 _x200}
      - {series: 'arbiter_listeners_up', values: 2x60 1x140}
      - {series: 'arbiter_failures_total{cause="disk_full"}', values: 0x60 1+1x140}
      - {series: 'arbiter_failures_total{cause="timeout"}', values: 0+1x60 60+60x140}
      - {series: 'arbiter_delivery_lag_seconds_bucket{le="0.5"}', values: 0+100x60 6000x140}
      - {series: 'arbiter_delivery_lag_seconds_bucket{le="2.5"}', values: 0+100x200}
      - {series: 'arbiter_delivery_lag_seconds_bucket{le="+Inf"}', values: 0+100x200}
      - {series: 'arbiter_oldest_waiting_run_seconds', values: 1x60 0+60x140}
      - {series: 'arbiter_runs_total{outcome="completed"}', values: 0+10x200}
      - {series: 'arbiter_runs_total{outcome="failed"}', values: 0+1x60 60+5x140}
      - {series: 'arbiter_run_handovers_total{outcome="died"}', values: 0x60 1+1x140}
      - {series: 'arbiter_run_handovers_total{outcome="left"}', values: 0+1x200}
      - {series: 'arbiter_webhook_attempts_total{outcome="failed"}', values: 0x60 1+1x140}
      - {series: 'arbiter_retention_lag_seconds', values: 2x60 4000x140}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 60m, exp_samples: []}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 180m
        exp_samples:
          - {labels: '{alertname="ArbiterDiskFull"}', value: 1}
          - {labels: '{alertname="ArbiterFailures"}', value: 1}
          - {labels: '{alertname="ArbiterNotListening"}', value: 1}
          - {labels: '{alertname="ArbiterSlowDelivery"}', value: 1}
          - {labels: '{alertname="ArbiterRunsWaiting"}', value: 1}
          - {labels: '{alertname="ArbiterRunsFailing"}', value: 1}
          - {labels: '{alertname="ArbiterWorkersDying"}', value: 1}
          - {labels: '{alertname="ArbiterWebhooksFailing"}', value: 1}
          - {labels: '{alertname="ArbiterRetentionBehind"}', value: 1}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 300m
        exp_samples:
          - {labels: '{alertname="ArbiterDown"}', value: 1}
