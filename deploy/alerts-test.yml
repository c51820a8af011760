# Each alert is silent before its cause, and fires after. Run `promtool test rules` on this file.
rule_files: [alerts.yml]
evaluation_interval: 5m
tests:
  - interval: 1m
    input_series:
      - series: 'rocksync_peer_last_agreement_timestamp_seconds{database="db",peer="b"}'
        values: 0x120
      - series: 'rocksync_job_paused{database="db"}'
        values: 1x60 0x60
      - series: 'rocksync_job_in_window{database="db"}'
        values: 1x120
    alert_rule_test:
      - {alertname: RocksyncNoAgreement, eval_time: 85m}
      - alertname: RocksyncNoAgreement
        eval_time: 100m
        exp_alerts:
          - exp_labels: {severity: critical, database: db, peer: b}
            exp_annotations:
              summary: "db has not agreed with b for over an hour."
              description: "The replicas may be drifting apart. `rocksync status URL` gives the last error."

  - interval: 1m
    input_series:
      - series: 'rocksync_peer_last_agreement_timestamp_seconds{database="db",peer="b"}'
        values: 60x4400
    alert_rule_test:
      - {alertname: RocksyncNoAgreementForDays, eval_time: 71h}
      - alertname: RocksyncNoAgreementForDays
        eval_time: 73h
        exp_alerts:
          - exp_labels: {severity: critical, database: db, peer: b}
            exp_annotations:
              summary: "db has not agreed with b for three days."
              description: "The windows may be too short. Under last-writer-wins, act before the tombstones expire."

  - interval: 1m
    input_series:
      - series: 'rocksync_job_paused{database="db"}'
        values: 1x1500
    alert_rule_test:
      - {alertname: RocksyncJobPaused, eval_time: 23h}
      - alertname: RocksyncJobPaused
        eval_time: 25h
        exp_alerts:
          - exp_labels: {severity: warning, database: db}
            exp_annotations:
              summary: "The job of db has been paused for a day."
              description: "Resume it with `rocksync job resume URL`."

  - interval: 1m
    input_series:
      - series: 'rocksync_peer_exchanges_total{database="db",peer="b",outcome="refused"}'
        values: 0x10 1x10
    alert_rule_test:
      - {alertname: RocksyncRepairRefused, eval_time: 9m}
      - alertname: RocksyncRepairRefused
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, database: db, peer: b, outcome: refused}
            exp_annotations:
              summary: "A guard stopped a repair between db and b."
              description: "Run `rocksync diff`, and find out which side is right before you lift the guard."

  - interval: 1m
    input_series:
      - series: 'rocksync_peer_unresolved_rows{database="db",peer="b"}'
        values: 0x10 7x40
    alert_rule_test:
      - {alertname: RocksyncRowsUnresolved, eval_time: 35m}
      - alertname: RocksyncRowsUnresolved
        eval_time: 45m
        exp_alerts:
          - exp_labels: {severity: warning, database: db, peer: b}
            exp_annotations:
              summary: "Rows of db still differ from b."
              description: "`rocksync diff` lists them. If the job repairs, its log says why it could not."

  - interval: 1m
    input_series:
      - series: 'rocksync_peer_uncompared_families{database="db",peer="b"}'
        values: 0x10 1x40
    alert_rule_test:
      - {alertname: RocksyncFamilyNotCompared, eval_time: 35m}
      - alertname: RocksyncFamilyNotCompared
        eval_time: 45m
        exp_alerts:
          - exp_labels: {severity: warning, database: db, peer: b}
            exp_annotations:
              summary: "A family of db is not compared with b."
              description: "`rocksync status URL` names it. Serve it on both sides, or name the others with --cf."

  - interval: 1m
    input_series:
      - series: 'rocksync_peer_repaired_rows_total{database="db",peer="b"}'
        values: 0+5x400
    alert_rule_test:
      - {alertname: RocksyncRepairsKeepComing, eval_time: 5h}
      - alertname: RocksyncRepairsKeepComing
        eval_time: 390m
        exp_alerts:
          - exp_labels: {severity: info, database: db, peer: b}
            exp_annotations:
              summary: "Rows between db and b have needed repair for six hours."
              description: "Your replication is losing writes. If it is only behind, set --confirm-after above its delay."

  - interval: 1m
    input_series:
      - series: 'rocksync_degraded{database="db",family="f"}'
        values: 0x10 1x10
    alert_rule_test:
      - {alertname: RocksyncDegraded, eval_time: 14m}
      - alertname: RocksyncDegraded
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, database: db, family: f}
            exp_annotations:
              summary: "The upkeep of f in db is failing."
              description: "Writes go on. `rocksync status` names the cause, and it recovers once that is gone."

  - interval: 1m
    input_series:
      - series: 'rocksync_ready{database="db",family="f"}'
        values: 1x10 0x70
    alert_rule_test:
      - {alertname: RocksyncNotReady, eval_time: 60m}
      - alertname: RocksyncNotReady
        eval_time: 75m
        exp_alerts:
          - exp_labels: {severity: warning, database: db, family: f}
            exp_annotations:
              summary: "f in db has not been ready for an hour."
              description: "A rebuild is slow, or keeps starting over. `rocksync status` says why."

  - interval: 1m
    input_series:
      - series: 'rocksync_lag_writes{database="db"}'
        values: 0+500000x30
    alert_rule_test:
      - {alertname: RocksyncFallingBehind, eval_time: 10m}
      - alertname: RocksyncFallingBehind
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, database: db}
            exp_annotations:
              summary: "The updater of db cannot keep up with the writes."
              description: "Give it CPU, raise its cache, or leave out the busiest family."

  - interval: 1m
    input_series:
      - series: 'rocksync_rows_mended_total{database="db",family="f"}'
        values: 0x10 3x10
    alert_rule_test:
      - {alertname: RocksyncRowsChangedUnseen, eval_time: 9m}
      - alertname: RocksyncRowsChangedUnseen
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: info, database: db, family: f}
            exp_annotations:
              summary: "Rows of f in db changed with no write."
              description: "With a TTL or a compaction filter, scrub more often. Otherwise find what bypasses the hook."

  - interval: 1m
    input_series:
      - series: 'rocksync_server_calls_total{database="db",method="exchange",outcome="busy"}'
        values: 0+1x40
    alert_rule_test:
      - {alertname: RocksyncServerBusy, eval_time: 20m}
      - alertname: RocksyncServerBusy
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, database: db, method: exchange, outcome: busy}
            exp_annotations:
              summary: "The server of db keeps turning callers away as busy."
              description: "Lengthen their intervals, or raise --max-exchanges."

  - interval: 1m
    input_series:
      - series: 'rocksync_server_unauthenticated_total{database="db"}'
        values: 0x20
      - series: 'rocksync_server_tls_failures_total{database="db"}'
        values: 0x10 1x10
    alert_rule_test:
      - {alertname: RocksyncCallersRefused, eval_time: 9m}
      - alertname: RocksyncCallersRefused
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, database: db}
            exp_annotations:
              summary: "The server of db has refused a token, or a TLS handshake has failed."
              description: "A peer has an old credential, or an unknown client is calling. The log gives the cause and the address."

  - interval: 1m
    input_series:
      - series: 'rocksync_certificate_expiry_timestamp_seconds{database="db",role="server"}'
        values: 1210200x20
    alert_rule_test:
      - {alertname: RocksyncCertificateExpiring, eval_time: 9m}
      - alertname: RocksyncCertificateExpiring
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, database: db, role: server}
            exp_annotations:
              summary: "The server certificate of db expires within 14 days."
              description: "Renew it, and send the server SIGHUP."

  - interval: 1m
    input_series:
      - series: 'rocksync_config_reload_failed{database="db"}'
        values: 0x10 1x10
    alert_rule_test:
      - {alertname: RocksyncReloadRefused, eval_time: 9m}
      - alertname: RocksyncReloadRefused
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, database: db}
            exp_annotations:
              summary: "The server of db refused its new settings."
              description: "The old ones stay in force. `rocksync status URL` says why."
