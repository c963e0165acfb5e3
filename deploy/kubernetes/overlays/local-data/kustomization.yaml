# Each worker keeps a shard on a volume of its own, and the master has no data. docs/guides/kubernetes.md says
# how to fill the volumes.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: gradcode
resources: [../../base, service.yaml]
configMapGenerator:
  - name: gc-run
    behavior: replace
    files: [run.toml]
patches:
  - target: { kind: Deployment, name: gc-worker }
    path: workers.yaml
    options: { allowKindChange: true }
replacements: # so that an image named in base also serves the container that fills the volume
  - source: { kind: StatefulSet, name: gc-worker, fieldPath: spec.template.spec.containers.0.image }
    targets:
      - select: { kind: StatefulSet, name: gc-worker }
        fieldPaths: [spec.template.spec.initContainers.0.image]
