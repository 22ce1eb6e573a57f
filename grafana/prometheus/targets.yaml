# The --http address of each process. The dashboards and rules need both labels.
- targets: ["127.0.0.1:7411", "127.0.0.1:7412", "127.0.0.1:7413"]
  labels: { cell: rimlock, role: server }
- targets: ["127.0.0.1:7410"]
  labels: { cell: rimlock, role: proxy }
- targets: ["127.0.0.1:7480"]
  labels: { cell: rimlock, role: gateway }
