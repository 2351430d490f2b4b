global:
  scrape_interval: 30s
  evaluation_interval: 30s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: softgauge  # the rules and the dashboard look for this name
    static_configs:
      - targets: ["softgauge:9464"]
