# Written by deploy/generate.py from prometheus/alerts.yml.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: gradcode
spec:
  groups:
    - name: gradcode
      rules:
        # Under Kubernetes a pod that is gone is no longer a target, so it has no `up` at all.
        - alert: GradcodeMasterDown
          expr: |
            max by (job) (up{job=~".*gradcode.*"}) == 0
              or (max by (job) (last_over_time(gradcode_finished[6h])) == 0 unless on (job) up)
          for: 5m
          labels: { severity: critical }
          annotations:
            summary: The master cannot be scraped.

        - alert: GradcodeNoProgress
          expr: increase(gradcode_steps_total[15m]) == 0 and gradcode_steps_total offset 15m and gradcode_finished == 0
          for: 5m
          labels: { severity: critical }
          annotations:
            summary: No step for 15 minutes. `gc-master status` says why.

        - alert: GradcodeTooFewWorkers
          expr: gradcode_workers < gradcode_min_workers and gradcode_finished == 0
          for: 5m
          labels: { severity: warning }
          annotations:
            summary: The run is paused, with fewer workers than cluster.min_workers.

        - alert: GradcodeShardMissing
          expr: gradcode_shards_missing > 0 and gradcode_finished == 0
          for: 5m
          labels: { severity: critical }
          annotations:
            summary: A shard has no holder, so the run waits or trains without it. `gc-master status` names it.

        # Rounds without a share count against it too: that is where the worst stragglers end up.
        - alert: GradcodePersistentStraggler
          expr: |
            rate(gradcode_worker_rounds_total{outcome="on_time"}[15m])
              / ignoring (worker, outcome) group_left () (rate(gradcode_rounds_total[15m]) > 0) < 0.1
          for: 20m
          labels: { severity: warning }
          annotations:
            summary: A worker has contributed to under a tenth of the rounds.

        # Both counts are of on-time answers, since it is 1 - p that weighs an upload. 100 rule out chance.
        - alert: GradcodeMiscalibrated
          expr: |
            abs(
              increase(gradcode_worker_rounds_total{outcome="on_time"}[30m])
                / ignoring (outcome) (increase(gradcode_worker_expected_answers_total[30m]) > 100) - 1
            ) > 0.3
          for: 15m
          labels: { severity: warning }
          annotations:
            summary: A worker's predicted p is far from what is observed, so the gradient is biased.

        - alert: GradcodeNonFiniteUploads
          expr: increase(gradcode_worker_failures_total{outcome="non_finite"}[10m]) > 0
          labels: { severity: warning }
          annotations:
            summary: A worker's loss or gradient is not finite.

        - alert: GradcodeUploadsSetAside
          expr: increase(gradcode_worker_failures_total{outcome="set_aside"}[10m]) > 0
          labels: { severity: warning }
          annotations:
            summary: A worker's uploads are far larger than the others' and its own before. Check its hardware.

        - alert: GradcodeRollback
          expr: increase(gradcode_rollbacks_total[30m]) > 0
          labels: { severity: warning }
          annotations:
            summary: The model was lost, and the run went back to a checkpoint.

        - alert: GradcodeStaleCheckpoint
          expr: gradcode_round - gradcode_checkpoint_round > gradcode_checkpoint_interval_rounds and changes(gradcode_checkpoint_round[15m]) == 0
          for: 15m
          labels: { severity: critical }
          annotations:
            summary: A checkpoint is overdue. Check the disk, and the master's log.
