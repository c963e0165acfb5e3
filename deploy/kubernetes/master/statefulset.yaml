apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: gc-master
spec:
  serviceName: gc-master
  replicas: 1 # a run has one master
  podManagementPolicy: Parallel # or a pod that fails on a bad config would block the fix from rolling out
  selector:
    matchLabels: { app.kubernetes.io/name: gc-master }
  template:
    metadata:
      labels: { app.kubernetes.io/name: gc-master }
    spec:
      terminationGracePeriodSeconds: 120 # time for the last checkpoint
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
        - name: master
          image: gradcode:0.1.0
          command: [gc-master, serve]
          args:
            - /config/run.toml
            - --listen=0.0.0.0:50051
            - --health-listen=0.0.0.0:50052 # the kubelet's probe cannot speak TLS
            - --metrics-listen=0.0.0.0:9464
            - --run-dir=/work/run
            - --tls-cert=/tls/tls.crt
            - --tls-key=/tls/tls.key
            - --token-file=/access/token
            - --stay
          ports:
            - { name: grpc, containerPort: 50051 }
            - { name: health, containerPort: 50052 }
            - { name: metrics, containerPort: 9464 }
          startupProbe:
            grpc: { port: 50052 }
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            grpc: { port: 50052 }
            timeoutSeconds: 5
            failureThreshold: 12
          readinessProbe:
            grpc: { port: 50052, service: gradcode.v1.Master }
            periodSeconds: 2
            timeoutSeconds: 5
          resources:
            requests: { cpu: "1", memory: 2Gi }
            limits: { cpu: "2", memory: 4Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: work, mountPath: /work }
            - { name: config, mountPath: /config, readOnly: true }
            - { name: tls, mountPath: /tls, readOnly: true }
            - { name: access, mountPath: /access, readOnly: true }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: config, configMap: { name: gc-run } }
        - { name: tls, secret: { secretName: gc-master-tls, defaultMode: 288 } } # 0440
        - { name: access, secret: { secretName: gc-access, defaultMode: 288 } }
        - { name: tmp, emptyDir: {} }
  volumeClaimTemplates:
    - metadata: { name: work }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 20Gi }
