# In each test, the alert must be quiet after the first twenty minutes of input, and fire on the rest.
rule_files: [rules.yaml]
evaluation_interval: 30s
group_eval_order: [rimlock-records, rimlock-alerts]

tests:
  - name: one replica without a master is not enough
    interval: 1m
    input_series:
      - series: 'rimlock_raft_has_master{cell="c", role="server", instance="a", partition="0"}'
        values: 0x50
      - series: 'rimlock_raft_has_master{cell="c", role="server", instance="b", partition="0"}'
        values: 1x20 0x30
    alert_rule_test:
      - { alertname: RimlockNoMaster, eval_time: 20m, exp_alerts: [] }
      - alertname: RimlockNoMaster
        eval_time: 22m
        exp_alerts:
          - exp_labels: { cell: c, partition: "0", severity: critical }
            exp_annotations:
              summary: Partition 0 has no master.
              description: Run `rimlock status`, and bring back a majority of its replicas.

  - name: one server of three is not enough
    interval: 1m
    input_series:
      - series: 'up{cell="c", role="server", instance="a"}'
        values: 0x50
      - series: 'up{cell="c", role="server", instance="b"}'
        values: 1x20 0x30
      - series: 'up{cell="c", role="server", instance="c"}'
        values: 1x50
    alert_rule_test:
      - { alertname: RimlockMostServersDown, eval_time: 20m, exp_alerts: [] }
      - alertname: RimlockMostServersDown
        eval_time: 23m
        exp_alerts:
          - exp_labels: { cell: c, severity: critical }
            exp_annotations:
              summary: Half or more of the servers cannot be scraped.
              description: Run `rimlock status` to see whether they are down, and restart them.

  - name: a restart is not enough
    interval: 1m
    input_series:
      - series: 'up{cell="c", role="server", instance="a"}'
        values: 1x17 0x2 1 0x30
    alert_rule_test:
      - { alertname: RimlockProcessDown, eval_time: 20m, exp_alerts: [] }
      - alertname: RimlockProcessDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: { cell: c, role: server, instance: a, severity: warning }
            exp_annotations:
              summary: The server at a is down.
              description: Read its log and restart it.

  - name: one fail-over is not enough
    interval: 1m
    input_series:
      - series: 'rimlock_raft_master_changes_total{cell="c", role="server", instance="a", partition="0"}'
        values: 1x10 2x10 3+1x30
    alert_rule_test:
      - { alertname: RimlockMasterFlapping, eval_time: 20m, exp_alerts: [] }
      - alertname: RimlockMasterFlapping
        eval_time: 40m
        exp_alerts:
          - exp_labels: { cell: c, partition: "0", severity: warning }
            exp_annotations:
              summary: Partition 0 keeps changing its master.
              description: Look at the servers' sync times and CPU, then at the network between them.

  - name: a replica that catches up is not enough
    interval: 1m
    input_series:
      - series: 'rimlock_raft_replica_lag_entries{cell="c", role="server", instance="a", partition="0"}'
        values: 0x15 50000x4 0 50000x30
    alert_rule_test:
      - { alertname: RimlockReplicaBehind, eval_time: 20m, exp_alerts: [] }
      - alertname: RimlockReplicaBehind
        eval_time: 40m
        exp_alerts:
          - exp_labels: { cell: c, partition: "0", severity: warning }
            exp_annotations:
              summary: A replica of partition 0 is far behind.
              description: Run `rimlock status` to find it, and stop no other server meanwhile.

  - name: fast syncs turn slow
    interval: 1m
    input_series:
      - series: 'rimlock_disk_sync_duration_seconds_bucket{cell="c", role="server", instance="a", le="0.01"}'
        values: 0+100x20 2000x30
      - series: 'rimlock_disk_sync_duration_seconds_bucket{cell="c", role="server", instance="a", le="1"}'
        values: 0+100x51
      - series: 'rimlock_disk_sync_duration_seconds_bucket{cell="c", role="server", instance="a", le="+Inf"}'
        values: 0+100x51
    alert_rule_test:
      - { alertname: RimlockSlowDisk, eval_time: 20m, exp_alerts: [] }
      - alertname: RimlockSlowDisk
        eval_time: 40m
        exp_alerts:
          - exp_labels: { cell: c, instance: a, severity: warning }
            exp_annotations:
              summary: Syncs on a are slow.
              description: Look for other users of its disk. Slow syncs delay changes and cause elections.

  - name: 1% of calls is not enough
    interval: 1m
    input_series:
      - series: 'rimlock_requests_total{cell="c", role="server", instance="a", partition="0", method="GetStat"}'
        values: 0+100x50
      - series: 'rimlock_request_failures_total{cell="c", role="server", instance="a", partition="0", code="denied"}'
        values: 0+1x20 40+20x30
    alert_rule_test:
      - { alertname: RimlockCallsFailing, eval_time: 20m, exp_alerts: [] }
      - alertname: RimlockCallsFailing
        eval_time: 40m
        exp_alerts:
          - exp_labels: { cell: c, role: server, partition: "0", severity: warning }
            exp_annotations:
              summary: Over 5% of calls fail.
              description: The Failed calls panel gives the cause by its code.

  - name: steady churn is not enough
    interval: 1m
    input_series:
      - series: 'rimlock_sessions{cell="c", role="server", instance="a", partition="0"}'
        values: 1000x20 500x30
      - series: 'rimlock_sessions_expired_total{cell="c", role="server", instance="a", partition="0"}'
        values: 0+10x20 700x30
    alert_rule_test:
      - { alertname: RimlockMassSessionExpiry, eval_time: 20m, exp_alerts: [] }
      - alertname: RimlockMassSessionExpiry
        eval_time: 23m
        exp_alerts:
          - exp_labels: { cell: c, role: server, partition: "0", severity: critical }
            exp_annotations:
              summary: Many sessions have expired, and lost their locks.
              description: Look for a network fault between the clients and the cell.

  - name: a replica, which grants nothing, is no baseline
    interval: 1m
    input_series:
      - series: 'rimlock_lease_seconds{cell="c", role="server", instance="a", partition="0"}'
        values: 12x20 40x30
      - series: 'rimlock_lease_seconds{cell="c", role="server", instance="b", partition="0"}'
        values: 0x50
    alert_rule_test:
      - { alertname: RimlockLeasesStretched, eval_time: 20m, exp_alerts: [] }
      - alertname: RimlockLeasesStretched
        eval_time: 40m
        exp_alerts:
          - exp_labels: { cell: c, partition: "0", severity: warning }
            exp_annotations:
              summary: Partition 0 is stretching leases to shed KeepAlives.
              description: Put clients behind proxies. Until then, dead clients keep their locks for longer.

  - name: short waits turn long
    interval: 1m
    input_series:
      - series: 'rimlock_invalidation_wait_seconds_bucket{cell="c", role="server", instance="a", partition="0", le="0.01"}'
        values: 0+100x20 2000x30
      - series: 'rimlock_invalidation_wait_seconds_bucket{cell="c", role="server", instance="a", partition="0", le="8"}'
        values: 0+100x51
      - series: 'rimlock_invalidation_wait_seconds_bucket{cell="c", role="server", instance="a", partition="0", le="+Inf"}'
        values: 0+100x51
    alert_rule_test:
      - { alertname: RimlockWritersHeldUp, eval_time: 20m, exp_alerts: [] }
      - alertname: RimlockWritersHeldUp
        eval_time: 40m
        exp_alerts:
          - exp_labels: { cell: c, partition: "0", severity: warning }
            exp_annotations:
              summary: Changes in partition 0 keep waiting for silent cachers.
              description: Run `rimlock locks` to see which client holds them up.

  - name: a burst of refusals is not overload, and steady ones are
    interval: 1m
    input_series:
      - series: 'rimlock_shed_total{cell="c", role="proxy", instance="p", rank="calls"}'
        values: 0 0 500x8 600+100x15
    alert_rule_test:
      - { alertname: RimlockOverloaded, eval_time: 12m, exp_alerts: [] }
      - alertname: RimlockOverloaded
        eval_time: 20m
        exp_alerts:
          - exp_labels: { cell: c, role: proxy, instance: p, severity: warning }
            exp_annotations:
              summary: The proxy at p is short of CPU, and delays or refuses work.
              description: It keeps its sessions. Give it more CPU, or add proxies. The Overload panels show what waits.

  - name: a process that keeps deferring expiry is overloaded
    interval: 1m
    input_series:
      - series: 'rimlock_expiry_deferred_seconds_total{cell="c", role="proxy", instance="p"}'
        values: 0x10 20+20x15
    alert_rule_test:
      - { alertname: RimlockOverloaded, eval_time: 12m, exp_alerts: [] }
      - alertname: RimlockOverloaded
        eval_time: 20m
        exp_alerts:
          - exp_labels: { cell: c, role: proxy, instance: p, severity: warning }
            exp_annotations:
              summary: The proxy at p is short of CPU, and delays or refuses work.
              description: It keeps its sessions. Give it more CPU, or add proxies. The Overload panels show what waits.

  - name: a process whose renewals keep waiting is overloaded
    interval: 1m
    input_series:
      - series: 'rimlock_queue_delay_seconds_bucket{cell="c", role="proxy", instance="p", rank="renewals", le="0.1"}'
        values: 0+100x10 1000x15
      - series: 'rimlock_queue_delay_seconds_bucket{cell="c", role="proxy", instance="p", rank="renewals", le="0.25"}'
        values: 0+100x26
      - series: 'rimlock_queue_delay_seconds_bucket{cell="c", role="proxy", instance="p", rank="renewals", le="+Inf"}'
        values: 0+100x26
    alert_rule_test:
      - { alertname: RimlockOverloaded, eval_time: 12m, exp_alerts: [] }
      - alertname: RimlockOverloaded
        eval_time: 20m
        exp_alerts:
          - exp_labels: { cell: c, role: proxy, instance: p, severity: warning }
            exp_annotations:
              summary: The proxy at p is short of CPU, and delays or refuses work.
              description: It keeps its sessions. Give it more CPU, or add proxies. The Overload panels show what waits.

  - name: a fail-over is not enough
    interval: 1m
    input_series:
      - series: 'rimlock_proxy_has_lease{cell="c", role="proxy", instance="p", partition="0"}'
        values: 1x19 0 1 0x30
    alert_rule_test:
      - { alertname: RimlockProxyCutOff, eval_time: 20m, exp_alerts: [] }
      - alertname: RimlockProxyCutOff
        eval_time: 30m
        exp_alerts:
          - exp_labels: { cell: c, instance: p, severity: warning }
            exp_annotations:
              summary: The proxy at p lacks a lease from some partition.
              description: If every partition has a master, check the proxy's network and certificate.

  - name: a certificate is reported from two weeks before it expires until it is replaced
    interval: 1m
    input_series:
      # The first certificate expires 14 days and 20 minutes after the start, and its replacement after a year.
      - series: 'rimlock_tls_expiry_timestamp_seconds{cell="c", role="server", instance="a"}'
        values: 1210800x40 31536000x10
      - series: 'rimlock_tls_expiry_timestamp_seconds{cell="c", role="proxy", instance="p"}'
        values: 31536000x50
    alert_rule_test:
      - { alertname: RimlockCertificateExpiring, eval_time: 19m, exp_alerts: [] }
      - alertname: RimlockCertificateExpiring
        eval_time: 35m
        exp_alerts:
          - exp_labels: { cell: c, role: server, instance: a, severity: warning }
            exp_annotations:
              summary: The certificate of the server at a has under two weeks left.
              description: Replace its tls.crt and tls.key. It needs no restart.
      - { alertname: RimlockCertificateExpiring, eval_time: 45m, exp_alerts: [] }

  - name: files that are half replaced for a moment are not enough
    interval: 1m
    input_series:
      - series: 'rimlock_tls_reload_failed{cell="c", role="gateway", instance="g"}'
        values: 0x9 1 0x9 1x20
    alert_rule_test:
      - { alertname: RimlockTlsReloadFailed, eval_time: 10m, exp_alerts: [] }
      - alertname: RimlockTlsReloadFailed
        eval_time: 30m
        exp_alerts:
          - exp_labels: { cell: c, role: gateway, instance: g, severity: warning }
            exp_annotations:
              summary: The gateway at g cannot use its TLS files.
              description: Its log names the file. It runs on the old ones, but would not start again.

  - name: the warning comes before the partition is full
    interval: 1m
    input_series:
      - series: 'rimlock_partition_fill_ratio{cell="c", role="server", instance="a", partition="0"}'
        values: 0.79x20 0.8x4 1.01x10
      - series: 'rimlock_partition_fill_ratio{cell="c", role="server", instance="b", partition="0"}'
        values: 0x50
    alert_rule_test:
      - { alertname: RimlockPartitionNearlyFull, eval_time: 20m, exp_alerts: [] }
      - alertname: RimlockPartitionNearlyFull
        eval_time: 21m
        exp_alerts:
          - exp_labels: { cell: c, partition: "0", severity: warning }
            exp_annotations:
              summary: Partition 0 has used 80% of its memory limit.
              description: Delete files, or raise `--max-partition-mib`, before it refuses new data.
      - { alertname: RimlockPartitionFull, eval_time: 25m, exp_alerts: [] }
      - alertname: RimlockPartitionFull
        eval_time: 30m
        exp_alerts:
          - exp_labels: { cell: c, partition: "0", severity: critical }
            exp_annotations:
              summary: Partition 0 is full, and refuses new data.
              description: Delete files, or raise `--max-partition-mib`, before the headroom for new locks is gone too.

  - name: the KeepAlive share and the mean extension
    interval: 1m
    input_series:
      - series: 'rimlock_requests_total{cell="c", role="server", instance="a", partition="0", method="KeepAlive"}'
        values: 0+180x10
      - series: 'rimlock_requests_total{cell="c", role="server", instance="a", partition="0", method="GetStat"}'
        values: 0+60x10
      - series: 'rimlock_lease_extension_seconds_sum{cell="c", role="server", instance="a", partition="0"}'
        values: 0+720x10
      - series: 'rimlock_lease_extension_seconds_count{cell="c", role="server", instance="a", partition="0"}'
        values: 0+60x10
    promql_expr_test:
      - expr: partition:rimlock_keep_alive_share:ratio_rate5m
        eval_time: 10m
        exp_samples:
          - labels: 'partition:rimlock_keep_alive_share:ratio_rate5m{cell="c", role="server", partition="0"}'
            value: 0.75
      - expr: partition:rimlock_lease_extension_seconds:mean5m
        eval_time: 10m
        exp_samples:
          - labels: 'partition:rimlock_lease_extension_seconds:mean5m{cell="c", role="server", partition="0"}'
            value: 12
