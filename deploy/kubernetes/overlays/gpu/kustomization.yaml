# A GPU for each worker, and the claim gc-data mounted on /data everywhere. Build the image with TORCH=cuda.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: gradcode
resources: [../../base, data.yaml]
patches:
  - path: worker.yaml
  - path: master.yaml
  - target: { kind: Deployment, name: gc-worker }
    patch: |
      - { op: add, path: /spec/template/spec/containers/0/args/-, value: --device=cuda }
