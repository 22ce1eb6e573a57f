apiVersion: 1
providers:
  - name: rimlock
    folder: Rimlock
    type: file
    options:
      # Put or mount grafana/dashboards here.
      path: /var/lib/grafana/dashboards/rimlock
