# Run with: promtool test rules packaging/alerts.test.yaml
rule_files: [alerts.yaml]
tests:
  - name: a healthy host with a loss long ago gives no alert
    interval: 1m
    input_series:
      - {series: 'up{job="idlewheel", instance="a"}', values: 1x90}
      - {series: 'idlewheel_gpdus_total{instance="a"}', values: 0+500x90}
      - {series: 'idlewheel_sessions{instance="a", state="watched"}', values: 900x90}
      - {series: 'idlewheel_sessions_unwatched{instance="a", reason="no-tunnel"}', values: 4x90}
      - {series: 'idlewheel_tap_losses_total{instance="a"}', values: 7x30 stale _x20 7x39}
      - {series: 'idlewheel_table_used{instance="a", table="sessions"}', values: 790x90}
      - {series: 'idlewheel_table_capacity{instance="a", table="sessions"}', values: 1000x90}
      - {series: 'idlewheel_notices{instance="a", check="config", level="warning"}', values: 1x90}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS[70m])', eval_time: 90m, exp_samples: []}

  - name: traffic stops, which is told before a timer of 10 minutes runs out, and after it
    interval: 1m
    input_series:
      - {series: 'idlewheel_gpdus_total{instance="a"}', values: 0+500x10 5000x40}
      - {series: 'idlewheel_sessions{instance="a", state="watched"}', values: 900x19 0x30}
    promql_expr_test:
      - &firing {expr: 'count by (alertname) (ALERTS{alertstate="firing"})', eval_time: 17m, exp_samples: [{labels: '{alertname="IdlewheelNoTraffic"}', value: 1}]}
      - {<<: *firing, eval_time: 45m}

  - name: the ring overflows during a long absence, and again after a reboot
    interval: 1m
    input_series:
      - {series: 'idlewheel_tap_losses_total{instance="a"}', values: 0x5 stale _x120 90x30 stale _x5 3x20}
    promql_expr_test:
      - &lost {<<: *firing, eval_time: 130m, exp_samples: [{labels: '{alertname="IdlewheelN4Lost"}', value: 1}]}
      - {<<: *firing, eval_time: 150m, exp_samples: []}
      - {<<: *lost, eval_time: 166m}

  - name: a loss of events is counted before a new process is first scraped
    interval: 1m
    input_series:
      - {series: 'idlewheel_events_dropped_total{instance="a"}', values: 0x5 stale _x20 200x10}
      - {series: 'idlewheel_output_gaps_total{instance="a", output="json"}', values: _x27 1x10}
    promql_expr_test:
      - {<<: *firing, eval_time: 30m, exp_samples: [{labels: '{alertname="IdlewheelEventsLost"}', value: 2}]}

  - name: each lasting fault fires its alert
    interval: 1m
    input_series:
      - {series: 'idlewheel_loop_up{instance="a"}', values: 0x40}
      - {series: 'idlewheel_sessions_unwatched{instance="a", reason="xdp"}', values: 5x40}
      - {series: 'idlewheel_table_used{instance="a", table="sessions"}', values: 800x40}
      - {series: 'idlewheel_table_capacity{instance="a", table="sessions"}', values: 1000x40}
      - {series: 'idlewheel_timer_lateness_seconds_bucket{instance="a", le="0.1"}', values: 0+1x40}
      - {series: 'idlewheel_timer_lateness_seconds_bucket{instance="a", le="1"}', values: 0+10x40}
      - {series: 'idlewheel_timer_lateness_seconds_bucket{instance="a", le="+Inf"}', values: 0+10x40}
      - {series: 'idlewheel_reports_total{instance="a", smf="s", outcome="refused"}', values: 0+9x40}
      - {series: 'idlewheel_reports_total{instance="a", smf="s", outcome="accepted"}', values: 0+1x40}
      - {series: 'idlewheel_reports_queued{instance="a", smf="s"}', values: 2000x40}
      - {series: 'idlewheel_releases_held{instance="a"}', values: 1x40}
      - {series: 'idlewheel_releases_total{instance="a", outcome="failed"}', values: 0+2x40}
      - {series: 'idlewheel_releases_total{instance="a", outcome="completed"}', values: 0+8x40}
      - {series: 'idlewheel_reload_failed{instance="a"}', values: 1x40}
      - {series: 'idlewheel_notices{instance="a", check="tables", level="critical"}', values: 1x40}
      - {series: 'idlewheel_disk_full{instance="a"}', values: 1x40}
      - {series: 'idlewheel_output_failing{instance="a", output="json"}', values: 1x40}
      - {series: 'idlewheel_deregistrations_held{instance="c"}', values: 3x40}
      - {series: 'idlewheel_fleet_connected{instance="a"}', values: 0x40}
      - {series: 'idlewheel_fleet_hosts_behind{instance="c"}', values: 1x40}
      - {series: 'idlewheel_fleet_partitions{instance="c"}', values: 16x40}
      - {series: 'idlewheel_fleet_partitions_owned{instance="c"}', values: 8x40}
    promql_expr_test:
      - <<: *firing
        eval_time: 40m
        exp_samples:
          - {labels: '{alertname="IdlewheelDown"}', value: 1}
          - {labels: '{alertname="IdlewheelSessionsUnwatched"}', value: 1}
          - {labels: '{alertname="IdlewheelTableNearlyFull"}', value: 1}
          - {labels: '{alertname="IdlewheelTimersLate"}', value: 1}
          - {labels: '{alertname="IdlewheelReportsFailing"}', value: 1}
          - {labels: '{alertname="IdlewheelReportsBacklogged"}', value: 1}
          - {labels: '{alertname="IdlewheelReleasesHeld"}', value: 1}
          - {labels: '{alertname="IdlewheelReleasesFailing"}', value: 1}
          - {labels: '{alertname="IdlewheelReloadFailed"}', value: 1}
          - {labels: '{alertname="IdlewheelNeedsAttention"}', value: 1}
          - {labels: '{alertname="IdlewheelDiskFull"}', value: 1}
          - {labels: '{alertname="IdlewheelOutputFailing"}', value: 1}
          - {labels: '{alertname="IdlewheelDeregistrationsHeld"}', value: 1}
          - {labels: '{alertname="IdlewheelNATSUnreachable"}', value: 1}
          - {labels: '{alertname="IdlewheelHostsBehind"}', value: 1}
          - {labels: '{alertname="IdlewheelPartitionsUnowned"}', value: 1}

  - name: a backlog that has just begun gives no alert
    interval: 1m
    input_series:
      - {series: 'idlewheel_reports_queued{instance="a", smf="s"}', values: _x20 5000x5}
    promql_expr_test:
      - {<<: *firing, eval_time: 24m, exp_samples: []}
