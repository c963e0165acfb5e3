# Scraping, alerts and dashboards for the Prometheus Operator, as kube-prometheus-stack installs it.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources: [../../../grafana, podmonitor.yaml, rules.yaml]
patches:
  - target: { group: monitoring.coreos.com }
    # That chart's Prometheus takes only objects that are labelled with the name of its Helm release.
    patch: |
      - { op: add, path: /metadata/labels, value: { release: kube-prometheus-stack } }
