# Workers alone, for a master in another cluster. They need only the Secret gc-access.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: gradcode
resources: [../../workers]
configMapGenerator:
  - name: gc-worker
    behavior: merge
    literals: [GRADCODE_MASTER=master.example.org:50051] # the address of the Service gc-master-outside
patches:
  - target: { kind: Deployment, name: gc-worker }
    # The certificate is for the master's name in its own cluster, so any outside address will do.
    patch: |
      - { op: add, path: /spec/template/spec/containers/0/args/-, value: --tls-server-name=gc-master }
