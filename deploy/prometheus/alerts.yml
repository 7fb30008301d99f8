groups:
  - name: selftune-instances
    rules:
      - alert: SelftuneDown
        expr: up{job=~".*selftune.*"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer; its actuators may be keeping their last commands."

      # A deleted pod has no `up` at all. Targets are counted, since its successor has another address; only a
      # number that lasted 5 min counts, so that the extra pod of a rolling update is not missed.
      - alert: SelftuneInstanceMissing
        expr: >-
          (
            max_over_time(min_over_time(count by (job, namespace) (up{job=~".*selftune.*"})[5m:1m])[1h:1m])
            unless
            count by (job, namespace) (up{job=~".*selftune.*"})
            >= max_over_time(min_over_time(count by (job, namespace) (up{job=~".*selftune.*"})[5m:1m])[1h:1m])
          )
          or on () absent(up{job=~".*selftune.*"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "An instance is no longer a target; its actuators may be keeping their last commands."

      - alert: SelftuneBrokerUnreachable
        expr: selftune_mqtt_connected == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach the broker, so it sends no commands."

      - alert: SelftuneSubscriptionRefused
        expr: selftune_mqtt_refused_subscriptions > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The broker refuses topics to {{ $labels.instance }}; check its access list."

      - alert: SelftuneOverloaded
        expr: increase(selftune_messages_dropped_total[5m]) > 0 or max_over_time(selftune_overloaded[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} gets more samples than it can handle."

      - alert: SelftuneSlow
        expr: histogram_quantile(0.99, rate(selftune_sample_latency_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} takes over 100 ms to answer one sample in a hundred."

      - alert: SelftuneCheckpointFailing
        expr: sum by (job, instance) (selftune_checkpoint_failing) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot write checkpoints; a restart would lose what it has learned since."

      - alert: SelftuneMissedTicks
        expr: sum by (job, instance) (increase(selftune_missed_ticks_total[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps missing sample times."

  - name: selftune-loops
    rules:
      - alert: SelftuneLoopFault
        expr: selftune_faulted == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.loop }} has failed; set its mode again to restart it."

      - alert: SelftuneControlLost
        expr: selftune_alarm{kind=~"no_effect|command_refused|command_unconfirmed|claim_unconfirmed"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.loop }} may not be in control of its plant: {{ $labels.kind }}. Its state says why."

      - alert: SelftuneLoopTripped
        expr: selftune_tripped == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.loop }} has passed a trip limit."

      - alert: SelftuneSensorLost
        expr: selftune_sensor_lost == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.loop }} has lost a sensor."

      # Every kind that has no rule of its own.
      - alert: SelftuneAlarm
        expr: selftune_alarm{kind!~"no_effect|command_refused|command_unconfirmed|claim_unconfirmed|checkpoint_failed|subscription_refused"} == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.loop }} has the alarm {{ $labels.kind }}. Its state says why."

      - alert: SelftuneBadReadings
        expr: >-
          sum without (cause) (rate(selftune_bad_readings_total{cause=~"bad_payload|out_of_range"}[15m]))
          > 0.1 * rate(selftune_samples_total[15m])
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.loop }} gets more than one bad reading for every ten samples."

      - alert: SelftuneLoopInFallback
        expr: max without (phase) (selftune_phase{phase=~"fallback|holding"}) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.loop }} is holding its command or controlling cautiously; its state says why."

      - alert: SelftuneOffSetpoint
        expr: >-
          selftune_tracking_error_rms / selftune_measurement_span > 0.05
          and on (job, instance, loop) selftune_mode{mode="auto"} == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.loop }} stays more than 5% of its range from the setpoint."

      - alert: SelftuneSaturated
        expr: >-
          selftune_saturation_ratio > 0.9
          and on (job, instance, loop) selftune_mode{mode="auto"} == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.loop }} has a command at its limit nearly all the time."

      - alert: SelftuneOscillating
        expr: selftune_oscillation_index > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.loop }} oscillates; look for a sticking valve or a periodic load."

      - alert: SelftuneModelMismatch
        expr: selftune_innovation_ratio > 3
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.loop }} is poorly predicted by its model; consider a retune."

      - alert: SelftuneLowMargin
        expr: >-
          selftune_sensitivity_peak > 2.5
          and on (job, instance, loop) selftune_mode{mode="auto"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.loop }} is tuned close to instability."

      - alert: SelftuneRepeatedRollbacks
        expr: increase(selftune_events_total{kind="rolled_back"}[1h]) > 2.5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.loop }} keeps rolling back its models."

      - alert: SelftuneGuardRepeated
        expr: increase(selftune_events_total{kind="guard_engaged"}[1h]) > 2.5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.loop }} keeps being overruled by its output guard; its model may be wrong."
