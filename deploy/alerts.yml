# docs/monitoring.md gives the remedy for each.
groups:
  - name: forceagg
    rules:
      - alert: ForceaggDown
        expr: up{job="forceagg"} == 0 or absent(up{job="forceagg"})
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "An instance cannot be scraped."}
      - alert: ForceaggNotReady
        expr: forceagg_ready == 0
        for: 10m
        labels: {severity: critical}
        annotations: {summary: "An instance is not ready; /readyz says why."}
      - alert: ForceaggInputLost
        # A loss is often found at start-up, before the first scrape, and then shows no increase.
        expr: >-
          increase(forceagg_input_lost_total[1h]) > 0
          or (forceagg_input_lost_total > 0 unless forceagg_input_lost_total offset 1h)
        labels: {severity: critical}
        annotations: {summary: "Input was deleted before it was read."}
      - alert: ForceaggUnexpectedError
        expr: >-
          increase(forceagg_unexpected_errors_total[1h]) > 0
          or (forceagg_unexpected_errors_total > 0 unless forceagg_unexpected_errors_total offset 1h)
        labels: {severity: warning}
        annotations: {summary: "A message met a fault in forceagg, and was set aside."}
      - alert: ForceaggRestarting
        expr: increase(forceagg_faults_total[10m]) > 5
        labels: {severity: critical}
        annotations: {summary: "Partitions keep failing and restoring."}
      - alert: ForceaggThrottled
        expr: rate(forceagg_throttled_seconds_total[5m]) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "A broker's quota holds the service up."}
      - alert: ForceaggPartitionsAdded
        expr: forceagg_partition_count_changed > 0
        labels: {severity: critical}
        annotations: {summary: "Partitions were added to the state or internal topic, so the next start fails."}
      - alert: ForceaggLagging
        expr: sum by (job) (forceagg_consumer_lag_records) > 100000
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The service is far behind its input."}
      - alert: ForceaggSlow
        expr: >-
          histogram_quantile(0.99, sum by (job, le) (rate(forceagg_latency_seconds_bucket[5m]))) > 5
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Results take more than 5 s."}
      - alert: ForceaggDeadLetters
        expr: >-
          sum by (job) (rate(forceagg_dead_letters_total[5m]))
          / sum by (job) (rate(forceagg_messages_total[5m])) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "More than 1% of messages are refused."}
      - alert: ForceaggRebalancing
        expr: increase(forceagg_rebalances_total[15m]) > 10
        labels: {severity: warning}
        annotations: {summary: "Instances keep joining and leaving."}
      - alert: ForceaggCataloguesDiffer
        expr: count by (job) (count by (job, version) (forceagg_catalogue_info)) > 1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Instances run different catalogues."}
      - alert: ForceaggReportsLeftOut
        expr: sum by (job) (forceagg_reports_left_out) > 0
        for: 15m
        labels: {severity: info}
        annotations: {summary: "Stored reports cannot be used with this catalogue."}
      - alert: ForceaggIdsNeverMeet
        expr: >-
          min by (job) (sum by (job, lacks) (forceagg_objects_unmatched))
          / sum by (job) (forceagg_objects) > 0.2
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Reports and assignments name different objects."}
      - alert: ForceaggInputWarnings
        expr: >-
          sum by (job) (rate(forceagg_input_warnings_total[5m]))
          / sum by (job) (rate(forceagg_messages_total[5m])) > 0.01
        for: 15m
        labels: {severity: info}
        annotations: {summary: "Parts of more than 1% of messages are ignored or guessed."}
      - alert: ForceaggTopicRenewed
        expr: >-
          increase(forceagg_topics_renewed_total[1h]) > 0
          or (forceagg_topics_renewed_total > 0 unless forceagg_topics_renewed_total offset 1h)
        labels: {severity: warning}
        annotations: {summary: "A topic was deleted and made anew."}
      - alert: ForceaggReplicasMissing
        expr: max by (job) (forceagg_topic_replicas_missing) > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "A topic has fewer replicas than the cluster could give."}
      - alert: ForceaggCatalogueRefused
        expr: forceagg_catalogue_refused > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The catalogue file is wrong, and a restart would fail."}
      - alert: ForceaggCatalogueUnfit
        expr: >-
          sum by (job, level) (forceagg_clusters_unexplained)
          / sum by (job, level) (forceagg_clusters) > 0.04
          and sum by (job, level) (forceagg_clusters) > 50
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "Over 4% of a level's units fit no template. Run fit --discover."}
      - alert: ForceaggNoClusterer
        # Without the job forceagg-cluster in Prometheus, this never fires.
        expr: >-
          (sum by (job) (forceagg_clusterer_active)
          or 0 * sum by (job) (up{job="forceagg-cluster"})) == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "No copy of forceagg cluster is at work."}
      - alert: ForceaggClustererSlow
        expr: >-
          sum by (job) (rate(forceagg_clusterer_round_seconds_sum[10m]))
          / sum by (job) (rate(forceagg_clusterer_round_seconds_count[10m])) > 30
          or sum by (job) (forceagg_clusterer_lag_records) > 100000
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Clusters lag far behind the objects."}
