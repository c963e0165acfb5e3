"""The commands of `gc-master`. Each imports what it needs, so that `--help` and `plan` do without torch."""

import asyncio
import os
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from ..common.errors import InputError
from ..common.logs import start_logging
from . import flags
from .certs import certs_command
from .check import check_command
from .evaluate import evaluate_command
from .export import export_command
from .init import init_command
from .invite import invite_command, revoke_command
from .plan import plan_command
from .predict import predict_command
from .report import report_command
from .resume_hint import resume_hint
from .simulate import simulate_command
from .split import split_command
from .status import status_command
from .stop import stop_command

if TYPE_CHECKING:
    from ..transport.public_name import PublicName

app = Typer(
    help="Train one PyTorch model on machines that are unequal, unreliable and far apart.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

ConfigFile = Annotated[
    Path | None,
    Argument(
        metavar="[CONFIG]",
        help="A TOML file. Default: the settings of the run being resumed, or else digits.",
    ),
]
RunDir = Annotated[Path | None, Option(metavar="DIR", help="The run folder. Default: a new one under runs/.")]
MetricsListen = Annotated[
    str | None, Option(metavar="HOST:PORT", help="Serve Prometheus metrics on /metrics here.")
]


@app.callback()
def _options(version: flags.Version = False) -> None:
    pass


@app.command()
def serve(
    config: ConfigFile = None,
    public_name: Annotated[
        str | None,
        Option(
            metavar="HOST[:PORT]",
            envvar="GRADCODE_PUBLIC_NAME",
            help="How workers reach this machine. The master then makes its own certificates, and admits "
            "those whom you `invite`. A resumed run keeps it.",
        ),
    ] = None,
    listen: Annotated[
        str | None,
        Option(
            metavar="HOST:PORT",
            help=f"Default: {flags.DEFAULT_ADDRESS}, or with a public name its port on every interface. "
            "Port 0 takes a free one.",
        ),
    ] = None,
    metrics_listen: MetricsListen = None,
    run_dir: RunDir = None,
    overrides: flags.Overrides = None,
    health_listen: flags.HealthListen = None,
    stay: flags.Stay = False,
    tls_cert: flags.TlsCert = None,
    tls_key: flags.TlsKey = None,
    tls_client_ca: Annotated[
        Path | None,
        Option(metavar="PEM", envvar="GRADCODE_TLS_CLIENT_CA", help="Admit only certificates from this CA."),
    ] = None,
    token_file: flags.TokenFile = None,
    insecure: Annotated[
        bool, Option("--insecure", help="Listen beyond loopback without TLS and a way to tell who calls.")
    ] = False,
) -> None:
    """Run the master, or resume the run in --run-dir. Workers join with `gc-worker --join` or `--master`."""
    from ..training.config_file import load_config
    from ..transport.access import check_beside_invitations, check_exposure
    from ..transport.credentials import load_credentials

    start_logging()
    settings = load_config(config or _saved_config(run_dir), overrides or [])
    credentials = load_credentials(token_file, tls_cert, tls_key, tls_client_ca, ca_flag="--tls-client-ca")
    public = _public_name(public_name, listen, run_dir)
    if public:
        listen = public.listen
        check_beside_invitations(credentials)
    else:
        listen = flags.DEFAULT_ADDRESS if listen is None else listen
        check_exposure(listen, credentials, insecure=insecure)
    from ..server.serve import ServeOptions, serve
    from . import display

    hint = partial(resume_hint, sys.argv[1:])
    options = ServeOptions(listen, metrics_listen, run_dir, credentials, health_listen, hint, public)
    asyncio.run(serve(settings, options, display, stay=stay))


def _public_name(given: str | None, listen: str | None, run_dir: Path | None) -> "PublicName | None":
    from ..server.access_folder import AccessFolder
    from ..transport.public_name import choose_public_name

    if run_dir:
        return AccessFolder(run_dir).public_name_to_serve(given, listen)
    return None if given is None else choose_public_name(given, listen)


def _saved_config(run_dir: Path | None) -> Path | None:
    """A run that is resumed without a CONFIG keeps its own."""
    if not run_dir or not os.path.exists(run_dir / "rounds.jsonl"):
        return None
    saved = run_dir / "config.json"
    if os.path.isfile(saved) and os.path.getsize(saved):
        return saved
    if os.path.exists(run_dir / "checkpoints"):
        raise InputError(f"{saved} is lost. Give the run's CONFIG, which each checkpoint's state.json holds.")
    return None


@app.command()
def demo(
    config: ConfigFile = None,
    workers: Annotated[int, Option(min=1, metavar="K", help="How many worker processes.")] = 4,
    metrics_listen: MetricsListen = None,
    run_dir: RunDir = None,
    overrides: flags.Overrides = None,
    device: flags.Device = "cpu",
) -> None:
    """Run a master and workers of unequal speed on this machine."""
    from ..training.config_file import load_config

    source, overrides = config or _saved_config(run_dir), overrides or []
    given = load_config(config, overrides).cluster.model_fields_set if config else set()
    defaults = {"min_workers": workers, "sideline": "false"}  # on shared cores one worker alone is quickest
    added = [f"cluster.{key}={value}" for key, value in defaults.items() if key not in given]
    settings = load_config(source, added + overrides)
    needed = settings.cluster.min_workers
    if needed > workers:
        raise InputError(f"cluster.min_workers is {needed}, and --workers is {workers}.")
    from .demo import demo

    start_logging()
    asyncio.run(demo(settings, workers, device, metrics_listen, run_dir))


app.command("init")(init_command)
app.command("check")(check_command)
app.command("split")(split_command)
app.command("export")(export_command)
app.command("evaluate")(evaluate_command)
app.command("predict")(predict_command)
app.command("plan")(plan_command)
app.command("simulate")(simulate_command)
app.command("report")(report_command)
app.command("status")(status_command)
app.command("stop")(stop_command)
app.command("invite")(invite_command)
app.command("revoke")(revoke_command)
app.command("certs")(certs_command)
