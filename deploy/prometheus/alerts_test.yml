# promtool test rules alerts_test.yml
# Each case has series that must fire, series that must not, and a time before it fires.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="gradcode"}', values: 1x9 0x50 }
      - { series: 'up{job="other"}', values: 0x60 }
      - { series: 'up{job="vanished"}', values: 1x9 stale }
      - { series: 'gradcode_finished{job="vanished"}', values: 0x9 stale }
      - { series: 'gradcode_finished{job="done and deleted"}', values: 0x5 1x3 stale }
      - { series: 'up{job="done and deleted"}', values: 1x9 stale }
    alert_rule_test:
      - { alertname: GradcodeMasterDown, eval_time: 12m, exp_alerts: [] }
      - alertname: GradcodeMasterDown
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: critical, job: gradcode }
            exp_annotations:
              summary: The master cannot be scraped.
          - exp_labels: { severity: critical, job: vanished }
            exp_annotations:
              summary: The master cannot be scraped.

  - interval: 1m
    input_series:
      - { series: 'gradcode_steps_total{job="stuck"}', values: 0+10x10 100x50 }
      - { series: 'gradcode_finished{job="stuck"}', values: 0x60 }
      - { series: 'gradcode_steps_total{job="starting"}', values: _x19 0x40 }
      - { series: 'gradcode_finished{job="starting"}', values: _x19 0x40 }
      - { series: 'gradcode_steps_total{job="done"}', values: 100x60 }
      - { series: 'gradcode_finished{job="done"}', values: 1x60 }
      - { series: 'gradcode_steps_total{job="restarted"}', values: 0+10x20 0+10x40 }
      - { series: 'gradcode_finished{job="restarted"}', values: 0x60 }
    alert_rule_test:
      - { alertname: GradcodeNoProgress, eval_time: 26m, exp_alerts: [] }
      - alertname: GradcodeNoProgress
        eval_time: 32m
        exp_alerts:
          - exp_labels: { severity: critical, job: stuck }
            exp_annotations:
              summary: No step for 15 minutes. `gc-master status` says why.

  - interval: 1m
    input_series:
      - { series: 'gradcode_workers{job="paused"}', values: 2x9 1x50 }
      - { series: 'gradcode_min_workers{job="paused"}', values: 2x60 }
      - { series: 'gradcode_finished{job="paused"}', values: 0x60 }
      - { series: 'gradcode_workers{job="done"}', values: 0x60 }
      - { series: 'gradcode_min_workers{job="done"}', values: 2x60 }
      - { series: 'gradcode_finished{job="done"}', values: 1x60 }
    alert_rule_test:
      - { alertname: GradcodeTooFewWorkers, eval_time: 12m, exp_alerts: [] }
      - alertname: GradcodeTooFewWorkers
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning, job: paused }
            exp_annotations:
              summary: The run is paused, with fewer workers than cluster.min_workers.

  - interval: 1m
    input_series:
      - { series: 'gradcode_rounds_total{job="a"}', values: 0+100x60 }
      - { series: 'gradcode_worker_rounds_total{job="a", worker="slow", outcome="on_time"}', values: 0+5x60 }
      - { series: 'gradcode_worker_rounds_total{job="a", worker="fair", outcome="on_time"}', values: 0+30x60 }
      - { series: 'gradcode_rounds_total{job="paused"}', values: 7x60 }
      - { series: 'gradcode_worker_rounds_total{job="paused", worker="idle", outcome="on_time"}', values: 7x60 }
    alert_rule_test:
      - { alertname: GradcodePersistentStraggler, eval_time: 15m, exp_alerts: [] }
      - alertname: GradcodePersistentStraggler
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, job: a, worker: slow, outcome: on_time }
            exp_annotations:
              summary: A worker has contributed to under a tenth of the rounds.

  - interval: 1m
    input_series:
      - { series: 'gradcode_worker_rounds_total{worker="off", outcome="on_time"}', values: 0+10x60 }
      - { series: 'gradcode_worker_expected_answers_total{worker="off"}', values: 0+20x60 }
      - { series: 'gradcode_worker_rounds_total{worker="right", outcome="on_time"}', values: 0+19x60 }
      - { series: 'gradcode_worker_expected_answers_total{worker="right"}', values: 0+20x60 }
      - { series: 'gradcode_worker_rounds_total{worker="rare", outcome="on_time"}', values: 0+2x60 }
      - { series: 'gradcode_worker_expected_answers_total{worker="rare"}', values: 0+1x60 }
    alert_rule_test:
      - { alertname: GradcodeMiscalibrated, eval_time: 15m, exp_alerts: [] }
      - alertname: GradcodeMiscalibrated
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, worker: "off" }
            exp_annotations:
              summary: A worker's predicted p is far from what is observed, so the gradient is biased.

  - interval: 1m
    input_series:
      - { series: 'gradcode_worker_failures_total{worker="a", outcome="non_finite"}', values: 0x9 1x50 }
      - { series: 'gradcode_worker_failures_total{worker="a", outcome="error"}', values: 0+5x60 }
    alert_rule_test:
      - { alertname: GradcodeNonFiniteUploads, eval_time: 8m, exp_alerts: [] }
      - alertname: GradcodeNonFiniteUploads
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, worker: a, outcome: non_finite }
            exp_annotations:
              summary: A worker's loss or gradient is not finite.

  - interval: 1m
    input_series:
      - { series: 'gradcode_worker_failures_total{worker="a", outcome="set_aside"}', values: 0x9 3x50 }
      - { series: 'gradcode_worker_failures_total{worker="a", outcome="error"}', values: 0+5x60 }
      - { series: 'gradcode_rollbacks_total{job="lost"}', values: 0x9 1x50 }
      - { series: 'gradcode_rollbacks_total{job="sound"}', values: 0x60 }
    alert_rule_test:
      - { alertname: GradcodeUploadsSetAside, eval_time: 8m, exp_alerts: [] }
      - alertname: GradcodeUploadsSetAside
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, worker: a, outcome: set_aside }
            exp_annotations:
              summary: A worker's uploads are far larger than the others' and its own before. Check its hardware.
      - { alertname: GradcodeRollback, eval_time: 8m, exp_alerts: [] }
      - alertname: GradcodeRollback
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, job: lost }
            exp_annotations:
              summary: The model was lost, and the run went back to a checkpoint.

  - interval: 1m
    input_series:
      - { series: 'gradcode_round{job="full"}', values: 0+50x60 }
      - { series: 'gradcode_checkpoint_round{job="full"}', values: 0x60 }
      - { series: 'gradcode_checkpoint_interval_rounds{job="full"}', values: 100x60 }
      - { series: 'gradcode_round{job="busy"}', values: 500+500x60 }
      - { series: 'gradcode_checkpoint_round{job="busy"}', values: 0+500x60 }
      - { series: 'gradcode_checkpoint_interval_rounds{job="busy"}', values: 100x60 }
      - { series: 'gradcode_round{job="paused"}', values: 150x60 }
      - { series: 'gradcode_checkpoint_round{job="paused"}', values: 100x60 }
      - { series: 'gradcode_checkpoint_interval_rounds{job="paused"}', values: 100x60 }
    alert_rule_test:
      - { alertname: GradcodeStaleCheckpoint, eval_time: 15m, exp_alerts: [] }
      - alertname: GradcodeStaleCheckpoint
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: critical, job: full }
            exp_annotations:
              summary: A checkpoint is overdue. Check the disk, and the master's log.

  - interval: 1m
    input_series:
      - { series: 'gradcode_shards_missing{job="lost"}', values: 0x9 1x20 0x30 }
      - { series: 'gradcode_finished{job="lost"}', values: 0x60 }
      - { series: 'gradcode_shards_missing{job="restarted"}', values: 0x14 2x3 0x40 }
      - { series: 'gradcode_finished{job="restarted"}', values: 0x60 }
      - { series: 'gradcode_shards_missing{job="done"}', values: 3x60 }
      - { series: 'gradcode_finished{job="done"}', values: 1x60 }
    alert_rule_test:
      - { alertname: GradcodeShardMissing, eval_time: 13m, exp_alerts: [] }
      - alertname: GradcodeShardMissing
        eval_time: 17m
        exp_alerts:
          - exp_labels: { severity: critical, job: lost }
            exp_annotations:
              summary: A shard has no holder, so the run waits or trains without it. `gc-master status` names it.
      - { alertname: GradcodeShardMissing, eval_time: 35m, exp_alerts: [] }
