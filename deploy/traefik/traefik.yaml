# Traefik's own settings: traefik --configFile=traefik.yaml. docs/guides/proxies.md explains them.
global:
  checkNewVersion: false
  sendAnonymousUsage: false
entryPoints:
  gradcode:
    address: ":443"
    transport:
      respondingTimeouts:
        readTimeout: 0 # it limits a whole request, and a worker's stay is one request
providers:
  file:
    filename: /etc/traefik/routes.yaml # a copy of gradcode.yaml or of passthrough.yaml
