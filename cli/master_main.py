"""The entry point of `gc-master`. It imports almost nothing before it has taken over the signals."""

from ..common.program import run


def _command() -> None:
    from .master import app

    app(prog_name="gc-master")


def main() -> None:
    run(_command, interrupted=1)


if __name__ == "__main__":
    main()
