# Cases for `promtool test rules`.
rule_files: [../../../../systemd/alerts.yml]
evaluation_interval: 15s
tests:
  - name: a bearer that is down is a fault, unless it is suspended or unused
    interval: 1m
    input_series:
      - { series: 'mbms_bearer_up{pool="p",bearer="down"}', values: 1 0x5 }
      - { series: 'mbms_bearer_suspended{pool="p",bearer="down"}', values: 0x6 }
      - { series: 'mbms_bearer_groups{pool="p",bearer="down"}', values: 3x6 }
      - { series: 'mbms_bearer_up{pool="p",bearer="resting"}', values: 0x6 }
      - { series: 'mbms_bearer_suspended{pool="p",bearer="resting"}', values: 1x6 }
      - { series: 'mbms_bearer_groups{pool="p",bearer="resting"}', values: 3x6 }
      - { series: 'mbms_bearer_up{pool="p",bearer="unused"}', values: 0x6 }
      - { series: 'mbms_bearer_suspended{pool="p",bearer="unused"}', values: 0x6 }
      - { series: 'mbms_bearer_groups{pool="p",bearer="unused"}', values: 0x6 }
    alert_rule_test:
      - { eval_time: 90s, alertname: MbmsBearerDown }
      - eval_time: 3m
        alertname: MbmsBearerDown
        exp_alerts:
          - exp_labels: { severity: critical, pool: p, bearer: down }
            exp_annotations:
              summary: "Bearer p/down is down. `mbmsctl bearer show` gives the cause."

  - name: losses add up over workers, and the drops of normal service raise nothing
    interval: 1m
    input_series:
      - { series: 'mbms_unsent_packets_total{worker="0",reason="no_route"}', values: 0+45x20 }
      - { series: 'mbms_unsent_packets_total{worker="1",reason="no_route"}', values: 0+45x20 }
      - { series: 'mbms_unsent_packets_total{worker="0",reason="no_slot"}', values: 0+9000x20 }
      - { series: 'mbms_dropped_packets_total{worker="0",reason="duplicate"}', values: 0+9000x20 }
    alert_rule_test:
      - { eval_time: 20m, alertname: MbmsBadInput }
      - eval_time: 20m
        alertname: MbmsPacketsLost
        exp_alerts:
          - exp_labels: { severity: critical, reason: no_route }
            exp_annotations:
              summary: "Packets are lost to no_route. Run `mbms-gateway doctor`."

  - name: an etcd that fills up is told of before it is full
    interval: 1m
    input_series:
      - { series: mbms_etcd_size_bytes, values: 0+50x20 }
      - { series: mbms_etcd_quota_bytes, values: 1000x20 }
    alert_rule_test:
      - { eval_time: 14m, alertname: MbmsEtcdFilling }
      - eval_time: 16m
        alertname: MbmsEtcdFilling
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: "etcd is over 70% of its quota. Compact it and run `etcdctl defrag`, or raise `--quota-backend-bytes`."

  - name: a lasting queue for slots is crowding, and a single rush is not
    interval: 1m
    input_series:
      - { series: 'mbms_bearer_waiting_bursts{pool="p",bearer="full"}', values: 1x20 }
      - { series: 'mbms_bearer_waiting_bursts{pool="p",bearer="rush"}', values: 0x11 15 0x8 }
    alert_rule_test:
      - eval_time: 20m
        alertname: MbmsBearerCrowded
        exp_alerts:
          - exp_labels: { severity: warning, pool: p, bearer: full }
            exp_annotations:
              summary: "Bursts often wait on p/full. Give it more slots, or fewer groups."

  - name: shed voice is a fault at once and until it stops, and shed overlap copies are none
    interval: 1m
    input_series:
      - { series: 'mbms_shed_packets_total{worker="0",class="normal"}', values: 0x3 150x10 }
      - { series: 'mbms_shed_packets_total{worker="0",class="emergency"}', values: 0x14 }
      - { series: 'mbms_shed_packets_total{worker="0",class="overlap"}', values: 0+900x14 }
    alert_rule_test:
      - { eval_time: 3m, alertname: MbmsVoiceShed }
      - eval_time: 4m
        alertname: MbmsVoiceShed
        exp_alerts:
          - exp_labels: { severity: critical, worker: "0", class: normal }
            exp_annotations:
              summary: "Worker 0 has more to send than it can, and sheds normal voice. Spread its pools over more workers."
      - { eval_time: 8m, alertname: MbmsVoiceShed }
