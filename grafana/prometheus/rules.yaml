# A proxy's series have no partition, so each record has one series for all of a cell's proxies.
groups:
  - name: rimlock-records
    rules:
      - record: partition:rimlock_requests:rate5m
        expr: sum by (cell, role, partition) (rate(rimlock_requests_total[5m]))

      - record: partition:rimlock_keep_alive_share:ratio_rate5m
        expr: >
          sum by (cell, role, partition) (rate(rimlock_requests_total{method="KeepAlive"}[5m]))
          / partition:rimlock_requests:rate5m

      - record: partition:rimlock_request_failures:ratio_rate5m
        expr: >
          sum by (cell, role, partition) (rate(rimlock_request_failures_total[5m]))
          / partition:rimlock_requests:rate5m

      - record: partition:rimlock_lease_extension_seconds:mean5m
        expr: >
          sum by (cell, role, partition) (rate(rimlock_lease_extension_seconds_sum[5m]))
          / sum by (cell, role, partition) (rate(rimlock_lease_extension_seconds_count[5m]))

      - record: instance:rimlock_disk_sync_duration_seconds:p99_5m
        expr: >
          histogram_quantile(0.99,
          sum by (cell, instance, le) (rate(rimlock_disk_sync_duration_seconds_bucket[5m])))

  - name: rimlock-alerts
    rules:
      - alert: RimlockNoMaster
        expr: max by (cell, partition) (rimlock_raft_has_master) == 0
        # By default a session expires 45 s after its lease has run out, so this fires before any does.
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: Partition {{ $labels.partition }} has no master.
          description: Run `rimlock status`, and bring back a majority of its replicas.

      - alert: RimlockMostServersDown
        expr: avg by (cell) (up{role="server", cell!=""}) <= 0.5
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Half or more of the servers cannot be scraped.
          description: Run `rimlock status` to see whether they are down, and restart them.

      - alert: RimlockProcessDown
        expr: min by (cell, role, instance) (up{role=~"server|proxy|gateway", cell!=""}) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The {{ $labels.role }} at {{ $labels.instance }} is down.
          description: Read its log and restart it.

      - alert: RimlockMasterFlapping
        expr: max by (cell, partition) (increase(rimlock_raft_master_changes_total[15m])) > 6
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Partition {{ $labels.partition }} keeps changing its master.
          description: Look at the servers' sync times and CPU, then at the network between them.

      - alert: RimlockReplicaBehind
        expr: max by (cell, partition) (rimlock_raft_replica_lag_entries) > 10000
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: A replica of partition {{ $labels.partition }} is far behind.
          description: Run `rimlock status` to find it, and stop no other server meanwhile.

      - alert: RimlockSlowDisk
        expr: instance:rimlock_disk_sync_duration_seconds:p99_5m > 0.25
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Syncs on {{ $labels.instance }} are slow.
          description: Look for other users of its disk. Slow syncs delay changes and cause elections.

      - alert: RimlockCallsFailing
        expr: partition:rimlock_request_failures:ratio_rate5m > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Over 5% of calls fail.
          description: The Failed calls panel gives the cause by its code.

      - alert: RimlockMassSessionExpiry
        expr: >
          sum by (cell, role, partition) (increase(rimlock_sessions_expired_total[5m]))
          > clamp_min(0.2 * max by (cell, role, partition) (max_over_time(rimlock_sessions[10m])), 10)
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Many sessions have expired, and lost their locks.
          description: Look for a network fault between the clients and the cell.

      # This alert has no `for`, so that it fires before the partition is full, however fast the partition fills.
      - alert: RimlockPartitionNearlyFull
        expr: max by (cell, partition) (rimlock_partition_fill_ratio) >= 0.8
        labels: { severity: warning }
        annotations:
          summary: Partition {{ $labels.partition }} has used 80% of its memory limit.
          description: Delete files, or raise `--max-partition-mib`, before it refuses new data.

      - alert: RimlockPartitionFull
        expr: max by (cell, partition) (rimlock_partition_fill_ratio) >= 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Partition {{ $labels.partition }} is full, and refuses new data.
          description: Delete files, or raise `--max-partition-mib`, before the headroom for new locks is gone too.

      - alert: RimlockOverloaded
        expr: >
          sum by (cell, role, instance) (rate(rimlock_shed_total[2m])) > 0
          or sum by (cell, role, instance) (rate(rimlock_expiry_deferred_seconds_total[2m])) > 0.05
          or histogram_quantile(0.9, sum by (cell, role, instance, le)
          (rate(rimlock_queue_delay_seconds_bucket{rank="renewals"}[2m]))) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The {{ $labels.role }} at {{ $labels.instance }} is short of CPU, and delays or refuses work.
          description: It keeps its sessions. Give it more CPU, or add proxies. The Overload panels show what waits.

      - alert: RimlockLeasesStretched
        expr: >
          max by (cell, partition) (rimlock_lease_seconds{role="server"})
          > 1.5 * min by (cell, partition) (min_over_time((rimlock_lease_seconds{role="server"} > 0)[1d:5m]))
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Partition {{ $labels.partition }} is stretching leases to shed KeepAlives.
          description: Put clients behind proxies. Until then, dead clients keep their locks for longer.

      - alert: RimlockWritersHeldUp
        expr: >
          histogram_quantile(0.9, sum by (cell, partition, le)
          (rate(rimlock_invalidation_wait_seconds_bucket{role="server"}[5m]))) > 2
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Changes in partition {{ $labels.partition }} keep waiting for silent cachers.
          description: Run `rimlock locks` to see which client holds them up.

      - alert: RimlockProxyCutOff
        expr: min by (cell, instance) (rimlock_proxy_has_lease) == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The proxy at {{ $labels.instance }} lacks a lease from some partition.
          description: If every partition has a master, check the proxy's network and certificate.

      - alert: RimlockCertificateExpiring
        expr: min by (cell, role, instance) (rimlock_tls_expiry_timestamp_seconds) - time() < 14 * 86400
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The certificate of the {{ $labels.role }} at {{ $labels.instance }} has under two weeks left.
          description: Replace its tls.crt and tls.key. It needs no restart.

      - alert: RimlockTlsReloadFailed
        expr: max by (cell, role, instance) (rimlock_tls_reload_failed) == 1
        # The files are unusable for a moment whenever they are replaced one by one.
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The {{ $labels.role }} at {{ $labels.instance }} cannot use its TLS files.
          description: Its log names the file. It runs on the old ones, but would not start again.
