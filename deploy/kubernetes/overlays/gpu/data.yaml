# Fill it with the data, and set task.root to a folder under /data. The master reads it too, to evaluate.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: gc-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: { storage: 100Gi }
