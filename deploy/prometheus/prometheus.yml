global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [alerts.yml]

# One job for each run, with "gradcode" in its name. Only the master is scraped: it reports on the workers.
scrape_configs:
  - job_name: gradcode
    static_configs:
      - targets: ["master:9464"]
