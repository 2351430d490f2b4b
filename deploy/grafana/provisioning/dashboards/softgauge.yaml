apiVersion: 1
providers:
  - name: Softgauge
    type: file
    options:
      path: /etc/grafana/dashboards
