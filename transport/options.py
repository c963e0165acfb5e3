"""The protocol's version and limits, and both ends' gRPC options. They must agree, so they live together."""

# Sent with each refusal, which tells it from a proxy's answer with the same status.
REFUSED_BY_MASTER = (("gradcode-refused", "1"),)
PROTOCOL = 2
SERVICE = "gradcode.v1.Master"
MAX_MESSAGE = 8 * 2**20
HELLO_TIMEOUT = 10.0  # seconds for the handshake, and again for the first message
MAX_NAME = 253  # a host name's limit

Options = list[tuple[str, int]]


def name_fault(name: str) -> str | None:
    """Why this cannot be a worker's name, or None."""
    if not name.strip() or len(name) > MAX_NAME:
        return f"a worker's name must have 1 to {MAX_NAME} characters, not all of them spaces"
    return None if name.isprintable() else "a worker's name must not hold control characters"


def _shared(ping_every: float, ping_timeout: float) -> Options:
    return [
        ("grpc.max_receive_message_length", MAX_MESSAGE),
        ("grpc.keepalive_time_ms", int(ping_every * 1000)),
        ("grpc.keepalive_timeout_ms", int(ping_timeout * 1000)),
        ("grpc.http2.ping_timeout_ms", int(ping_timeout * 1000)),
        ("grpc.keepalive_permit_without_calls", 1),
        ("grpc.http2.max_pings_without_data", 0),
    ]


def master_options() -> Options:
    """A silent worker costs the others nothing, so the master is the more patient end."""
    return [
        *_shared(ping_every=10, ping_timeout=20),
        ("grpc.so_reuseport", 0),  # or a second master would silently share the port
        ("grpc.http2.min_ping_interval_without_data_ms", 1000),
        ("grpc.server_handshake_timeout_ms", int(HELLO_TIMEOUT * 1000)),
        ("grpc.max_connection_idle_ms", 60_000),  # for a connection with no call
    ]


def worker_options(*, use_proxy: bool = False) -> Options:
    """For a channel that serves one attempt, so that each looks the name up afresh and has no backoff."""
    return [
        *_shared(ping_every=3, ping_timeout=8),
        ("grpc.enable_http_proxy", int(use_proxy)),
        ("grpc.use_local_subchannel_pool", 1),
        ("grpc.enable_retries", 0),  # they keep a copy of what was sent
        ("grpc.min_reconnect_backoff_ms", 5000),  # in truth the time allowed for connecting
    ]
