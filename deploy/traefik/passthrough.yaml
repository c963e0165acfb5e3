# Routes with which Traefik passes TLS on to a master that ends it itself.
tcp:
  routers:
    gradcode:
      entryPoints: [gradcode]
      rule: HostSNI(`*`) # any name, or none, as from a worker that calls an IP address
      service: gradcode
      tls: { passthrough: true }
  services:
    gradcode:
      loadBalancer:
        servers:
          - address: 127.0.0.1:50051
