# Prometheus alert rules for mbms-gateway, scraped as the job "mbms-gateway".
groups:
  - name: mbms-gateway
    rules:
      - alert: MbmsGatewayDown
        expr: up{job="mbms-gateway"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer. See `systemctl status mbms-gateway`."

      - alert: MbmsGatewayRestarts
        expr: changes(mbms_start_time_seconds[15m]) > 2
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} keeps restarting. See `journalctl -u mbms-gateway`."

      - alert: MbmsWorkerStalled
        expr: mbms_worker_up == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "Worker {{ $labels.worker }} does not answer, so its pools are silent. Restart the gateway."

      - alert: MbmsCannotReceive
        expr: mbms_receive_up == 0
        for: 10s
        labels: { severity: critical }
        annotations:
          summary: "An interface or address of {{ $labels.instance }} cannot receive. `mbmsctl status` gives the cause."

      - alert: MbmsBearerDown
        expr: mbms_bearer_up == 0 and mbms_bearer_suspended == 0 and mbms_bearer_groups > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Bearer {{ $labels.pool }}/{{ $labels.bearer }} is down. `mbmsctl bearer show` gives the cause."

      - alert: MbmsBmscUnreachable
        expr: mbms_bmsc_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "BM-SC {{ $labels.bmsc }} does not answer pool {{ $labels.pool }}. `mbmsctl status` gives the cause."

      - alert: MbmsPacketsLost
        expr: |
          sum without (worker) (rate(mbms_unsent_packets_total{reason=~"over_mtu|no_route|send_queue_full|send_failed"}[2m])) > 1
          or
          sum without (worker) (rate(mbms_dropped_packets_total{reason=~"hand_over_full|fan_out_backlog|over_mtu"}[2m])) > 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Packets are lost to {{ $labels.reason }}. Run `mbms-gateway doctor`."

      - alert: MbmsVoiceShed
        expr: increase(mbms_shed_packets_total{class=~"emergency|imminent_peril|normal"}[2m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "Worker {{ $labels.worker }} has more to send than it can, and sheds {{ $labels.class }} voice. Spread its pools over more workers."

      - alert: MbmsKernelDrops
        expr: rate(mbms_kernel_dropped_packets_total[2m]) > 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The rings of worker {{ $labels.worker }} overflow. Give it a core of its own, or fewer pools."

      - alert: MbmsChangesRefused
        expr: mbms_store_up == 0 or mbms_registry_up == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Voice goes on, but nothing can be changed. Check the disk of the state directory."

      - alert: MbmsCutOffFromEtcd
        expr: mbms_cluster_up == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Voice goes on, but this node takes no change and no pool. `mbmsctl status` names the cause."

      - alert: MbmsPoolWithoutStandby
        expr: mbms_pool_standby_up == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "A crash would silence pool {{ $labels.pool }}, or part of it, for seconds. `mbmsctl node list` shows its standby and any problem."

      - alert: MbmsEtcdFilling
        expr: mbms_etcd_size_bytes / mbms_etcd_quota_bytes > 0.7
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "etcd is over 70% of its quota. Compact it and run `etcdctl defrag`, or raise `--quota-backend-bytes`."

      - alert: MbmsReloadRefused
        expr: mbms_last_reload_successful == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The configuration file is not the one in use. `mbmsctl status` gives the cause."

      - alert: MbmsBearerCrowded
        expr: avg_over_time((mbms_bearer_waiting_bursts > bool 0)[10m:15s]) > 0.2
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Bursts often wait on {{ $labels.pool }}/{{ $labels.bearer }}. Give it more slots, or fewer groups."

      - alert: MbmsBadInput
        expr: |
          sum without (worker) (rate(mbms_dropped_packets_total{reason=~"malformed_.*|bad_checksum|fragment|oversize|stranger|impersonation|over_share"}[5m])) > 10
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Many packets are dropped as {{ $labels.reason }}. `mbmsctl capture` shows who sends them."

      - alert: MbmsWorkerBusy
        expr: rate(mbms_worker_busy_seconds_total[5m]) > 0.7
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Worker {{ $labels.worker }} is nearly full. Spread its groups over more pools and cores."

      - alert: MbmsVoiceDelayed
        expr: histogram_quantile(0.99, rate(mbms_packet_residence_seconds_bucket[5m])) > 0.005
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Worker {{ $labels.worker }} holds packets for over 5 ms. Keep other work off its core."

      - alert: MbmsReplaysLate
        expr: histogram_quantile(0.99, rate(mbms_replay_lateness_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Replays are over 100 ms late, so late joiners wait. Raise `signalling_bitrate`."
