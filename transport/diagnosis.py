"""Find out whether TLS is why a master cannot be reached.

gRPC reports most failed handshakes as a closed socket, just like a master that is restarting. This asks the
same address again with the standard library, which tells them apart. It sends no token.
"""

import contextlib
import socket
import ssl

from .credentials import Credentials

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + bytes([0, 0, 0, 4, 0, 0, 0, 0, 0])  # and empty settings
TIMEOUT = 3.0


def missing_tls(address: tuple[str, int]) -> str | None:
    """Advice for a caller without TLS if the master uses it, or else None."""
    context = _context()
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    try:
        with socket.create_connection(address, TIMEOUT) as raw, context.wrap_socket(raw):
            return (
                "it uses TLS. Give --tls-ca, or --tls if its certificate is from a public authority. "
                "If it has a public name, a worker needs --join, and its owner --run-dir."
            )
    except OSError:
        return None


def failed_tls(address: tuple[str, int], name: str, own: Credentials) -> str | None:
    """Why a caller with TLS cannot connect, or None if TLS is not the cause."""
    context = _context()
    if own.files:
        with contextlib.suppress(OSError):  # in an encoding that only we can read
            context.load_cert_chain(*own.files)
    if own.authority:
        context.load_verify_locations(cadata=own.authority.decode())
    else:
        context.load_default_certs()
    try:
        with (
            socket.create_connection(address, TIMEOUT) as raw,
            context.wrap_socket(raw, server_hostname=name) as tls,
        ):
            if _speaks_http2(tls):
                return None
    except ssl.SSLCertVerificationError as error:
        if "mismatch" in error.verify_message:
            return (
                f'its certificate is not for "{name}". Use a name that it is for, or give --tls-server-name.'
            )
        return f"its certificate cannot be trusted ({error.verify_message}). Check --tls-ca."
    except OSError:
        if not _is_plain(address):
            return None
        return "it does not use TLS. Leave the --tls flags out, or give it a certificate."
    if not own.certificate:
        return "it wants a client certificate. Give --tls-cert and --tls-key."
    return "it does not accept this --tls-cert, which must be a client certificate from its --tls-client-ca."


def _context() -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.set_alpn_protocols(["h2"])
    return context


def _is_plain(address: tuple[str, int]) -> bool:
    try:
        with socket.create_connection(address, TIMEOUT) as raw:
            return _speaks_http2(raw)
    except OSError:
        return False


def _speaks_http2(connection: socket.socket) -> bool:
    """False if the other end hangs up instead. Silence proves nothing, so it raises."""
    try:
        connection.sendall(PREFACE)
        return connection.recv(9)[3:4] == b"\x04"
    except (ConnectionError, ssl.SSLError):
        return False
