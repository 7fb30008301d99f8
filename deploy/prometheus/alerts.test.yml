# Each alert is silent until it is due, and then fires for the first target and for no other.
rule_files:
  - alerts.yml
evaluation_interval: 1m

tests:
  - name: SelftuneDown
    interval: 1m
    input_series:
      - {series: 'up{job="selftune",instance="a"}', values: 0x60}
      - {series: 'up{job="selftune",instance="b"}', values: 1x60}
      - {series: 'up{job="node",instance="c"}', values: 0x60}
    alert_rule_test:
      - {alertname: SelftuneDown, eval_time: 0m}
      - alertname: SelftuneDown
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, job: selftune, instance: a}
            exp_annotations: {summary: "a does not answer; its actuators may be keeping their last commands."}

  - name: SelftuneBrokerUnreachable
    interval: 1m
    input_series:
      - {series: 'selftune_mqtt_connected{job="selftune",instance="a"}', values: 0x60}
      - {series: 'selftune_mqtt_connected{job="selftune",instance="b"}', values: 1x60}
    alert_rule_test:
      - {alertname: SelftuneBrokerUnreachable, eval_time: 0m}
      - alertname: SelftuneBrokerUnreachable
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, job: selftune, instance: a}
            exp_annotations: {summary: "a cannot reach the broker, so it sends no commands."}

  - name: SelftuneSubscriptionRefused
    interval: 1m
    input_series:
      - {series: 'selftune_mqtt_refused_subscriptions{job="selftune",instance="a"}', values: 1x60}
      - {series: 'selftune_mqtt_refused_subscriptions{job="selftune",instance="b"}', values: 0x60}
    alert_rule_test:
      - {alertname: SelftuneSubscriptionRefused, eval_time: 0m}
      - alertname: SelftuneSubscriptionRefused
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning, job: selftune, instance: a}
            exp_annotations: {summary: "The broker refuses topics to a; check its access list."}

  - name: SelftuneOverloaded
    interval: 1m
    input_series:
      - {series: 'selftune_messages_dropped_total{job="selftune",instance="a"}', values: 0+9x60}
      - {series: 'selftune_messages_dropped_total{job="selftune",instance="b"}', values: 500x60}
      - {series: 'selftune_overloaded{job="selftune",instance="b"}', values: 0x60}
      - {series: 'selftune_overloaded{job="selftune",instance="c"}', values: 0 1x60}
    alert_rule_test:
      - {alertname: SelftuneOverloaded, eval_time: 0m}
      - alertname: SelftuneOverloaded
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning, job: selftune, instance: a}
            exp_annotations: {summary: "a gets more samples than it can handle."}
          - exp_labels: {severity: warning, job: selftune, instance: c}
            exp_annotations: {summary: "c gets more samples than it can handle."}

  - name: SelftuneSlow
    interval: 1m
    input_series:
      - {series: 'selftune_sample_latency_seconds_bucket{job="selftune",instance="a",le="0.1"}', values: 0+950x60}
      - {series: 'selftune_sample_latency_seconds_bucket{job="selftune",instance="a",le="0.25"}', values: 0+1000x60}
      - {series: 'selftune_sample_latency_seconds_bucket{job="selftune",instance="a",le="+Inf"}', values: 0+1000x60}
      - {series: 'selftune_sample_latency_seconds_bucket{job="selftune",instance="b",le="0.1"}', values: 0+995x60}
      - {series: 'selftune_sample_latency_seconds_bucket{job="selftune",instance="b",le="0.25"}', values: 0+1000x60}
      - {series: 'selftune_sample_latency_seconds_bucket{job="selftune",instance="b",le="+Inf"}', values: 0+1000x60}
    alert_rule_test:
      - {alertname: SelftuneSlow, eval_time: 10m}
      - alertname: SelftuneSlow
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: selftune, instance: a}
            exp_annotations: {summary: "a takes over 100 ms to answer one sample in a hundred."}

  - name: SelftuneCheckpointFailing
    interval: 1m
    input_series:
      - {series: 'selftune_checkpoint_failing{job="selftune",instance="a",loop="oven"}', values: 1x60}
      - {series: 'selftune_checkpoint_failing{job="selftune",instance="b",loop="oven"}', values: 0x60}
    alert_rule_test:
      - {alertname: SelftuneCheckpointFailing, eval_time: 4m}
      - alertname: SelftuneCheckpointFailing
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, job: selftune, instance: a}
            exp_annotations: {summary: "a cannot write checkpoints; a restart would lose what it has learned since."}

  - name: SelftuneMissedTicks
    interval: 1m
    input_series:
      - {series: 'selftune_missed_ticks_total{job="selftune",instance="a",loop="oven"}', values: 0+1x60}
      - {series: 'selftune_missed_ticks_total{job="selftune",instance="b",loop="oven"}', values: 0 7x60}
    alert_rule_test:
      - {alertname: SelftuneMissedTicks, eval_time: 10m}
      - alertname: SelftuneMissedTicks
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: selftune, instance: a}
            exp_annotations: {summary: "a keeps missing sample times."}

  - name: SelftuneLoopFault
    interval: 1m
    input_series:
      - {series: 'selftune_faulted{job="selftune",instance="a",loop="oven"}', values: 0 1x60}
      - {series: 'selftune_faulted{job="selftune",instance="a",loop="calm"}', values: 0x60}
    alert_rule_test:
      - {alertname: SelftuneLoopFault, eval_time: 0m}
      - alertname: SelftuneLoopFault
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, job: selftune, instance: a, loop: oven}
            exp_annotations: {summary: "oven has failed; set its mode again to restart it."}

  - name: SelftuneLoopTripped
    interval: 1m
    input_series:
      - {series: 'selftune_tripped{job="selftune",instance="a",loop="oven"}', values: 0 1x60}
      - {series: 'selftune_tripped{job="selftune",instance="a",loop="calm"}', values: 0x60}
    alert_rule_test:
      - {alertname: SelftuneLoopTripped, eval_time: 0m}
      - alertname: SelftuneLoopTripped
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, job: selftune, instance: a, loop: oven}
            exp_annotations: {summary: "oven has passed a trip limit."}

  - name: SelftuneSensorLost
    interval: 1m
    input_series:
      - {series: 'selftune_sensor_lost{job="selftune",instance="a",loop="oven"}', values: 1x60}
      - {series: 'selftune_sensor_lost{job="selftune",instance="a",loop="calm"}', values: 1 0x60}
    alert_rule_test:
      - {alertname: SelftuneSensorLost, eval_time: 0m}
      - alertname: SelftuneSensorLost
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, job: selftune, instance: a, loop: oven}
            exp_annotations: {summary: "oven has lost a sensor."}

  - name: SelftuneBadReadings
    interval: 1m
    input_series:
      - {series: 'selftune_bad_readings_total{job="selftune",instance="a",loop="oven",cause="bad_payload"}', values: 0+8x60}
      - {series: 'selftune_bad_readings_total{job="selftune",instance="a",loop="oven",cause="out_of_range"}', values: 0+8x60}
      - {series: 'selftune_bad_readings_total{job="selftune",instance="a",loop="oven",cause="duplicate"}', values: 0x60}
      - {series: 'selftune_samples_total{job="selftune",instance="a",loop="oven"}', values: 0+100x60}
      - {series: 'selftune_bad_readings_total{job="selftune",instance="a",loop="calm",cause="bad_payload"}', values: 0+5x60}
      - {series: 'selftune_bad_readings_total{job="selftune",instance="a",loop="calm",cause="out_of_range"}', values: 0x60}
      - {series: 'selftune_bad_readings_total{job="selftune",instance="a",loop="calm",cause="duplicate"}', values: 0+90x60}
      - {series: 'selftune_samples_total{job="selftune",instance="a",loop="calm"}', values: 0+100x60}
    alert_rule_test:
      - {alertname: SelftuneBadReadings, eval_time: 15m}
      - alertname: SelftuneBadReadings
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: selftune, instance: a, loop: oven}
            exp_annotations: {summary: "oven gets more than one bad reading for every ten samples."}

  - name: SelftuneLoopInFallback
    interval: 1m
    input_series:
      - {series: 'selftune_phase{job="selftune",instance="a",loop="oven",phase="fallback"}', values: 1x60}
      - {series: 'selftune_phase{job="selftune",instance="a",loop="calm",phase="fallback"}', values: 1x5 stale}
    alert_rule_test:
      - {alertname: SelftuneLoopInFallback, eval_time: 14m}
      - alertname: SelftuneLoopInFallback
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: selftune, instance: a, loop: oven}
            exp_annotations: {summary: "oven is holding its command or controlling cautiously; its state says why."}

  - name: SelftuneOffSetpoint
    interval: 1m
    input_series:
      - {series: 'selftune_tracking_error_rms{job="selftune",instance="a",loop="oven"}', values: 18x60}
      - {series: 'selftune_measurement_span{job="selftune",instance="a",loop="oven"}', values: 300x60}
      - {series: 'selftune_mode{job="selftune",instance="a",loop="oven",mode="auto"}', values: 1x60}
      - {series: 'selftune_tracking_error_rms{job="selftune",instance="a",loop="calm"}', values: 12x60}
      - {series: 'selftune_measurement_span{job="selftune",instance="a",loop="calm"}', values: 300x60}
      - {series: 'selftune_mode{job="selftune",instance="a",loop="calm",mode="auto"}', values: 1x60}
      - {series: 'selftune_tracking_error_rms{job="selftune",instance="a",loop="manual"}', values: 18x60}
      - {series: 'selftune_measurement_span{job="selftune",instance="a",loop="manual"}', values: 300x60}
      - {series: 'selftune_mode{job="selftune",instance="a",loop="manual",mode="auto"}', values: 0x60}
    alert_rule_test:
      - {alertname: SelftuneOffSetpoint, eval_time: 29m}
      - alertname: SelftuneOffSetpoint
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: selftune, instance: a, loop: oven}
            exp_annotations: {summary: "oven stays more than 5% of its range from the setpoint."}

  - name: SelftuneSaturated
    interval: 1m
    input_series:
      - {series: 'selftune_saturation_ratio{job="selftune",instance="a",loop="oven"}', values: 0.95x60}
      - {series: 'selftune_mode{job="selftune",instance="a",loop="oven",mode="auto"}', values: 1x60}
      - {series: 'selftune_saturation_ratio{job="selftune",instance="a",loop="calm"}', values: 0.85x60}
      - {series: 'selftune_mode{job="selftune",instance="a",loop="calm",mode="auto"}', values: 1x60}
      - {series: 'selftune_saturation_ratio{job="selftune",instance="a",loop="manual"}', values: 0.95x60}
      - {series: 'selftune_mode{job="selftune",instance="a",loop="manual",mode="auto"}', values: 0x60}
    alert_rule_test:
      - {alertname: SelftuneSaturated, eval_time: 29m}
      - alertname: SelftuneSaturated
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: selftune, instance: a, loop: oven}
            exp_annotations: {summary: "oven has a command at its limit nearly all the time."}

  - name: SelftuneOscillating
    interval: 1m
    input_series:
      - {series: 'selftune_oscillation_index{job="selftune",instance="a",loop="oven"}', values: 0.6x60}
      - {series: 'selftune_oscillation_index{job="selftune",instance="a",loop="calm"}', values: 0.4x60}
    alert_rule_test:
      - {alertname: SelftuneOscillating, eval_time: 14m}
      - alertname: SelftuneOscillating
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: selftune, instance: a, loop: oven}
            exp_annotations: {summary: "oven oscillates; look for a sticking valve or a periodic load."}

  - name: SelftuneModelMismatch
    interval: 1m
    input_series:
      - {series: 'selftune_innovation_ratio{job="selftune",instance="a",loop="oven"}', values: 4x60}
      - {series: 'selftune_innovation_ratio{job="selftune",instance="a",loop="calm"}', values: 2x60}
    alert_rule_test:
      - {alertname: SelftuneModelMismatch, eval_time: 29m}
      - alertname: SelftuneModelMismatch
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: selftune, instance: a, loop: oven}
            exp_annotations: {summary: "oven is poorly predicted by its model; consider a retune."}

  - name: SelftuneLowMargin
    interval: 1m
    input_series:
      - {series: 'selftune_sensitivity_peak{job="selftune",instance="a",loop="oven"}', values: 3x60}
      - {series: 'selftune_mode{job="selftune",instance="a",loop="oven",mode="auto"}', values: 1x60}
      - {series: 'selftune_sensitivity_peak{job="selftune",instance="a",loop="calm"}', values: 2x60}
      - {series: 'selftune_mode{job="selftune",instance="a",loop="calm",mode="auto"}', values: 1x60}
      - {series: 'selftune_sensitivity_peak{job="selftune",instance="a",loop="manual"}', values: 3x60}
      - {series: 'selftune_mode{job="selftune",instance="a",loop="manual",mode="auto"}', values: 0x60}
    alert_rule_test:
      - {alertname: SelftuneLowMargin, eval_time: 14m}
      - alertname: SelftuneLowMargin
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: selftune, instance: a, loop: oven}
            exp_annotations: {summary: "oven is tuned close to instability."}

  - name: SelftuneRepeatedRollbacks
    interval: 1m
    input_series:
      - {series: 'selftune_events_total{job="selftune",instance="a",loop="oven",kind="rolled_back"}', values: 0 1 2 3x60}
      - {series: 'selftune_events_total{job="selftune",instance="a",loop="calm",kind="rolled_back"}', values: 0x9 1x60}
    alert_rule_test:
      - {alertname: SelftuneRepeatedRollbacks, eval_time: 2m}
      - alertname: SelftuneRepeatedRollbacks
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, job: selftune, instance: a, loop: oven, kind: rolled_back}
            exp_annotations: {summary: "oven keeps rolling back its models."}

  - name: SelftuneGuardRepeated
    interval: 1m
    input_series:
      - {series: 'selftune_events_total{job="selftune",instance="a",loop="oven",kind="guard_engaged"}', values: 0 1 2 3x60}
      - {series: 'selftune_events_total{job="selftune",instance="a",loop="calm",kind="guard_engaged"}', values: 0 1x60}
      - {series: 'selftune_events_total{job="selftune",instance="a",loop="calm",kind="model_adopted"}', values: 0+1x60}
    alert_rule_test:
      - {alertname: SelftuneGuardRepeated, eval_time: 2m}
      - alertname: SelftuneGuardRepeated
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, job: selftune, instance: a, loop: oven, kind: guard_engaged}
            exp_annotations: {summary: "oven keeps being overruled by its output guard; its model may be wrong."}

  - name: SelftuneControlLost and SelftuneAlarm
    interval: 1m
    input_series:
      - {series: 'selftune_alarm{job="selftune",instance="a",loop="oven",kind="no_effect"}', values: _ _ 1x8 stale}
      - {series: 'selftune_alarm{job="selftune",instance="a",loop="oven",kind="command_refused"}', values: _ _ 1x8 stale}
      - {series: 'selftune_alarm{job="selftune",instance="a",loop="oven",kind="command_unconfirmed"}', values: _ _ 1x8 stale}
      - {series: 'selftune_alarm{job="selftune",instance="a",loop="oven",kind="claim_unconfirmed"}', values: _ _ 1x8 stale}
      - {series: 'selftune_alarm{job="selftune",instance="a",loop="oven",kind="checkpoint_failed"}', values: _ _ 1x8 stale}
      - {series: 'selftune_alarm{job="selftune",instance="a",loop="oven",kind="any_other"}', values: _ _ 1x8 stale}
    alert_rule_test:
      - {alertname: SelftuneControlLost, eval_time: 1m}
      - alertname: SelftuneControlLost
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: selftune, instance: a, loop: oven, kind: no_effect}
            exp_annotations: {summary: "oven may not be in control of its plant: no_effect. Its state says why."}
          - exp_labels: {severity: critical, job: selftune, instance: a, loop: oven, kind: command_refused}
            exp_annotations: {summary: "oven may not be in control of its plant: command_refused. Its state says why."}
          - exp_labels: {severity: critical, job: selftune, instance: a, loop: oven, kind: command_unconfirmed}
            exp_annotations: {summary: "oven may not be in control of its plant: command_unconfirmed. Its state says why."}
          - exp_labels: {severity: critical, job: selftune, instance: a, loop: oven, kind: claim_unconfirmed}
            exp_annotations: {summary: "oven may not be in control of its plant: claim_unconfirmed. Its state says why."}
      - {alertname: SelftuneControlLost, eval_time: 11m}
      - {alertname: SelftuneAlarm, eval_time: 2m}
      - alertname: SelftuneAlarm
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, job: selftune, instance: a, loop: oven, kind: any_other}
            exp_annotations: {summary: "oven has the alarm any_other. Its state says why."}

  - name: SelftuneInstanceMissing, when one pod of two is deleted and is replaced much later
    interval: 1m
    input_series:
      - {series: 'up{job="selftune",instance="a"}', values: 1x19 stale}
      - {series: 'up{job="selftune",instance="b"}', values: 1x60}
      - {series: 'up{job="selftune",instance="c"}', values: _x40 1x20}
      - {series: 'up{job="node",instance="d"}', values: 1x9 stale}
    alert_rule_test:
      - {alertname: SelftuneInstanceMissing, eval_time: 21m}
      - alertname: SelftuneInstanceMissing
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: critical, job: selftune}
            exp_annotations: {summary: "An instance is no longer a target; its actuators may be keeping their last commands."}
      - {alertname: SelftuneInstanceMissing, eval_time: 40m}

  - name: SelftuneInstanceMissing, for as long as the only pod is gone
    interval: 1m
    input_series:
      - {series: 'up{job="selftune",instance="a"}', values: 1x19 stale}
    alert_rule_test:
      - {alertname: SelftuneInstanceMissing, eval_time: 21m}
      - alertname: SelftuneInstanceMissing
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: critical, job: selftune}
            exp_annotations: {summary: "An instance is no longer a target; its actuators may be keeping their last commands."}
      - alertname: SelftuneInstanceMissing
        eval_time: 3h
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "An instance is no longer a target; its actuators may be keeping their last commands."}

  - name: SelftuneInstanceMissing, not for a restart at a new address or an update with an overlap
    interval: 1m
    input_series:
      - {series: 'up{job="selftune",instance="a"}', values: 1x9 stale}
      - {series: 'up{job="selftune",instance="b"}', values: _x11 1x21 stale}
      - {series: 'up{job="selftune",instance="c"}', values: _x30 1x30}
    alert_rule_test:
      - {alertname: SelftuneInstanceMissing, eval_time: 12m}
      - {alertname: SelftuneInstanceMissing, eval_time: 20m}
      - {alertname: SelftuneInstanceMissing, eval_time: 40m}
