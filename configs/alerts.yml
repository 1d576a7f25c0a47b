# Prometheus alert rules for pith. List this file under `rule_files`, and scrape each router's
# `[metrics] listen` in a job called "pith". docs/monitoring.md describes the metrics.

groups:
  - name: pith
    rules:
      # The control plane serves the metrics, so a scrape fails while it is away.
      - alert: PithControlPlaneDown
        expr: up{job="pith"} == 0 or pith_controlplane_up == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} hears no joins, and its entries will expire."

      - alert: PithDataPlaneDown
        expr: pith_dataplane_up == 0
        for: 10s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} forwards nothing. Run pith doctor there."

      - alert: PithPlaneRestarting
        expr: resets(pith_controlplane_sent_total[15m]) > 2 or increase(pith_controlplane_dataplane_sessions_total[15m]) > 5
        labels: { severity: warning }
        annotations:
          summary: "A plane of {{ $labels.instance }} keeps restarting. Its log says why."

      - alert: PithInterfaceDown
        expr: pith_interface_up == 0 or pith_dataplane_port_open == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.interface }} of {{ $labels.instance }} carries no multicast. Run pith doctor there."

      - alert: PithOverloaded
        expr: rate(pith_dataplane_drops_total{reason=~"rx_ring_full|rx_no_frame|tx_ring_full|hand_off_full|no_free_frame|control_ring_full"}[2m]) > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.interface }} of {{ $labels.instance }} loses packets as {{ $labels.reason }}. See pith top."

      - alert: PithKernelDrops
        expr: rate(pith_socket_rx_dropped_total[2m]) + rate(pith_socket_rx_ring_full_total[2m]) + rate(pith_socket_tx_invalid_descs_total[2m]) > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The kernel drops frames on queue {{ $labels.queue }} of {{ $labels.interface }} of {{ $labels.instance }}."

      - alert: PithWorkerNearlyFull
        expr: rate(pith_worker_busy_seconds_total[5m]) > 0.8
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The worker on CPU {{ $labels.cpu }} of {{ $labels.instance }} has little time to spare."

      # Such drops as no_entry and no_outputs only mean that nobody has joined, so they are left out.
      - alert: PithTrafficUndeliverable
        expr: rate(pith_dataplane_drops_total{reason=~"ttl_expired|too_big|frame_too_long|no_core|not_core|unknown_next_hop|port_down"}[5m]) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.interface }} of {{ $labels.instance }} drops traffic as {{ $labels.reason }}. pith top names the group, and pith explain the remedy."

      - alert: PithCacheFull
        expr: pith_controlplane_cache_entries_without_room > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value }} entries of {{ $labels.instance }} have no room. Raise max_groups."

      - alert: PithLimitReached
        expr: increase(pith_controlplane_igmp_group_limit_total[5m]) + increase(pith_controlplane_igmp_source_limit_total[5m]) + increase(pith_controlplane_cbt_too_many_trees_total[5m]) > 0 or increase(pith_controlplane_pim_too_many_states_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refuses joins at a limit. Its log names the interface."

      - alert: PithJoinsUnanswered
        expr: increase(pith_controlplane_cbt_join_timed_out_total[5m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Joins of {{ $labels.instance }} get no answer. pith show groups lists them as joining."

      - alert: PithNeighborFailed
        expr: increase(pith_controlplane_bfd_failures_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "BFD has found a neighbour of {{ $labels.instance }} dead."
