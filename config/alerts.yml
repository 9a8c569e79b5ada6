# Prometheus alert rules for flowproof. They expect it to be scraped as the job "flowproof".
groups:
  - name: flowproof
    rules:
      - alert: FlowproofDown
        expr: up{job="flowproof"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "flowproof on {{ $labels.instance }} does not answer, so its switches may have no controller"

      - alert: FlowproofControllerUnreachable
        expr: flowproof_controller_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "flowproof cannot reach the controller at {{ $labels.controller }}"

      # A fault has already been confirmed by repeated probes, so there is no need to wait.
      - alert: FlowproofFault
        expr: flowproof_faults > 0
        labels: {severity: critical}
        annotations:
          summary: "Switch {{ $labels.dpid }} has {{ $value }} open fault(s) of kind {{ $labels.kind }}"

      # Faults that are repaired, or that clear between two scrapes, show only here.
      - alert: FlowproofFaultsRecurring
        expr: sum without (kind) (increase(flowproof_faults_raised_total[1h])) > 3
        labels: {severity: warning}
        annotations:
          summary: "Switch {{ $labels.dpid }} keeps having faults"

      - alert: FlowproofDrift
        expr: flowproof_drift == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Switch {{ $labels.dpid }} no longer forwards as its reference does"

      # It lasts until the switch is forgotten: after `reconnect.forget_after_s`, or with `flowproof accept`.
      - alert: FlowproofSwitchGone
        expr: flowproof_switch_disconnected == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Switch {{ $labels.dpid }} has disconnected"

      - alert: FlowproofStateUnsaved
        expr: flowproof_state_unsaved == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "flowproof on {{ $labels.instance }} cannot write its state directory; `flowproof status` says why"

      # Only a link that has been up counts, so a cable that is taken out for good stops alerting after a day.
      - alert: FlowproofLinkDown
        expr: flowproof_link_up == 0 and max_over_time(flowproof_link_up[1d]) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: >-
            The link from switch {{ $labels.dpid }} port {{ $labels.port }}
            to switch {{ $labels.peer_dpid }} port {{ $labels.peer_port }} is down

      - alert: FlowproofUnverified
        expr: flowproof_unverified == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Switch {{ $labels.dpid }} is relayed but not verified; `flowproof status` says why"

      - alert: FlowproofConnectionUnverified
        expr: flowproof_unverified_connections > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} connection(s) are relayed but not verified; `flowproof status` says why"

      # The codes that are left out have one of the two alerts above, or the one below.
      - alert: FlowproofConcern
        expr: >-
          flowproof_concerns{code!~"panic|rule_limit|unreadable|no_writer|other_version|duplicate_dpid|unidentified|dead_output_port"} > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Switch {{ $labels.dpid }} has the concern {{ $labels.code }}; `flowproof status` has the details"

      # A learning controller leaves such rules behind whenever a host is unplugged.
      - alert: FlowproofDeadOutputPort
        expr: flowproof_concerns{code="dead_output_port"} > 0
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "Switch {{ $labels.dpid }} has rules that output only to a port which sends nothing"

      - alert: FlowproofSweepStale
        expr: flowproof_sweep_age_seconds > 600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Some of the probe evidence for switch {{ $labels.dpid }} is over ten minutes old"

      - alert: FlowproofProbesLost
        expr: rate(flowproof_probes_lost_total[5m]) / rate(flowproof_probes_sent_total[5m]) > 0.2
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Switch {{ $labels.dpid }} loses over a fifth of its probes, perhaps to a PacketIn limit"

      - alert: FlowproofBarriersUnconfirmed
        expr: increase(flowproof_barriers_unconfirmed_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Switch {{ $labels.dpid }} did not carry out an update before its barrier's deadline"

      - alert: FlowproofBarriersSlow
        expr: histogram_quantile(0.9, rate(flowproof_barrier_delay_seconds_bucket[10m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A tenth of the updates to switch {{ $labels.dpid }} take over a second to confirm"
