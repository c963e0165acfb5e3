apiVersion: v1
kind: Service
metadata:
  name: gc-master
spec:
  clusterIP: None
  publishNotReadyAddresses: true # workers may connect while the master loads its task
  selector: { app.kubernetes.io/name: gc-master }
  ports:
    - { name: grpc, port: 50051, targetPort: grpc }
    - { name: metrics, port: 9464, targetPort: metrics }
