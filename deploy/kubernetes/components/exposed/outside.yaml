apiVersion: v1
kind: Service
metadata:
  name: gc-master-outside
spec:
  type: LoadBalancer
  selector: { app.kubernetes.io/name: gc-master }
  ports:
    - { name: grpc, port: 50051, targetPort: grpc }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: gc-master-outside
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: gc-master }
  policyTypes: [Ingress]
  ingress:
    - ports: [{ port: 50051 }]
