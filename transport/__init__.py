"""What both ends need to talk gRPC: chunks, channel options, TLS, the token and health checks."""
