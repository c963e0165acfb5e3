apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: gc-master
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: gc-master }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: gc-worker }
      ports: [{ port: 50051 }]
    - from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: monitoring }
      ports: [{ port: 9464 }]
