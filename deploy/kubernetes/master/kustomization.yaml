apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [statefulset.yaml, service.yaml, networkpolicy.yaml]
configMapGenerator:
  - name: gc-run
    files: [run.toml]
