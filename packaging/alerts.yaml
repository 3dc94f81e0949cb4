# Prometheus alert rules for idlewheel. They expect the scrape job to be named idlewheel.
groups:
  - name: idlewheel
    rules:
      - alert: IdlewheelDown
        expr: up{job="idlewheel"} == 0 or idlewheel_loop_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: idlewheel on {{ $labels.instance }} is not running its timers
          description: User traffic is not affected. Start it again before its N4 ring fills, or sessions become unwatched.

      - alert: IdlewheelSessionsUnwatched
        expr: idlewheel_sessions_unwatched{reason!="no-tunnel"} > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} sessions on {{ $labels.instance }} are unwatched: {{ $labels.reason }}"
          description: They will not be reported. "idlewheel status" gives the remedy.

      - alert: IdlewheelN4Lost
        # The ring overflows while idlewheel is away, and increase() does not reach across that gap.
        expr: idlewheel_tap_losses_total > 0 unless idlewheel_tap_losses_total == last_over_time(idlewheel_tap_losses_total[1d] offset 10m)
        labels: {severity: warning}
        annotations:
          summary: The N4 ring on {{ $labels.instance }} overflowed
          description: The sessions concerned stay unwatched until they end. Raise ringSize and restart.

      - alert: IdlewheelNoTraffic
        # It looks back, because the sessions stop being watched once their timers have run out.
        expr: rate(idlewheel_gpdus_total[5m]) == 0 and on (instance) max_over_time(idlewheel_sessions{state="watched"}[1h]) > 100
        labels: {severity: critical}
        annotations:
          summary: idlewheel on {{ $labels.instance }} watches sessions but sees no G-PDU
          description: If UEs do send traffic, it passes the hooks by and busy sessions look idle. Turn dryRun on, and run "idlewheel doctor".

      - alert: IdlewheelTableNearlyFull
        expr: idlewheel_table_used / idlewheel_table_capacity >= 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.table }} table on {{ $labels.instance }} is {{ $value | humanizePercentage }} full
          description: Sessions that find no room are not watched. Raise maxSessions and restart, which keeps every session.

      - alert: IdlewheelTimersLate
        expr: histogram_quantile(0.99, rate(idlewheel_timer_lateness_seconds_bucket[5m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Timers on {{ $labels.instance }} run {{ $value | humanizeDuration }} late
          description: The session loop is behind. Check that it has a core to run on.

      - alert: IdlewheelReportsFailing
        expr: |
          sum by (instance, smf) (rate(idlewheel_reports_total{outcome=~"refused|unanswered"}[15m]))
            / sum by (instance, smf) (rate(idlewheel_reports_total[15m])) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: SMF {{ $labels.smf }} refuses or ignores most reports from {{ $labels.instance }}
          description: Many SMFs do not act on an inactivity report. Set release.core to release through the core itself, and release.report to false.

      - alert: IdlewheelReportsBacklogged
        expr: idlewheel_reports_queued > 1000
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Reports from {{ $labels.instance }} to SMF {{ $labels.smf }} have queued for 15 minutes
          description: Raise reports.rate if the SMF can take more, or find why it is slow.

      - alert: IdlewheelReleasesHeld
        expr: idlewheel_releases_held == 1
        labels: {severity: critical}
        annotations:
          summary: idlewheel on {{ $labels.instance }} has stopped releasing sessions
          description: It suspects a fault, as when many sessions fall silent together. "idlewheel status" says why, and how to go on.

      - alert: IdlewheelReleasesFailing
        expr: |
          sum by (instance) (rate(idlewheel_releases_total{outcome="failed"}[15m]))
            / sum by (instance) (rate(idlewheel_releases_total[15m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the releases from {{ $labels.instance }} fail"
          description: Each session.release-failed event names the step and the reason. "idlewheel doctor" tests the core.

      - alert: IdlewheelReloadFailed
        expr: idlewheel_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: idlewheel on {{ $labels.instance }} refused its new configuration
          description: The old one is in force, and a restart would fail. "idlewheel check" names the fault.

      - alert: IdlewheelNeedsAttention
        expr: idlewheel_notices{level="critical", check!="reload"} > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "idlewheel on {{ $labels.instance }} is losing something or leaving it undone: {{ $labels.check }}"
          description: '"idlewheel status" gives the cause and the remedy.'

      - alert: IdlewheelDiskFull
        expr: idlewheel_disk_full == 1
        labels: {severity: critical}
        annotations:
          summary: The state folder's disk on {{ $labels.instance }} is full
          description: API writes are refused, and slice timers and events wait. Free some space.

      - alert: IdlewheelOutputFailing
        expr: idlewheel_output_failing == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Events from {{ $labels.instance }} do not reach {{ $labels.output }}
          description: They are sent again for as long as the event log retains them.

      - alert: IdlewheelEventsLost
        # A loss may be counted before the first scrape of a new process, which increase() would miss.
        expr: |
          (idlewheel_output_gaps_total > 0 unless idlewheel_output_gaps_total == last_over_time(idlewheel_output_gaps_total[1d] offset 10m))
            or (idlewheel_events_dropped_total > 0 unless idlewheel_events_dropped_total == last_over_time(idlewheel_events_dropped_total[1d] offset 10m))
        labels: {severity: warning}
        annotations:
          summary: A receiver has missed events from {{ $labels.instance }}
          description: It fell behind the log's retention, or the disk was full. It must read the current state from the API.

      - alert: IdlewheelDeregistrationsHeld
        expr: idlewheel_deregistrations_held > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} deregistrations on {{ $labels.instance }} wait until their UEs' sessions are known"
          description: In a fleet, a UPF host is silent or lagging. "idlewheel status" on a coordinator names it.

      - alert: IdlewheelNATSUnreachable
        expr: idlewheel_fleet_connected == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: idlewheel on {{ $labels.instance }} cannot reach NATS
          description: A host goes on reporting idle sessions and catches up later. Slice decisions wait.

      - alert: IdlewheelHostsBehind
        expr: max(idlewheel_fleet_hosts_behind) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} UPF hosts are silent or lagging"
          description: Deregistrations wait for them. Bring them back, or run "idlewheel coordinator retire".

      - alert: IdlewheelPartitionsUnowned
        expr: sum(idlewheel_fleet_partitions_owned) < max(idlewheel_fleet_partitions)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Some of the fleet's partitions have no coordinator
          description: Their UEs' timers and API calls wait. Read the coordinators' logs, and check JetStream's health.
