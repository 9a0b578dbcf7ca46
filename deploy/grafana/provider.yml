apiVersion: 1
providers:
  - name: creditnotes
    type: file
    options:
      path: /etc/grafana/dashboards
