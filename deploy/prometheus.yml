global:
  scrape_interval: 5s
  evaluation_interval: 5s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: forceagg
    static_configs:
      - targets: ["forceagg:9464"]
  - job_name: forceagg-cluster
    static_configs:
      - targets: ["cluster:9466"]
  - job_name: forceagg-view
    static_configs:
      - targets: ["view:9465"]
