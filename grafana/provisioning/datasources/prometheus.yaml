apiVersion: 1
datasources:
  - name: Rimlock Prometheus
    uid: rimlock-prometheus
    type: prometheus
    access: proxy
    url: http://localhost:9090
    jsonData:
      # The scrape interval, from which Grafana works out the window of its rates.
      timeInterval: 15s
