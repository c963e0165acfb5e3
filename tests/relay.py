"""A link on loopback that a test can slow down, cut, or silence."""

import contextlib
import socket
import threading
import time


class Relay:
    def __init__(self, target, bytes_per_second=None, *, record=False):
        self.target, self.rate = target, bytes_per_second
        self.cut_inside_upload = False
        self.bytes_down = 0  # towards the callers
        self.sent_up = bytearray() if record else None  # all that the callers sent
        self._sockets, self._silenced = [], set()
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._sockets.append(self._listener)
        self.cut()

    def cut(self):
        sockets, self._sockets = self._sockets, []
        for each in sockets:
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()

    def silence(self):
        """Today's connections swallow everything, and neither end is told. New ones work."""
        self._silenced.update(self._sockets)

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                host, port = self.target.rsplit(":", 1)
                try:
                    far = socket.create_connection((host, int(port)))
                except OSError:
                    near.close()
                    continue
                self._sockets += [near, far]
                for source, sink in ((near, far), (far, near)):
                    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(
                        target=self._carry, args=(source, sink, source is near), daemon=True
                    ).start()

    def _carry(self, source, sink, upwards):
        with contextlib.suppress(OSError):
            while data := source.recv(4096 if self.rate else 65536):
                if upwards and self.cut_inside_upload and len(data) > 4000:  # nothing else is so long
                    self.cut_inside_upload = False
                    sink.sendall(data[:-5000])
                    self.cut()
                self.bytes_down += 0 if upwards else len(data)
                if upwards and self.sent_up is not None:
                    self.sent_up += data
                if self.rate:
                    time.sleep(len(data) / self.rate)
                if source not in self._silenced:
                    sink.sendall(data)
        if source not in self._silenced:
            with contextlib.suppress(OSError):
                sink.shutdown(socket.SHUT_RDWR)
