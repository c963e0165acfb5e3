"""The standard health service on a port of its own, without TLS, which the kubelet's probe cannot speak."""

import logging

import grpc
from grpc_health.v1 import health, health_pb2_grpc

from ..common.errors import InputError
from ..common.values import join_address, parse_address

log = logging.getLogger(__name__)


async def serve_health(listen: str, servicer: health.aio.HealthServicer | None = None) -> grpc.aio.Server:
    """It answers from the caller's event loop, so a loop that hangs fails the probe."""
    host, port = parse_address(listen, "--health-listen")
    server = grpc.aio.server(options=[("grpc.so_reuseport", 0), ("grpc.max_receive_message_length", 1024)])
    health_pb2_grpc.add_HealthServicer_to_server(servicer or health.aio.HealthServicer(), server)
    try:
        port = server.add_insecure_port(join_address(host, port))
    except RuntimeError:
        raise InputError(
            f"cannot answer health checks on {listen}: it is in use, or not this machine's."
        ) from None
    await server.start()
    log.info("health checks on %s", join_address(host, port))
    return server
