"""The commands of `gc-master`. Each imports what it needs, so that `--help` and `plan` do without torch."""

import asyncio
from pathlib import Path
from typing import Annotated

import typer

from ..common.errors import InputError
from ..common.logs import start_logging
from .plan_command import plan_command

app = typer.Typer(
    help="Train one PyTorch model on machines that are unequal, unreliable and far apart.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

ConfigFile = Annotated[
    Path | None, typer.Argument(metavar="[CONFIG]", help="A TOML file. Without one, the task is digits.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key, as in train.rounds=300."),
]
RunDir = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The run folder. Default: a new one under runs/.")
]
MetricsListen = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="Serve Prometheus metrics on /metrics here.")
]


@app.command()
def serve(
    config: ConfigFile = None,
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Port 0 takes a free one.")
    ] = "127.0.0.1:50051",
    metrics_listen: MetricsListen = None,
    run_dir: RunDir = None,
    overrides: Overrides = None,
) -> None:
    """Run the master. Workers join it with `gc-worker --master HOST:PORT`."""
    from ..training.config_file import load_config

    settings = load_config(config, overrides or [])
    from .serve import Places, serve

    start_logging()
    asyncio.run(serve(settings, Places(listen, metrics_listen, run_dir)))


@app.command()
def demo(
    config: ConfigFile = None,
    workers: Annotated[int, typer.Option(min=1, metavar="K", help="How many worker processes.")] = 4,
    metrics_listen: MetricsListen = None,
    run_dir: RunDir = None,
    overrides: Overrides = None,
) -> None:
    """Run a master and workers of unequal speed on this machine."""
    from ..training.config_file import load_config

    settings = load_config(config, overrides or [])
    if "min_workers" not in settings.cluster.model_fields_set:
        settings = load_config(config, [*(overrides or []), f"cluster.min_workers={workers}"])
    if settings.cluster.min_workers > workers:
        raise InputError(
            f"cluster.min_workers is {settings.cluster.min_workers}, and --workers is {workers}."
        )
    from .demo import demo

    start_logging()
    asyncio.run(demo(settings, workers, metrics_listen, run_dir))


app.command("plan")(plan_command)
