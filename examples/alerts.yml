# Prometheus alert rules. They expect the scrape job to be named supercharger.
groups:
  - name: supercharger
    rules:
      - alert: SuperchargerControllerDown
        expr: up{job="supercharger"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. Without a controller no failover happens."
      - alert: SuperchargerNoPrimary
        expr: max by (job) (supercharger_primary) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Only standbys are running, and none takes over."
      - alert: SuperchargerOwnLinkLost
        expr: supercharger_own_link_lost == 1
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "Nothing reaches {{ $labels.instance }}. Check its link to the switch."
      - alert: SuperchargerSwitchDisconnected
        expr: supercharger_switch_connected == 0 and on(instance) supercharger_primary == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "No P4Runtime connection to {{ $labels.switch }}, so it cannot be told of a failure."
      - alert: SuperchargerRpkiDown
        expr: supercharger_rpki_up == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} gets no RPKI data. Once they expire, invalid routes are accepted."
      - alert: SuperchargerSessionDown
        expr: supercharger_session_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "BGP with {{ $labels.neighbour }} is down."
      - alert: SuperchargerBfdDown
        expr: supercharger_bfd_up == 0 and supercharger_session_up == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.neighbour }} has BGP but no BFD, so its failure would be noticed late."
      - alert: SuperchargerFlapping
        expr: increase(supercharger_failures_total[30m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.neighbour }} keeps failing."
      - alert: SuperchargerEchoesNotArmed
        expr: supercharger_echo_armed == 0 and supercharger_echo_stopped == 0 and supercharger_session_up == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The switch cannot fail over from {{ $labels.neighbour }} by itself. `show peers` says why."
      - alert: SuperchargerEchoesStopped
        expr: supercharger_echo_stopped == 1 and supercharger_session_up == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.neighbour }} speaks BGP, and has stopped returning echoes."
      - alert: SuperchargerProtectionLow
        expr: supercharger_protected_prefixes / supercharger_prefixes < 0.9
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Only {{ $value | humanizePercentage }} of the prefixes of {{ $labels.router }} are protected."
      - alert: SuperchargerVirtualNextHopsExhausted
        expr: supercharger_virtual_next_hops_free == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.router }} has no virtual next hop left for a new backup group."
      - alert: SuperchargerTableNearlyFull
        expr: supercharger_table_entries / supercharger_table_size > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.table }} on {{ $labels.switch }} is {{ $value | humanizePercentage }} full."
      - alert: SuperchargerWritesRefused
        expr: increase(supercharger_refused_writes_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.switch }} refuses writes. The log has its reasons."
      - alert: SuperchargerSlowFailover
        expr: >-
          increase(supercharger_failover_seconds_count[15m])
          > ignoring(le) increase(supercharger_failover_seconds_bucket{le="0.05"}[15m])
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.switch }} took over 50 ms to confirm a failover."
      - alert: SuperchargerTaggedPacketsDropped
        expr: rate(supercharger_dropped_packets_total{reason=~"unknown_.*|foreign_tag"}[5m]) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.switch }} drops tagged packets as {{ $labels.reason }}."
      - alert: SuperchargerRerouting
        expr: supercharger_reroutes > 0
        labels: {severity: info}
        annotations:
          summary: "Swift steers traffic round {{ $value }} AS links."
      - alert: SuperchargerMissesHigh
        expr: supercharger_cache_miss_ratio > 0.2
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the bytes of {{ $labels.router }} miss its cache."
      - alert: SuperchargerFlowsStopped
        expr: rate(supercharger_collector_input_total{kind="flows"}[15m]) == 0
        labels: {severity: warning}
        annotations:
          summary: "Flow exports no longer reach {{ $labels.instance }}, so the cache goes stale."
      - alert: SuperchargerRecordingStopped
        expr: supercharger_recording_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot record BGP. The log says why."
