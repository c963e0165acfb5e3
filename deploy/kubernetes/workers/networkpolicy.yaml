# Nothing but the kubelet calls a worker, and a worker calls only DNS and a master's port.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: gc-worker
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: gc-worker }
  policyTypes: [Ingress, Egress]
  egress:
    - ports: [{ port: 53, protocol: UDP }, { port: 53, protocol: TCP }, { port: 50051, protocol: TCP }]
