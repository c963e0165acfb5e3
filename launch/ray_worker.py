"""What runs on a Ray node: one worker, inside the process of an actor. It needs no file of the caller's."""

import os
from collections import deque

from . import caller
from .failures import Failure


def work(
    *,
    name: str,
    address: str,
    token: str,
    authority: bytes,
    task: str | None,
    pickled: bytes | None,
    device: str,
    threads: int,
) -> Failure | None:
    """Returns the newest exception, which is `fatal` unless the master has ended the run."""
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # as in `gc-worker`, and before the imports
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    from ..common.files import cache_folder
    from ..transport.credentials import Credentials
    from ..transport.remote import Remote
    from ..worker.settings import Settings
    from .working import work_until_dismissed

    newest: deque[Failure] = deque(maxlen=1)
    try:
        if pickled:
            caller.receive(pickled)
        master = Remote(address, Credentials(token, authority=authority))
        settings = Settings(master, name, task=task, cache_dir=cache_folder(), device=device, threads=threads)
        work_until_dismissed(settings, newest.append)
    except Exception as error:
        return Failure.of(error, name)
    return newest.pop() if newest else None
