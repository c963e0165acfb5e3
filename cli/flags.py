"""Flags that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

Overrides = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Override a key, as in train.rounds=300.")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Device = Annotated[str, Option(metavar="D", help="Where the model runs, such as cuda:0.")]


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"gradcode {version('gradcode')}")
        raise Exit


Version = Annotated[
    bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
]

# How a program reaches a master, and proves who it is.
DEFAULT_ADDRESS = "127.0.0.1:50051"
# Its variable is read later, because an invitation or a run folder comes before that, and after the flag.
Master = Annotated[
    str | None, Option(metavar="HOST:PORT", help="The master's address. Default: $GRADCODE_MASTER.")
]
OwnRun = Annotated[
    Path | None,
    Option(
        metavar="DIR", help="Call as the owner of this run, if it has a public name. Needs no other flag."
    ),
]
Tls = Annotated[bool, Option("--tls", help="Use TLS, trusting the public certificate authorities.")]
TlsCa = Annotated[
    Path | None,
    Option(metavar="PEM", envvar="GRADCODE_TLS_CA", help="Use TLS, trusting only this authority."),
]
TlsCert = Annotated[
    Path | None, Option(metavar="PEM", envvar="GRADCODE_TLS_CERT", help="This program's own certificate.")
]
TlsKey = Annotated[Path | None, Option(metavar="PEM", envvar="GRADCODE_TLS_KEY", help="Its private key.")]
TlsServerName = Annotated[
    str | None, Option(metavar="NAME", help="The name in the master's certificate, if not that in --master.")
]
TokenFile = Annotated[
    Path | None,
    Option(
        metavar="FILE", envvar="GRADCODE_TOKEN_FILE", help="Holds the shared token. Default: $GRADCODE_TOKEN."
    ),
]
Insecure = Annotated[bool, Option("--insecure", help="Send the token beyond loopback even without TLS.")]
UseProxy = Annotated[bool, Option("--use-proxy", help="Connect through https_proxy or http_proxy.")]

# For running under a supervisor such as Kubernetes.
HealthListen = Annotated[
    str | None, Option(metavar="HOST:PORT", help="Answer gRPC health checks here, without TLS, for probes.")
]
Stay = Annotated[
    bool, Option("--stay", help="Stay up, idle, when the run is done, so that nothing restarts it.")
]
