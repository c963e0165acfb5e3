"""Hosts in network namespaces of their own, each on a shaped link to one switch. It needs root."""

import ctypes
import os
import subprocess
from itertools import count

_networks = count()
BURST_BYTES = 4000  # what a link may send at once
QUEUE_BYTES = 2**22  # more than TCP fills, so that no packet is lost


def _run(*command):
    try:
        subprocess.run(command, check=True, capture_output=True, text=True)
    except FileNotFoundError:
        raise SystemExit(f"{command[0]} is not installed. It comes with iproute2.") from None
    except subprocess.CalledProcessError as error:
        raise SystemExit(f"`{' '.join(command)}` failed: {error.stderr.strip()} Are you root?") from None


class Network:
    """A namespace for each link, with a rate in Mbit/s or None, and no delay. They reach only each other."""

    def __init__(self, links):
        self.links, self._prefix, self._made = links, f"gradcode-race-{os.getpid()}-{next(_networks)}", []

    def address(self, host):
        return f"10.77.0.{host + 1}"

    def move_to(self, host):
        """Put the calling process, which must have one thread, on this host."""
        with open(f"/run/netns/{self._prefix}-{host}") as namespace:
            if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), 0):
                raise OSError(ctypes.get_errno(), "cannot enter a network namespace")

    def __enter__(self):
        try:
            switch = self._namespace("switch")
            _run("ip", "-n", switch, "link", "add", "hub", "up", "type", "bridge")
            for host, rate in enumerate(self.links):
                own, port = self._namespace(host), f"port{host}"
                _run(*f"ip -n {switch} link add {port} type veth peer name eth0 netns {own}".split())
                _run("ip", "-n", switch, "link", "set", port, "master", "hub", "up")
                _run("ip", "-n", own, "address", "add", f"{self.address(host)}/24", "dev", "eth0")
                for device in ("lo", "eth0"):
                    _run("ip", "-n", own, "link", "set", device, "up")
                limits = ("rate", f"{rate}mbit", "burst", str(BURST_BYTES), "limit", str(QUEUE_BYTES))
                for namespace, device in ((switch, port), (own, "eth0")) if rate else ():
                    _run("tc", "-n", namespace, "qdisc", "add", "dev", device, "root", "tbf", *limits)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        while self._made:
            subprocess.run(["ip", "netns", "delete", self._made.pop()])

    def _namespace(self, name):
        _run("ip", "netns", "add", f"{self._prefix}-{name}")
        self._made.append(f"{self._prefix}-{name}")
        return self._made[-1]
