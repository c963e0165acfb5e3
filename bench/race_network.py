"""Hosts in network namespaces of their own, each on a shaped link to one switch. It needs root."""

import os
import subprocess
from itertools import count

_networks = count()
BURST_SECONDS = 0.002  # what a link may send at once, though never less than a few packets


def _run(*command):
    try:
        subprocess.run(command, check=True, capture_output=True, text=True)
    except FileNotFoundError:
        raise SystemExit(f"{command[0]} is not installed. It comes with iproute2.") from None
    except subprocess.CalledProcessError as error:
        raise SystemExit(f"`{' '.join(command)}` failed: {error.stderr.strip()} Are you root?") from None


class Network:
    """`links` are in Mbit/s, or None for no shaping. The namespaces reach nothing but each other."""

    def __init__(self, links):
        self.links, self._prefix, self._made = links, f"gradcode-race-{os.getpid()}-{next(_networks)}", []

    def address(self, host):
        return f"10.77.0.{host + 1}"

    def inside(self, host):
        return ["ip", "netns", "exec", f"{self._prefix}-{host}"]

    def __enter__(self):
        try:
            switch = self._namespace("switch")
            _run("ip", "-n", switch, "link", "add", "hub", "up", "type", "bridge")
            for host, rate in enumerate(self.links):
                own, port = self._namespace(host), f"port{host}"
                _run(
                    "ip",
                    "-n",
                    switch,
                    "link",
                    "add",
                    port,
                    "type",
                    "veth",
                    "peer",
                    "name",
                    "eth0",
                    "netns",
                    own,
                )
                _run("ip", "-n", switch, "link", "set", port, "master", "hub", "up")
                _run("ip", "-n", own, "address", "add", f"{self.address(host)}/24", "dev", "eth0")
                for device in ("lo", "eth0"):
                    _run("ip", "-n", own, "link", "set", device, "up")
                for namespace, device in ((switch, port), (own, "eth0")) if rate else ():
                    burst = max(int(rate * 1e6 / 8 * BURST_SECONDS), 16_000)
                    limits = ("rate", f"{rate}mbit", "burst", str(burst), "latency", "200ms")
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
