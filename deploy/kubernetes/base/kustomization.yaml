# One run: a master and its workers. The Secrets gc-access and gc-master-tls are yours to create; see
# docs/guides/kubernetes.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: gradcode
resources: [../master, ../workers]
