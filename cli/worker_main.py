"""The entry point of `gc-worker`. It imports almost nothing before it has taken over the signals."""

from ..common.program import run


def _command() -> None:
    from .worker import app

    app(prog_name="gc-worker")


def main() -> None:
    run(_command, interrupted=0)


if __name__ == "__main__":
    main()
