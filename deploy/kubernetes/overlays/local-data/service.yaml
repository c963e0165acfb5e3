# A StatefulSet needs a Service, though nothing calls a worker through it.
apiVersion: v1
kind: Service
metadata:
  name: gc-worker
spec:
  clusterIP: None
  selector: { app.kubernetes.io/name: gc-worker }
