# Alerts for soos-gec kernels, which Prometheus must scrape under the job name "gec"; see docs/pilot.md.
groups:
  - name: soos-gec
    rules:
      - alert: GecDown
        expr: up{job="gec"} == 0 or absent(up{job="gec"})
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Prometheus cannot reach the kernel. Read its diagnostic log.

      - alert: GecNotServing
        expr: gec_serving == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The kernel refuses requests, because a component has failed or it waits for its operator. Run gec status.

      - alert: GecComponentUnhealthy
        expr: gec_part_ok{part!="certificates"} == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The component {{ $labels.part }} is degraded or has failed. Run gec status."

      - alert: GecBacklog
        expr: gec_backlog_entries{part=~"transparency|notification"} > 500
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The component {{ $labels.part }} is more than 500 entries behind the log."

      - alert: GecCallsFailing
        expr: >-
          sum without (method, status) (rate(gec_calls_total{status=~"UNAVAILABLE|UNKNOWN|RESOURCE_EXHAUSTED"}[5m]))
          / sum without (method, status) (rate(gec_calls_total[5m])) > 0.05
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: More than 5% of calls fail because of an outage or overload. Denials do not count.

      - alert: GecExpiresSoon
        expr: gec_expiry_seconds{what!="collateral"} - time() < 30 * 86400 or gec_expiry_seconds - time() < 10 * 86400
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.what }} expires soon. Run gec status to see how to renew it."

      - alert: GecExpiryImminent
        expr: gec_expiry_seconds - time() < 3 * 86400
        labels: { severity: critical }
        annotations:
          summary: "The {{ $labels.what }} expires within three days, or has expired."

      # The metric is 0 until the first encrypted backup. GecComponentUnhealthy reports a missing first one.
      - alert: GecBackupOld
        expr: time() - (gec_last_backup_seconds > 0) > 26 * 3600
        labels: { severity: warning }
        annotations:
          summary: The last encrypted backup is more than 26 hours old.

      - alert: GecArchivingStalled
        expr: gec_archive_pending_entries > 0
        for: 2h
        labels: { severity: warning }
        annotations:
          summary: Entries were signed for two hours ago, and are not dropped yet. Run gec archive status.
