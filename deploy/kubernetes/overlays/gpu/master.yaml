apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: gc-master
spec:
  template:
    spec:
      containers:
        - name: master
          resources:
            requests: { cpu: "4", memory: 12Gi }
            limits: { cpu: "4", memory: 12Gi }
          volumeMounts:
            - { name: data, mountPath: /data, readOnly: true }
      volumes:
        - { name: data, persistentVolumeClaim: { claimName: gc-data, readOnly: true } }
