# Switch 1 is healthy, switch 2 has everything wrong with it, and switch 3 disconnects.
rule_files: [../../config/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="flowproof", instance="a"}', values: 1x30}
      - {series: 'up{job="flowproof", instance="b"}', values: 1x5 0x25}
      - {series: 'flowproof_controller_up{controller="c:1"}', values: 1x30}
      - {series: 'flowproof_controller_up{controller="c:2"}', values: 1x5 0x25}
      - {series: 'flowproof_switch_disconnected{instance="a", dpid="1"}', values: 0x30}
      - {series: 'flowproof_switch_disconnected{instance="a", dpid="3"}', values: 0x5 1x25}
      - {series: 'flowproof_switch_disconnected{instance="b", dpid="4"}', values: 0x5 stale}
      - {series: 'flowproof_state_unsaved{instance="a"}', values: 0x30}
      - {series: 'flowproof_state_unsaved{instance="c"}', values: 0x5 1x25}
      - {series: 'flowproof_faults{dpid="1"}', values: 0x30}
      - {series: 'flowproof_faults{dpid="2"}', values: 0x5 1x25}
      - {series: 'flowproof_faults_raised_total{dpid="1", kind="missing"}', values: 1x30}
      - {series: 'flowproof_faults_raised_total{dpid="2", kind="missing"}', values: 0x5 0+1x25}
      - {series: 'flowproof_drift{dpid="1"}', values: 0x30}
      - {series: 'flowproof_drift{dpid="2"}', values: 0x5 1x25}
      - {series: 'flowproof_unverified{dpid="1"}', values: 0x30}
      - {series: 'flowproof_unverified{dpid="2"}', values: 0x5 1x25}
      - {series: 'flowproof_unverified_connections{instance="a"}', values: 0x30}
      - {series: 'flowproof_unverified_connections{instance="b"}', values: 0x5 1x25}
      - {series: 'flowproof_concerns{dpid="1", code="dead_output_port"}', values: _x20 1x9}
      - {series: 'flowproof_concerns{dpid="2", code="dead_output_port"}', values: _x5 1x25}
      - {series: 'flowproof_concerns{dpid="2", code="change_refused"}', values: _x5 1x25}
      - {series: 'flowproof_concerns{dpid="2", code="rule_limit"}', values: _x5 1x25}
      - {series: 'flowproof_sweep_age_seconds{dpid="1"}', values: 2x30}
      - {series: 'flowproof_sweep_age_seconds{dpid="2"}', values: 0+60x30}
      - {series: 'flowproof_probes_sent_total{dpid="1"}', values: 0+1000x30}
      - {series: 'flowproof_probes_lost_total{dpid="1"}', values: 0+10x30}
      - {series: 'flowproof_probes_sent_total{dpid="2"}', values: 0+1000x30}
      - {series: 'flowproof_probes_lost_total{dpid="2"}', values: 0x5 0+500x25}
      - {series: 'flowproof_barriers_unconfirmed_total{dpid="1"}', values: 0x30}
      - {series: 'flowproof_barriers_unconfirmed_total{dpid="2"}', values: 0x25 1x5}
      - {series: 'flowproof_barrier_delay_seconds_bucket{dpid="1", le="1"}', values: 0+9x30}
      - {series: 'flowproof_barrier_delay_seconds_bucket{dpid="1", le="+Inf"}', values: 0+9x30}
      - {series: 'flowproof_barrier_delay_seconds_bucket{dpid="2", le="1"}', values: 0+1x30}
      - {series: 'flowproof_barrier_delay_seconds_bucket{dpid="2", le="2.5"}', values: 0+9x30}
      - {series: 'flowproof_barrier_delay_seconds_bucket{dpid="2", le="+Inf"}', values: 0+9x30}
    promql_expr_test:
      - expr: ALERTS{alertstate="firing"}
        eval_time: 4m
        exp_samples: []
      - expr: sum by (alertname, dpid, controller, instance) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {value: 1, labels: '{alertname="FlowproofDown", instance="b"}'}
          - {value: 1, labels: '{alertname="FlowproofControllerUnreachable", controller="c:2"}'}
          - {value: 1, labels: '{alertname="FlowproofSwitchGone", instance="a", dpid="3"}'}
          - {value: 1, labels: '{alertname="FlowproofStateUnsaved", instance="c"}'}
          - {value: 1, labels: '{alertname="FlowproofFault", dpid="2"}'}
          - {value: 1, labels: '{alertname="FlowproofFaultsRecurring", dpid="2"}'}
          - {value: 1, labels: '{alertname="FlowproofDrift", dpid="2"}'}
          - {value: 1, labels: '{alertname="FlowproofUnverified", dpid="2"}'}
          - {value: 1, labels: '{alertname="FlowproofConnectionUnverified", instance="b"}'}
          - {value: 1, labels: '{alertname="FlowproofConcern", dpid="2"}'}
          - {value: 1, labels: '{alertname="FlowproofDeadOutputPort", dpid="2"}'}
          - {value: 1, labels: '{alertname="FlowproofSweepStale", dpid="2"}'}
          - {value: 1, labels: '{alertname="FlowproofProbesLost", dpid="2"}'}
          - {value: 1, labels: '{alertname="FlowproofBarriersUnconfirmed", dpid="2"}'}
          - {value: 1, labels: '{alertname="FlowproofBarriersSlow", dpid="2"}'}

  # The link on port 1 stays up, that on port 2 goes down, that on port 3 blinks, and that on port 4 never comes up.
  - interval: 1m
    input_series:
      - {series: 'flowproof_link_up{dpid="1", port="1", peer_dpid="2", peer_port="5"}', values: 1x1500}
      - {series: 'flowproof_link_up{dpid="1", port="2", peer_dpid="2", peer_port="6"}', values: 1x5 0x1495}
      - {series: 'flowproof_link_up{dpid="1", port="3", peer_dpid="2", peer_port="7"}', values: 1x6 0 1x1493}
      - {series: 'flowproof_link_up{dpid="1", port="4", peer_dpid="2", peer_port="8"}', values: 0x1500}
    alert_rule_test:
      - {alertname: FlowproofLinkDown, eval_time: 6m, exp_alerts: []}
      - alertname: FlowproofLinkDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, dpid: "1", port: "2", peer_dpid: "2", peer_port: "6"}
            exp_annotations: {summary: The link from switch 1 port 2 to switch 2 port 6 is down}
      - {alertname: FlowproofLinkDown, eval_time: 24h30m, exp_alerts: []}
