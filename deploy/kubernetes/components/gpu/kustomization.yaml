# A GPU for each worker, and your claim gc-data on /data in every pod: the master reads it too, to evaluate.
# Build the image with TORCH=cuda. The patches name targets, so they also suit a cluster with only workers.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - target: { name: gc-worker, kind: Deployment }
    patch: |
      - { op: add, path: /spec/template/spec/containers/0/args/-, value: --device=cuda }
      - op: replace
        path: /spec/template/spec/containers/0/resources
        value: { limits: { cpu: "4", memory: 16Gi, nvidia.com/gpu: 1 } }
      - op: add
        path: /spec/template/spec/tolerations
        value: [{ key: nvidia.com/gpu, operator: Exists, effect: NoSchedule }]
      # There may be no spare GPU for a new pod.
      - { op: add, path: /spec/strategy, value: { rollingUpdate: { maxSurge: 0, maxUnavailable: 1 } } }
  - target: { name: gc-master, kind: StatefulSet }
    patch: |
      - op: replace
        path: /spec/template/spec/containers/0/resources
        value: { limits: { cpu: "4", memory: 12Gi } }
  - target: { group: apps }
    patch: |
      - op: add
        path: /spec/template/spec/containers/0/volumeMounts/-
        value: { name: data, mountPath: /data, readOnly: true }
      - op: add
        path: /spec/template/spec/volumes/-
        value: { name: data, persistentVolumeClaim: { claimName: gc-data, readOnly: true } }
