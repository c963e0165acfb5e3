apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [deployment.yaml, networkpolicy.yaml]
configMapGenerator:
  - name: gc-worker
    literals: [GRADCODE_MASTER=gc-master:50051]
