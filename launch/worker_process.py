"""The process of a local worker. It stays until its master ends it, so any exit of its own is a failure."""

import threading
from pathlib import Path

from ..common.program import run
from .children import end_with_parent, read_arguments
from .failures import Failure


def _work() -> None:
    arguments = read_arguments()
    end_with_parent()
    from ..transport.credentials import Credentials
    from ..transport.remote import Remote
    from ..worker.settings import Settings
    from .working import work_until_dismissed

    def save(failure: Failure) -> None:
        if arguments["failure_file"]:
            failure.save(Path(arguments["failure_file"]))

    master = Remote(arguments["address"], Credentials(arguments["token"]))
    work_until_dismissed(Settings(master, **arguments["settings"]), save)
    threading.Event().wait()


if __name__ == "__main__":
    run(_work, interrupted=1)
