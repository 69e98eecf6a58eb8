# Prometheus rules. Add this file under rule_files; docs/how-to/operations.md says what each means.

groups:
  - name: gridflock
    rules:
      # A dead daemon has no series at all, so a comparison alone would never fire.
      - alert: GridflockUnhealthy
        expr: absent(gridflock_state{state="ok"} == 1)
        for: 5m
        annotations:
          summary: No daemon is healthy, or none can be reached.
      - alert: GridflockShortfall
        expr: gridflock_shortfall_kwh > 0
        annotations:
          summary: A car will leave with less than it asked for.
      - alert: GridflockSiteOverLimit
        expr: gridflock_site_headroom_kw < 0
        annotations:
          summary: A site is over its limit.
      - alert: GridflockBacklog
        expr: gridflock_queue_depth{queue="in"} > 10000
        for: 1m
        annotations:
          summary: Messages arrive faster than they are committed.
      - alert: GridflockSolveFailures
        expr: increase(gridflock_solve_failures_total[15m]) > 0
        annotations:
          summary: Plans are falling back.
      - alert: GridflockRejections
        expr: rate(gridflock_rejections_total[15m]) > 0
        annotations:
          summary: A device or a feed sends bad messages.
