# Routes with which Traefik ends TLS in front of a master.
http:
  routers:
    gradcode:
      entryPoints: [gradcode]
      rule: Host(`master.example.org`)
      service: gradcode
      tls: {}
  services:
    gradcode:
      loadBalancer:
        serversTransport: gradcode
        servers:
          - url: h2c://127.0.0.1:50051 # HTTP/2 without TLS
  serversTransports:
    gradcode:
      # Traefik answers the workers' pings itself, so it must notice when the master is gone.
      forwardingTimeouts: { dialTimeout: 5s, readIdleTimeout: 3s, pingTimeout: 8s }
tls:
  certificates:
    - certFile: /etc/gradcode/master.pem
      keyFile: /etc/gradcode/master.key
