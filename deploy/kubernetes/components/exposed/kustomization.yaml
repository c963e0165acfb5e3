# Lets workers from outside this cluster reach the master. TLS and the token are all that guards the port.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources: [outside.yaml]
