apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: gradcode # the job is then NAMESPACE/gradcode
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: gc-master }
  podMetricsEndpoints:
    - { port: metrics, interval: 15s }
