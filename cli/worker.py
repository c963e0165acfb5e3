"""The command line of `gc-worker`."""

import asyncio
import os
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated

from typer import Context, Option, Typer

from ..common.errors import InputError
from ..common.files import cache_folder
from ..common.logs import start_logging
from ..common.values import parse_delay, parse_duration
from ..transport.invitation import JOIN_VARIABLE, looks_like_invitation, read_invitation
from ..transport.options import name_fault
from ..worker.settings import Settings
from . import flags
from .connecting import ConnectionFlags

app = Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


@app.command(context_settings={"allow_extra_args": True})  # the usual error would repeat them
def work(
    context: Context,
    join: Annotated[
        str | None,
        Option(
            metavar="STRING",
            envvar=JOIN_VARIABLE,
            help="What `gc-master invite` printed. Prefer the variable: other users can see a command line.",
        ),
    ] = None,
    master: flags.Master = None,
    name: Annotated[
        str | None,
        Option(
            envvar="GRADCODE_NAME",
            help="Unique in the run. Default: the invited name, or else host name and process id.",
        ),
    ] = None,
    data_root: Annotated[
        list[Path] | None,
        Option(
            metavar="DIR",
            help='Replaces task.root on this worker. With cluster.data = "local" it is a shard, and may be '
            "repeated.",
        ),
    ] = None,
    task: Annotated[
        str | None, Option(metavar="MODULE:CLASS", help="Your own task, if the run has one.")
    ] = None,
    cache_dir: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            envvar="GRADCODE_CACHE_DIR",
            help="Keeps frozen weights that the master had to send. Default: gradcode under XDG_CACHE_HOME.",
        ),
    ] = None,
    device: flags.Device = "cpu",
    threads: Annotated[int | None, Option(min=1, metavar="N", help="Default: the cores it may use.")] = None,
    micro_batch: Annotated[
        int | None, Option(min=1, metavar="N", help="Compute a batch in pieces of at most this many samples.")
    ] = None,
    loader_threads: Annotated[
        int | None, Option(min=0, metavar="N", help="Threads that read samples ahead. Default: the task's.")
    ] = None,
    bfloat16: Annotated[bool, Option("--bfloat16", help="Compute the loss under bfloat16 autocast.")] = False,
    delay: Annotated[
        str, Option(metavar="SHIFT,MEAN", help="Rehearse a straggler: wait SHIFT plus an exponential time.")
    ] = "0,0",
    connect_timeout: Annotated[
        str, Option(metavar="SECONDS", help="Give up after this long without a master.")
    ] = "600",
    health_listen: flags.HealthListen = None,
    stay: flags.Stay = False,
    tls: flags.Tls = False,
    tls_ca: flags.TlsCa = None,
    tls_cert: flags.TlsCert = None,
    tls_key: flags.TlsKey = None,
    tls_server_name: flags.TlsServerName = None,
    token_file: flags.TokenFile = None,
    insecure: flags.Insecure = False,
    use_proxy: flags.UseProxy = False,
    version: flags.Version = False,
    batch_seconds: Annotated[float, Option(min=0, hidden=True)] = 0.0,
) -> None:
    """Compute gradients for a master. The run's settings come from there."""
    os.environ.pop(JOIN_VARIABLE, None)  # or every process that the task starts would inherit it
    _refuse_arguments(context.args, may_be_secret=join is not None)
    invitation = None if join is None else read_invitation(join)
    if invitation:
        if name not in (None, invitation.name):
            raise InputError(
                f'the invitation is for the name "{invitation.name}". Leave out --name and GRADCODE_NAME.'
            )
        name = invitation.name
    lasting_name = name or socket.gethostname()
    name = f"{socket.gethostname()}-{os.getpid()}" if name is None else name
    fault = name_fault(name)
    if fault:
        raise InputError(f"--name: {fault}.")
    for root in data_root or ():
        if not root.exists():
            raise InputError(f"--data-root {root} does not exist.")
    connection = ConnectionFlags(
        master=master,
        tls=tls,
        tls_ca=tls_ca,
        tls_cert=tls_cert,
        tls_key=tls_key,
        tls_server_name=tls_server_name,
        token_file=token_file,
        insecure=insecure,
        use_proxy=use_proxy,
    )
    settings = Settings(
        master=connection.invited_remote(invitation) if invitation else connection.remote(),
        name=name,
        task=task,
        data_roots=tuple(data_root or ()),
        lasting_name=lasting_name,
        cache_dir=cache_dir or cache_folder(),
        device=device,
        threads=threads,
        micro_batch=micro_batch,
        loader_threads=loader_threads,
        bfloat16=bfloat16,
        batch_seconds=batch_seconds,
        delay=parse_delay(delay),
        connect_timeout=parse_duration(connect_timeout, "--connect-timeout"),
        health_listen=health_listen,
        stay=stay,
        site="TORCHELASTIC_RUN_ID" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1,
    )
    from ..worker.client import Client

    start_logging()
    if settings.site and os.environ["RANK"] != "0":
        from ..worker.ranks import Ranks

        # In a thread, because a signal's handler cannot run while this one waits inside a collective.
        ThreadPoolExecutor(1).submit(lambda: Ranks(settings).follow()).result()
    else:
        asyncio.run(Client(settings).run())


def _refuse_arguments(words: list[str], *, may_be_secret: bool) -> None:
    if words and (may_be_secret or looks_like_invitation("".join(words))):
        raise InputError("unexpected extra argument. An invitation goes after --join, whole or in quotes.")
    if words:
        raise InputError(f"unexpected extra argument ({' '.join(words)}). See --help.")
