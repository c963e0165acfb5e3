"""`gc-master invite` and `revoke`. They change the run folder, which a running master follows."""

import logging
import os
import time
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..common.errors import InputError
from ..common.logs import start_logging
from ..common.text import printable

log = logging.getLogger(__name__)

START_UP_SECONDS = 30.0  # that `invite` waits for a master which was started just before it

Name = Annotated[str, Argument(metavar="NAME", help="The worker's name.")]
RunDir = Annotated[Path, Option(metavar="DIR", help="The folder of a run with a public name.")]


def invite_command(
    name: Name,
    run_dir: RunDir,
    public_name: Annotated[
        str | None,
        Option(metavar="HOST[:PORT]", help="As for `serve`, to invite before the master's first start."),
    ] = None,
) -> None:
    """Print the string with which the worker NAME joins. Any earlier one for NAME stops working."""
    from ..server.access_folder import AccessFolder
    from ..transport.public_name import choose_public_name

    start_logging()
    folder = AccessFolder(run_dir)

    def is_new() -> bool:
        return not folder.has_public_name() and not os.path.exists(run_dir / "rounds.jsonl")

    if public_name is not None:
        public = choose_public_name(public_name, None)
        if is_new():
            folder.make_keys()
            folder.save_public_name(public)
        stored = folder.public_name()
        if public.name not in (stored.name, stored.address) and public.address != stored.address:
            raise InputError(f"the run's public name is {stored.address}. Only `serve` can change it.")
    elif is_new():
        log.info("waiting for `gc-master serve --public-name` to start a run in %s", run_dir)
        give_up_at = time.monotonic() + START_UP_SECONDS
        while is_new() and time.monotonic() < give_up_at:
            time.sleep(0.1)
    print(folder.invite(name).encode())


def revoke_command(name: Name, run_dir: RunDir) -> None:
    """Shut the worker NAME out. A running master drops it within seconds."""
    from ..server.access_folder import AccessFolder

    AccessFolder(run_dir).revoke(name)
    print(printable(f'the invitation of "{name}" is revoked'))
