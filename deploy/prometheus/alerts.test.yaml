# Run these with `promtool test rules alerts.test.yaml`.
rule_files: [alerts.yaml]

tests:
  - name: A short restart is not an outage
    interval: 1m
    input_series:
      - { series: 'up{job="gec"}', values: "1 0 1 0 0 0" }
    alert_rule_test:
      - { alertname: GecDown, eval_time: 1m, exp_alerts: [] }
      - alertname: GecDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, job: gec }
            exp_annotations: { summary: "Prometheus cannot reach the kernel. Read its diagnostic log." }

  - name: A missing job is an outage
    interval: 1m
    input_series:
      - { series: 'up{job="other"}', values: "1 1 1" }
    alert_rule_test:
      - alertname: GecDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, job: gec }
            exp_annotations: { summary: "Prometheus cannot reach the kernel. Read its diagnostic log." }

  - name: A failed component
    interval: 1m
    input_series:
      - { series: 'gec_serving', values: "1 1 0 0 0" }
    alert_rule_test:
      - { alertname: GecNotServing, eval_time: 1m, exp_alerts: [] }
      - alertname: GecNotServing
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: "The kernel refuses requests, because a component has failed or it waits for its operator. Run gec status." }

  - name: Certificates have alerts of their own
    interval: 1m
    input_series:
      - { series: 'gec_part_ok{part="witness"}', values: "0+0x9" }
      - { series: 'gec_part_ok{part="hsm"}', values: "1+0x9" }
      - { series: 'gec_part_ok{part="certificates"}', values: "0+0x9" }
    alert_rule_test:
      - { alertname: GecComponentUnhealthy, eval_time: 4m, exp_alerts: [] }
      - alertname: GecComponentUnhealthy
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, part: witness }
            exp_annotations: { summary: "The component witness is degraded or has failed. Run gec status." }

  - name: The anchor is always some entries behind a busy log
    interval: 1m
    input_series:
      - { series: 'gec_backlog_entries{part="transparency"}', values: "0+300x15" }
      - { series: 'gec_backlog_entries{part="anchor"}', values: "900+0x15" }
    alert_rule_test:
      - { alertname: GecBacklog, eval_time: 10m, exp_alerts: [] }
      - alertname: GecBacklog
        eval_time: 13m
        exp_alerts:
          - exp_labels: { severity: warning, part: transparency }
            exp_annotations: { summary: "The component transparency is more than 500 entries behind the log." }

  - name: Only the kernel's own failures count
    interval: 1m
    input_series:
      - { series: 'gec_calls_total{status="OK"}', values: "0+100x30" }
      - { series: 'gec_calls_total{status="PERMISSION_DENIED"}', values: "0+100x30" }
      - { series: 'gec_calls_total{status="UNAVAILABLE"}', values: "0+0x14 0+50x15" }
    alert_rule_test:
      - { alertname: GecCallsFailing, eval_time: 14m, exp_alerts: [] }
      - alertname: GecCallsFailing
        eval_time: 29m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: "More than 5% of calls fail because of an outage or overload. Denials do not count." }

  - name: Collateral is renewed more often than a certificate
    interval: 1m
    input_series:
      - { series: 'gec_expiry_seconds{what="kernel_certificate"}', values: "2592120+0x5" }
      - { series: 'gec_expiry_seconds{what="collateral"}', values: "1728000+0x5" }
    alert_rule_test:
      - { alertname: GecExpiresSoon, eval_time: 1m, exp_alerts: [] }
      - alertname: GecExpiresSoon
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, what: kernel_certificate }
            exp_annotations: { summary: "The kernel_certificate expires soon. Run gec status to see how to renew it." }

  - name: The last three days
    interval: 1m
    input_series:
      - { series: 'gec_expiry_seconds{what="collateral"}', values: "259320+0x5" }
    alert_rule_test:
      - { alertname: GecExpiryImminent, eval_time: 1m, exp_alerts: [] }
      - alertname: GecExpiryImminent
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, what: collateral }
            exp_annotations: { summary: "The collateral expires within three days, or has expired." }

  - name: A kernel without encrypted backups raises no alert
    interval: 1m
    input_series:
      - { series: 'gec_last_backup_seconds{instance="a"}', values: "60+0x1700" }
      - { series: 'gec_last_backup_seconds{instance="b"}', values: "0+0x1700" }
    alert_rule_test:
      - { alertname: GecBackupOld, eval_time: 25h, exp_alerts: [] }
      - alertname: GecBackupOld
        eval_time: 27h
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "The last encrypted backup is more than 26 hours old." }

  - name: Archiving that ends in time raises no alert
    interval: 1m
    input_series:
      - { series: 'gec_archive_pending_entries{instance="a"}', values: "900+0x130" }
      - { series: 'gec_archive_pending_entries{instance="b"}', values: "900+0x30 0+0x99" }
    alert_rule_test:
      - { alertname: GecArchivingStalled, eval_time: 119m, exp_alerts: [] }
      - alertname: GecArchivingStalled
        eval_time: 125m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "Entries were signed for two hours ago, and are not dropped yet. Run gec archive status." }
