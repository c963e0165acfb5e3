apiVersion: apps/v1
kind: Deployment
metadata:
  name: gc-worker
spec:
  strategy:
    rollingUpdate: { maxSurge: 0, maxUnavailable: 1 } # there may be no spare GPU for a new pod
  template:
    spec:
      tolerations:
        - { key: nvidia.com/gpu, operator: Exists, effect: NoSchedule }
      containers:
        - name: worker
          resources:
            requests: { cpu: "4", memory: 16Gi }
            limits: { cpu: "4", memory: 16Gi, nvidia.com/gpu: 1 }
          volumeMounts:
            - { name: data, mountPath: /data, readOnly: true }
      volumes:
        - { name: data, persistentVolumeClaim: { claimName: gc-data, readOnly: true } }
