"""`gc-master simulate`: compare schemes, or try a cluster, on a virtual clock."""

import logging
import math
import signal
from dataclasses import replace
from pathlib import Path
from statistics import fmean, stdev
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ..common.errors import InputError, RunError
from ..common.logs import start_logging
from ..common.program import STOP_SIGNALS
from ..common.text import byte_size, duration, printable, suggestion
from ..common.values import parse_delay
from .flags import Device, Overrides

if TYPE_CHECKING:
    from ..rounds.results import AtRate, Results
    from ..simulator.shard_results import LocalResults
    from ..simulator.stragglers import Stragglers
    from ..training.config import Config

log = logging.getLogger(__name__)

PAPER_WORKERS, PAPER_TAU = 10, "1.1"
ALONE = "fastest alone"  # the row that a fleet is compared with


def simulate_command(
    out: Annotated[Path, Option(metavar="DIR", help="For the results. Runs that it holds are not repeated.")],
    config: Annotated[Path | None, Argument(metavar="[CONFIG]", help="A TOML file. Default: digits.")] = None,
    schemes: Annotated[
        str | None,
        Option(metavar="A,B", help='Schemes, "ideal" among them, or "all". Default: coding.scheme.'),
    ] = None,
    seeds: Annotated[int, Option(min=1, metavar="N", help="How many, from train.seed on.")] = 3,
    tune: Annotated[bool, Option("--tune", help="Also find each scheme's best learning rate.")] = False,
    workers: Annotated[int | None, Option(min=1, metavar="K", help="Default: 10, or one a --delay.")] = None,
    tau: Annotated[
        str | None, Option(metavar="T|auto", help="The deadline in the paper's model. Default: 1.1.")
    ] = None,
    psi: Annotated[
        str | None, Option(metavar="MIN,MAX", help="The range of its workers' rates. Default: 0.1,2.")
    ] = None,
    estimate_p: Annotated[
        bool, Option("--estimate-p", help="Let the master learn p, which the paper takes as known.")
    ] = False,
    delay: Annotated[
        list[str] | None,
        Option(metavar="SHIFT,MEAN", help="In place of the paper's model: a worker's time. Repeat it."),
    ] = None,
    replay: Annotated[
        Path | None, Option(metavar="RUN", help="In place of the paper's model: a live run's latencies.")
    ] = None,
    fleet: Annotated[
        Path | None, Option(metavar="FILE", help="In place of the paper's model: devices and links, in TOML.")
    ] = None,
    loss_samples: Annotated[int, Option(min=1, metavar="N", help="Samples that measure the loss.")] = 8192,
    jobs: Annotated[
        int | None, Option(min=1, metavar="N", help="Runs at a time. Default: one a core.")
    ] = None,
    device: Device = "cpu",
    overrides: Overrides = None,
) -> None:
    """Train on a virtual clock, on a fleet of your own or with made-up or replayed stragglers."""
    from ..simulator.fleet import Fleet, load_fleet
    from ..simulator.replay import load_replay
    from ..training.config_file import load_config

    start_logging()
    given: dict[str, object] = {"--tau": tau, "--psi": psi, "--estimate-p": estimate_p}
    if fleet:
        _refuse("--fleet", given | {"--workers": workers, "--delay": delay, "--replay": replay})
        stragglers: Stragglers | Fleet = load_fleet(fleet)
        settings = load_config(config, overrides or [])
    elif replay:
        _refuse("--replay", given | {"--workers": workers, "--delay": delay})
        stragglers = load_replay(replay)
        saved = (replay if replay.is_dir() else replay.parent) / "config.json"
        settings = load_config(config or (saved if saved.is_file() else None), overrides or [])
    elif delay:
        _refuse("--delay", given)
        stragglers, settings = _delays(delay, workers), load_config(config, overrides or [])
    else:
        settings = _with_tau(load_config(config, overrides or []), tau)
        estimated = estimate_p or settings.cluster.deadline == "auto"
        stragglers = _paper_model(workers or PAPER_WORKERS, psi, estimated)
    names = _scheme_names(schemes or settings.coding.scheme, local=settings.local)

    from ..simulator.pool import Pool
    from ..simulator.shard_results import LocalResults
    from ..simulator.sites import find_roots, survey
    from ..simulator.sweep import Sweep, arm
    from ..training.completion import load_run
    from .progress import show_progress

    roots = find_roots(settings, stragglers)
    settings = survey(settings, roots) if roots else load_run(settings)[1]
    log.info("%s", stragglers.describe())
    arms = {name: arm(settings, name, tune=tune) for name in names}
    if isinstance(stragglers, Fleet) and not roots:  # no machine could train alone on local data
        batch = 2**20 if settings.train.batch_size == "full" else settings.train.batch_size
        exact = arm(
            settings.changed(
                train={"local_steps": 1, "rounds": settings.train.rounds * settings.train.local_steps}
            ),
            "ideal",
            tune=tune,
        )
        arms[ALONE] = replace(exact, fleet=stragglers.fastest_alone(batch))
    for number in STOP_SIGNALS:
        signal.signal(number, _stop)
    with Pool(show_progress, jobs) as pool:
        results = Sweep(settings, arms, stragglers, seeds, out, loss_samples, device, roots=roots).run(pool)
    _print_table(results)
    if isinstance(results, LocalResults):
        _print_shards(results)
    print(
        printable(
            f"The results are in {out / 'results.json'}. For plots, run `gc-master report` on that folder."
        )
    )
    schemes_run = [results.schemes[name] for name in names]
    tried = [each for scheme in schemes_run for each in (scheme, scheme.tuned) if each]
    if all(error for each in tried for error in each.errors):
        hint = "" if replay or delay or fleet else " Under the paper's model, the deadline is --tau."
        first = tried[0].errors[0] or ""
        raise RunError(f"every run failed, the first with: {first}{hint * ('deadline' in first)}")


def _stop(*_: object) -> None:
    raise SystemExit("stopped. Finished runs are kept, so the same command goes on from here.")


def _refuse(flag: str, others: dict[str, object]) -> None:
    for other, value in others.items():
        if value:
            hint = " The deadline is cluster.deadline." * (other == "--tau")
            raise InputError(f"{flag} says how the workers behave, so {other} does not apply.{hint}")


def _scheme_names(text: str, *, local: bool) -> list[str]:
    from ..planner.schemes import SCHEMES
    from ..training.config import LOCAL_SCHEMES

    known = ["ideal", *reversed(LOCAL_SCHEMES if local else list(SCHEMES))]
    names = list(dict.fromkeys(text.lower().replace(",", " ").split()))
    for name in [] if names == ["all"] else names or [""]:
        if name in SCHEMES and name not in known:
            raise InputError(
                f'--schemes: "{name}" needs every worker to hold all the data, and cluster.data is "local". '
                f"Choose among {', '.join(known)}."
            )
        if name not in known:
            raise InputError(f'--schemes: unknown scheme "{name}". {suggestion(name, known)}')
    return known if names == ["all"] else names


def _with_tau(settings: "Config", tau: str | None) -> "Config":
    if "deadline" in settings.cluster.model_fields_set:
        log.warning("under the paper's model the deadline is --tau, so cluster.deadline is not used")
    written = (tau or PAPER_TAU).strip().lower()
    if written == "auto":
        return settings.changed(cluster={"deadline": "auto"})
    if not 1 < (deadline := _number(written)) <= 1e9:
        raise InputError(
            f'--tau must be "auto" or a number above 1, since nobody answers sooner, not "{tau}".'
        )
    longest = max(deadline, settings.cluster.max_deadline)
    return settings.changed(cluster={"deadline": deadline, "max_deadline": longest})


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _paper_model(workers: int, psi: str | None, estimated: bool) -> "Stragglers":
    from ..simulator.stragglers import PaperModel

    if psi is None:
        return PaperModel(workers, estimated=estimated)
    low, _, high = psi.partition(",")
    if not 0 < _number(low) <= _number(high) < math.inf:
        raise InputError(f'--psi must be MIN,MAX with 0 < MIN ≤ MAX, as in 0.1,2, not "{psi}".')
    return PaperModel(workers, (float(low), float(high)), estimated)


def _delays(written: list[str], workers: int | None) -> "Stragglers":
    from ..simulator.stragglers import Delays

    delays = [parse_delay(text) for text in written]
    if workers and workers < len(delays):
        raise InputError(f"--workers is {workers}, and --delay describes {len(delays)}.")
    return Delays(tuple(delays[i % len(delays)] for i in range(workers or len(delays))))


def _loss(result: "AtRate") -> str:
    losses = [loss for loss in result.final_loss if loss is not None]
    parts = (
        [f"{fmean(losses):.4g}" + (f" ± {stdev(losses):.2g}" if len(losses) > 1 else "")] if losses else []
    )
    failed = len(result.final_loss) - len(losses)
    return ", ".join([*parts, f"{failed} failed"] if failed else parts)


def _print_table(results: "Results") -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    tuned = any(scheme.tuned for scheme in results.schemes.values())
    table = Table("scheme", box=box.SIMPLE_HEAD, show_edge=False, collapse_padding=True)
    for heading in ("final loss", *("best rate", "loss there") * tuned, "time", "sent up"):
        table.add_column(heading, justify="right", overflow="fold")
    for name, scheme in results.schemes.items():
        best = (f"{scheme.tuned.lr:.3g}", _loss(scheme.tuned)) if scheme.tuned else ()
        table.add_row(
            name, _loss(scheme), *best, duration(fmean(scheme.seconds)), byte_size(scheme.bits_sent / 8)
        )
    Console().print(table)
    for name, scheme in results.schemes.items():
        if error := next(filter(None, scheme.errors), None):
            print(printable(f"{name} failed: {error}"))
        elif name != ALONE and (alone := results.schemes.get(ALONE)) and not any(alone.errors):
            ratio = fmean(alone.seconds) / fmean(scheme.seconds)
            print(f"{name} takes in samples {ratio:.2f} times as fast as the fastest machine alone.")


def _print_shards(results: "LocalResults") -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, collapse_padding=True)
    table.add_column("shard", overflow="fold")
    for heading in ("samples", "copies", "due", *results.schemes):
        table.add_column(heading, justify="right", overflow="fold")
    for shard in results.shards.values():
        weights = [f"{100 * weight:.3g}%" for weight in (shard.due, *map(fmean, shard.achieved.values()))]
        table.add_row(Text(printable(shard.root)), f"{shard.samples:,}", str(len(shard.holders)), *weights)
    print("\nEach shard's due, and the weight that it achieved under each scheme:")
    Console().print(table)
