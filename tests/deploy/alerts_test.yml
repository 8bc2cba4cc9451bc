# For `promtool test rules`. Each alert is quiet at minute 20, and fires by minute 45.
rule_files: [../../deploy/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="forceagg"}', values: 1x20 0x30}
    alert_rule_test:
      - {alertname: ForceaggDown, eval_time: 20m}
      - alertname: ForceaggDown
        eval_time: 45m
        exp_alerts:
          - exp_labels: {job: forceagg, severity: critical}
            exp_annotations: {summary: "An instance cannot be scraped."}
  - interval: 1m
    input_series:
      - {series: 'forceagg_ready{job="forceagg"}', values: 0x5 1x14 0x30}
    alert_rule_test:
      - {alertname: ForceaggNotReady, eval_time: 20m}
      - alertname: ForceaggNotReady
        eval_time: 45m
        exp_alerts:
          - exp_labels: {job: forceagg, severity: critical}
            exp_annotations: {summary: "An instance is not ready; /readyz says why."}
  - interval: 1m
    input_series:
      - {series: 'forceagg_input_lost_total{job="forceagg"}', values: 0x20 7x30}
    alert_rule_test:
      - {alertname: ForceaggInputLost, eval_time: 20m}
      - alertname: ForceaggInputLost
        eval_time: 45m
        exp_alerts:
          - exp_labels: {job: forceagg, severity: critical}
            exp_annotations: {summary: "Input was deleted before it was read."}
  - interval: 1m
    input_series:
      - {series: 'forceagg_faults_total{job="forceagg"}', values: 0x15 1x5 2+1x30}
    alert_rule_test:
      - {alertname: ForceaggRestarting, eval_time: 20m}
      - alertname: ForceaggRestarting
        eval_time: 45m
        exp_alerts:
          - exp_labels: {job: forceagg, severity: critical}
            exp_annotations: {summary: "Partitions keep failing and restoring."}
  - interval: 1m
    input_series:
      - {series: 'forceagg_throttled_seconds_total{job="forceagg"}', values: 0+1x20 50+30x30}
    alert_rule_test:
      - {alertname: ForceaggThrottled, eval_time: 20m}
      - alertname: ForceaggThrottled
        eval_time: 45m
        exp_alerts:
          - exp_labels: {job: forceagg, severity: warning}
            exp_annotations: {summary: "A broker's quota holds the service up."}
  - interval: 1m
    input_series:
      - {series: 'forceagg_partition_count_changed{job="forceagg"}', values: 0x20 1x30}
    alert_rule_test:
      - {alertname: ForceaggPartitionsAdded, eval_time: 20m}
      - alertname: ForceaggPartitionsAdded
        eval_time: 45m
        exp_alerts:
          - exp_labels: {job: forceagg, severity: critical}
            exp_annotations: {summary: "Partitions were added to the state or internal topic, so the next start fails."}
  - interval: 1m
    input_series:
      - {series: 'forceagg_consumer_lag_records{job="forceagg"}', values: 200000x5 10x14 200000x30}
    alert_rule_test:
      - {alertname: ForceaggLagging, eval_time: 20m}
      - alertname: ForceaggLagging
        eval_time: 45m
        exp_alerts:
          - exp_labels: {job: forceagg, severity: warning}
            exp_annotations: {summary: "The service is far behind its input."}
  - interval: 1m
    input_series:
      - {series: 'forceagg_latency_seconds_bucket{job="forceagg",le="1"}', values: 0+100x20 2000x30}
      - {series: 'forceagg_latency_seconds_bucket{job="forceagg",le="30"}', values: 0+100x51}
      - {series: 'forceagg_latency_seconds_bucket{job="forceagg",le="+Inf"}', values: 0+100x51}
    alert_rule_test:
      - {alertname: ForceaggSlow, eval_time: 20m}
      - alertname: ForceaggSlow
        eval_time: 45m
        exp_alerts:
          - exp_labels: {job: forceagg, severity: warning}
            exp_annotations: {summary: "Results take more than 5 s."}
  - interval: 1m
    input_series:
      - {series: 'forceagg_messages_total{job="forceagg"}', values: 0+1000x51}
      - {series: 'forceagg_dead_letters_total{job="forceagg"}', values: 0+1x20 70+50x30}
    alert_rule_test:
      - {alertname: ForceaggDeadLetters, eval_time: 20m}
      - alertname: ForceaggDeadLetters
        eval_time: 45m
        exp_alerts:
          - exp_labels: {job: forceagg, severity: warning}
            exp_annotations: {summary: "More than 1% of messages are refused."}
  - interval: 1m
    input_series:
      - {series: 'forceagg_rebalances_total{job="forceagg"}', values: 1x15 3x5 5+2x30}
    alert_rule_test:
      - {alertname: ForceaggRebalancing, eval_time: 20m}
      - alertname: ForceaggRebalancing
        eval_time: 45m
        exp_alerts:
          - exp_labels: {job: forceagg, severity: warning}
            exp_annotations: {summary: "Instances keep joining and leaving."}
  - interval: 1m
    input_series:
      - {series: 'forceagg_catalogue_info{job="forceagg",version="a"}', values: 1x51}
      - {series: 'forceagg_catalogue_info{job="forceagg",version="b"}', values: _x15 1x36}
    alert_rule_test:
      - {alertname: ForceaggCataloguesDiffer, eval_time: 20m}
      - alertname: ForceaggCataloguesDiffer
        eval_time: 45m
        exp_alerts:
          - exp_labels: {job: forceagg, severity: warning}
            exp_annotations: {summary: "Instances run different catalogues."}
  - interval: 1m
    input_series:
      - {series: 'forceagg_reports_left_out{job="forceagg"}', values: 0x20 3x30}
    alert_rule_test:
      - {alertname: ForceaggReportsLeftOut, eval_time: 20m}
      - alertname: ForceaggReportsLeftOut
        eval_time: 45m
        exp_alerts:
          - exp_labels: {job: forceagg, severity: info}
            exp_annotations: {summary: "Stored reports cannot be used with this catalogue."}
  - interval: 1m
    input_series:
      - {series: 'forceagg_input_lost_total{job="forceagg"}', values: _x25 7x30}
    alert_rule_test:
      - {alertname: ForceaggInputLost, eval_time: 20m}
      - alertname: ForceaggInputLost
        eval_time: 45m
        exp_alerts:
          - exp_labels: {job: forceagg, severity: critical}
            exp_annotations: {summary: "Input was deleted before it was read."}
  - interval: 1m
    input_series:
      - {series: 'forceagg_objects_unmatched{job="forceagg",lacks="report"}', values: 0x20 50x30}
      - {series: 'forceagg_objects_unmatched{job="forceagg",lacks="assignment"}', values: 50x50}
      - {series: 'forceagg_objects{job="forceagg"}', values: 100x50}
    alert_rule_test:
      - {alertname: ForceaggIdsNeverMeet, eval_time: 20m}
      - alertname: ForceaggIdsNeverMeet
        eval_time: 45m
        exp_alerts:
          - exp_labels: {job: forceagg, severity: warning}
            exp_annotations: {summary: "Reports and assignments name different objects."}
  - interval: 1m
    input_series:
      - {series: 'forceagg_input_warnings_total{job="forceagg"}', values: 0x20 0+10x30}
      - {series: 'forceagg_messages_total{job="forceagg"}', values: 0+100x51}
    alert_rule_test:
      - {alertname: ForceaggInputWarnings, eval_time: 20m}
      - alertname: ForceaggInputWarnings
        eval_time: 45m
        exp_alerts:
          - exp_labels: {job: forceagg, severity: info}
            exp_annotations: {summary: "Parts of more than 1% of messages are ignored or guessed."}
  - interval: 1m
    input_series:
      - {series: 'forceagg_topics_renewed_total{job="forceagg"}', values: 0x20 1x30}
    alert_rule_test:
      - {alertname: ForceaggTopicRenewed, eval_time: 20m}
      - alertname: ForceaggTopicRenewed
        eval_time: 45m
        exp_alerts:
          - exp_labels: {job: forceagg, severity: warning}
            exp_annotations: {summary: "A topic was deleted and made anew."}
  - interval: 1m
    input_series:
      - {series: 'forceagg_topic_replicas_missing{job="forceagg"}', values: 0x20 2x30}
    alert_rule_test:
      - {alertname: ForceaggReplicasMissing, eval_time: 20m}
      - alertname: ForceaggReplicasMissing
        eval_time: 45m
        exp_alerts:
          - exp_labels: {job: forceagg, severity: warning}
            exp_annotations: {summary: "A topic has fewer replicas than the cluster could give."}
  - interval: 1m
    input_series:
      - {series: 'forceagg_catalogue_refused{job="forceagg"}', values: 0x20 1x30}
    alert_rule_test:
      - {alertname: ForceaggCatalogueRefused, eval_time: 20m}
      - alertname: ForceaggCatalogueRefused
        eval_time: 45m
        exp_alerts:
          - exp_labels: {job: forceagg, severity: warning}
            exp_annotations: {summary: "The catalogue file is wrong, and a restart would fail."}
  - interval: 1m
    input_series:
      - {series: 'up{job="forceagg-cluster"}', values: 1x20 0x30}
      - {series: 'forceagg_clusterer_active{job="forceagg-cluster"}', values: 1x20 stale}
    alert_rule_test:
      - {alertname: ForceaggNoClusterer, eval_time: 20m}
      - alertname: ForceaggNoClusterer
        eval_time: 45m
        exp_alerts:
          - exp_labels: {job: forceagg-cluster, severity: critical}
            exp_annotations: {summary: "No copy of forceagg cluster is at work."}
  - interval: 1m
    input_series:
      - {series: 'forceagg_clusterer_round_seconds_count{job="forceagg-cluster"}', values: 0+1x50}
      - {series: 'forceagg_clusterer_round_seconds_sum{job="forceagg-cluster"}', values: 0+1x20 80+60x30}
    alert_rule_test:
      - {alertname: ForceaggClustererSlow, eval_time: 20m}
      - alertname: ForceaggClustererSlow
        eval_time: 45m
        exp_alerts:
          - exp_labels: {job: forceagg-cluster, severity: warning}
            exp_annotations: {summary: "Clusters lag far behind the objects."}
  - interval: 1m
    input_series:
      - {series: 'forceagg_clusters{job="forceagg",level="platoon"}', values: 200x300}
      - {series: 'forceagg_clusters_unexplained{job="forceagg",level="platoon"}', values: 4x100 12x200}
      - {series: 'forceagg_clusters{job="forceagg",level="company"}', values: 10x300}
      - {series: 'forceagg_clusters_unexplained{job="forceagg",level="company"}', values: 3x300}
    alert_rule_test:
      - {alertname: ForceaggCatalogueUnfit, eval_time: 90m}
      - alertname: ForceaggCatalogueUnfit
        eval_time: 201m
        exp_alerts:
          - exp_labels: {job: forceagg, level: platoon, severity: warning}
            exp_annotations: {summary: "Over 4% of a level's units fit no template. Run fit --discover."}
  - interval: 1m
    input_series:
      - {series: 'forceagg_unexpected_errors_total{job="forceagg"}', values: 0x20 1x100}
      - {series: 'forceagg_unexpected_errors_total{job="forceagg-view"}', values: _x25 1x95}
    alert_rule_test:
      - {alertname: ForceaggUnexpectedError, eval_time: 20m}
      - alertname: ForceaggUnexpectedError
        eval_time: 45m
        exp_alerts:
          - exp_labels: {job: forceagg, severity: warning}
            exp_annotations: {summary: "A message met a fault in forceagg, and was set aside."}
          - exp_labels: {job: forceagg-view, severity: warning}
            exp_annotations: {summary: "A message met a fault in forceagg, and was set aside."}
      - {alertname: ForceaggUnexpectedError, eval_time: 110m}
