"""A real nginx or Traefik on loopback, with the files of deploy/ but for their addresses and paths.

with Nginx(tool("nginx"), folder, master.address, certs=folder / "certs") as proxy:
    ...  # workers call proxy.address, with --tls-ca certs/ca.pem
    proxy.kill()
    proxy.start()
"""

import os
import signal
from pathlib import Path

from cluster import TESTS, Process, free_address

DEPLOY = TESTS.parent / "deploy"


class Proxy:
    """A proxy in front of the address `master`, which can be killed and started again at its own `address`.

    It ends TLS with `certs`, a folder from `gc-master certs`. Without one it passes TCP through.
    """

    READY: str  # in its log

    def __init__(self, program, folder, master, certs=None, address=None):
        self.program, self.master, self.certs = Path(program), master, certs and Path(certs).resolve()
        self._listen = address or free_address()
        self.address = self._listen.replace("127.0.0.1", "localhost")  # a name, since TLS routes by it
        self.folder = Path(folder, type(self).__name__.lower()).resolve()
        self.folder.mkdir(exist_ok=True)
        self._command = [program, *self._configure()]
        self.process, self._earlier_log = None, ""

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()
        print(f"--- {self.program}\n{self._earlier_log[-3000:]}")

    def start(self):
        self.process = Process(self._command, self.folder)
        self.process.says(self.READY)

    def kill(self):
        if self.process:
            os.killpg(self.process.pid, signal.SIGKILL)  # nginx has children
            self.process.wait()
            self.process, self._earlier_log = None, self._earlier_log + self.process.log

    def _configure(self):
        """Write the program's files, and return its arguments."""
        raise NotImplementedError

    def _routes(self, folder, suffix):
        """The shipped file that leads to the master."""
        text = (DEPLOY / folder / f"{'gradcode' if self.certs else 'passthrough'}{suffix}").read_text()
        text = _replace(text, "127.0.0.1:50051", self.master)
        if self.certs:
            text = _replace(text, "master.example.org", "localhost")
            text = _replace(text, "/etc/gradcode", self.certs)
        return text


class Nginx(Proxy):
    READY = "start worker process"

    def _configure(self):
        text = _replace(self._routes("nginx", ".conf"), "listen 443", f"listen {self._listen}")
        if self.certs:
            kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
            folders = "".join(f"{kind}_temp_path {kind};\n" for kind in kinds)
            text = f"events {{}}\nhttp {{\naccess_log off;\n{folders}{text}}}\n"
        else:
            module = "usr/lib/nginx/modules/ngx_stream_module.so"
            fetched = self.program.parents[1] / "debian" / module  # by scripts/fetch-programs
            text = f"load_module {fetched if fetched.exists() else '/' + module};\nevents {{}}\n{text}"
        (self.folder / "nginx.conf").write_text(text)
        own = "daemon off; pid nginx.pid; error_log stderr notice;"
        return ["-p", self.folder, "-c", "nginx.conf", "-e", "stderr", "-g", own]


class Traefik(Proxy):
    READY = "Adding (TLS )?route|Adding Passthrough route"  # its port opens before it has any

    def _configure(self):
        (self.folder / "routes.yaml").write_text(self._routes("traefik", ".yaml"))
        text = _replace((DEPLOY / "traefik/traefik.yaml").read_text(), '":443"', self._listen)
        text = _replace(text, "/etc/traefik", self.folder) + "log: { level: DEBUG, noColor: true }\n"
        (self.folder / "traefik.yaml").write_text(text)
        return ["--configFile=traefik.yaml"]


def _replace(text, old, new):
    assert old in text, f"{old} is not in:\n{text}"
    return text.replace(old, str(new))
