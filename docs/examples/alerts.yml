# Alert rules for Prometheus. They expect the nodes to be scraped under the job name "pgchorus".

groups:
  - name: pgchorus
    rules:
      - alert: PgchorusDown
        expr: up{job="pgchorus"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: Start the node, and read its log.
      - alert: PgchorusNoMajority
        expr: pgchorus_in_majority == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach a majority"
          description: Bring back the missing members, or mend the network.
      - alert: PgchorusNotReady
        expr: pgchorus_ready == 0 unless pgchorus_drained == 1 unless pgchorus_witness == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} takes no writes"
          description: Its /ready and its log say why.
      - alert: PgchorusPeerUnreachable
        expr: pgchorus_peer_reachable == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $labels.peer }}"
          description: Run pgchorus check. One more failure may cost the majority.
      - alert: PgchorusLagging
        expr: pgchorus_lag_versions > 1000
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} applies commits late"
          description: Look at the load and the disk of its PostgreSQL.
      - alert: PgchorusFlowControl
        expr: avg_over_time(pgchorus_flow_control[5m]) > 0.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} holds commits back for a slow member"
          description: pgchorus status shows which member lags.
      - alert: PgchorusRepaired
        expr: increase(pgchorus_repairs_total[1h]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} could not apply a commit, and has repaired itself"
          description: Read the report in its state folder, and run pgchorus verify.
      - alert: PgchorusDiskFull
        expr: pgchorus_disk_full == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} waits for room for its log"
          description: Make room under state_dir. Delete nothing in it but old reports.
      - alert: PgchorusDiskFilling
        expr: pgchorus_disk_free_bytes < 1024 ^ 3
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has less than 1 GB left for its log"
          description: Make room under state_dir.
      - alert: PgchorusSlowFlushes
        expr: histogram_quantile(0.99, rate(pgchorus_log_flush_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} flushes its log slowly"
          description: Every commit waits for the flushes of a majority. Look at that disk.
      - alert: PgchorusCertificateExpiring
        expr: pgchorus_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has a certificate that expires within 14 days"
          description: Replace the files. The node reads them again by itself.
