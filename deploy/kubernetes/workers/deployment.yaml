apiVersion: apps/v1
kind: Deployment
metadata:
  name: gc-worker
spec:
  # No replicas here, so that applying again does not undo `kubectl scale`.
  selector:
    matchLabels: { app.kubernetes.io/name: gc-worker }
  template:
    metadata:
      labels: { app.kubernetes.io/name: gc-worker }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: worker
          image: gradcode:0.1.0
          command: [gc-worker]
          args:
            - --health-listen=0.0.0.0:50052
            - --tls-ca=/access/ca.pem
            - --token-file=/access/token
            - --stay
          envFrom:
            - configMapRef: { name: gc-worker }
          env:
            - name: GRADCODE_NAME
              valueFrom:
                fieldRef: { fieldPath: metadata.name }
          ports:
            - { name: health, containerPort: 50052 }
          startupProbe:
            grpc: { port: 50052 }
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            grpc: { port: 50052 }
            timeoutSeconds: 5
            failureThreshold: 12
          resources:
            requests: { cpu: "1", memory: 1Gi }
            limits: { cpu: "1", memory: 4Gi } # PyTorch's threads follow the CPU limit
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: access, mountPath: /access, readOnly: true }
            - { name: tmp, mountPath: /tmp }
            - { name: shm, mountPath: /dev/shm }
      volumes:
        - { name: access, secret: { secretName: gc-access, defaultMode: 288 } } # 0440
        - { name: tmp, emptyDir: {} }
        - { name: shm, emptyDir: { medium: Memory, sizeLimit: 1Gi } }
