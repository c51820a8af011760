# Alert rules for Prometheus. The times suit a job with the default interval of a minute.
groups:
  - name: rocksync
    rules:
      - alert: RocksyncNoAgreement
        expr: >-
          time() - rocksync_peer_last_agreement_timestamp_seconds > 3600
          unless on (job, instance, database) rocksync_job_paused == 1
          unless on (job, instance, database) rocksync_job_in_window == 0
        for: 30m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.database }} has not agreed with {{ $labels.peer }} for over an hour."
          description: "The replicas may be drifting apart. `rocksync status URL` gives the last error."

      - alert: RocksyncNoAgreementForDays
        expr: >-
          time() - rocksync_peer_last_agreement_timestamp_seconds > 3 * 86400
          and rocksync_peer_last_agreement_timestamp_seconds > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.database }} has not agreed with {{ $labels.peer }} for three days."
          description: "The windows may be too short. Under last-writer-wins, act before the tombstones expire."

      - alert: RocksyncJobPaused
        expr: rocksync_job_paused == 1
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: "The job of {{ $labels.database }} has been paused for a day."
          description: "Resume it with `rocksync job resume URL`."

      - alert: RocksyncRepairRefused
        expr: increase(rocksync_peer_exchanges_total{outcome="refused"}[30m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "A guard stopped a repair between {{ $labels.database }} and {{ $labels.peer }}."
          description: "Run `rocksync diff`, and find out which side is right before you lift the guard."

      - alert: RocksyncRowsUnresolved
        expr: rocksync_peer_unresolved_rows > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Rows of {{ $labels.database }} still differ from {{ $labels.peer }}."
          description: "`rocksync diff` lists them. If the job repairs, its log says why it could not."

      - alert: RocksyncFamilyNotCompared
        expr: rocksync_peer_uncompared_families > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "A family of {{ $labels.database }} is not compared with {{ $labels.peer }}."
          description: "`rocksync status URL` names it. Serve it on both sides, or name the others with --cf."

      - alert: RocksyncRepairsKeepComing
        expr: increase(rocksync_peer_repaired_rows_total[30m]) > 0
        for: 6h
        labels: {severity: info}
        annotations:
          summary: "Rows between {{ $labels.database }} and {{ $labels.peer }} have needed repair for six hours."
          description: "Your replication is losing writes. If it is only behind, set --confirm-after above its delay."

      - alert: RocksyncDegraded
        expr: rocksync_degraded == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The upkeep of {{ $labels.family }} in {{ $labels.database }} is failing."
          description: "Writes go on. `rocksync status` names the cause, and it recovers once that is gone."

      - alert: RocksyncNotReady
        expr: rocksync_ready == 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.family }} in {{ $labels.database }} has not been ready for an hour."
          description: "A rebuild is slow, or keeps starting over. `rocksync status` says why."

      - alert: RocksyncFallingBehind
        expr: min_over_time(rocksync_lag_writes[5m]) > 1e6 and delta(rocksync_lag_writes[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The updater of {{ $labels.database }} cannot keep up with the writes."
          description: "Give it CPU, raise its cache, or leave out the busiest family."

      - alert: RocksyncRowsChangedUnseen
        expr: increase(rocksync_rows_mended_total[1h]) > 0
        labels: {severity: info}
        annotations:
          summary: "Rows of {{ $labels.family }} in {{ $labels.database }} changed with no write."
          description: "With a TTL or a compaction filter, scrub more often. Otherwise find what bypasses the hook."

      - alert: RocksyncServerBusy
        expr: increase(rocksync_server_calls_total{outcome="busy"}[15m]) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The server of {{ $labels.database }} keeps turning callers away as busy."
          description: "Lengthen their intervals, or raise --max-exchanges."

      - alert: RocksyncCallersRefused
        expr: increase(rocksync_server_unauthenticated_total[15m]) + increase(rocksync_server_tls_failures_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The server of {{ $labels.database }} has refused a token, or a TLS handshake has failed."
          description: "A peer has an old credential, or an unknown client is calling. The log gives the cause and the address."

      - alert: RocksyncCertificateExpiring
        expr: rocksync_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.role }} certificate of {{ $labels.database }} expires within 14 days."
          description: "Renew it, and send the server SIGHUP."

      - alert: RocksyncReloadRefused
        expr: rocksync_config_reload_failed == 1
        labels: {severity: warning}
        annotations:
          summary: "The server of {{ $labels.database }} refused its new settings."
          description: "The old ones stay in force. `rocksync status URL` says why."
