"""Race gradcode against PyTorch DDP to 85% on Fashion-MNIST, over shaped links between real processes.

    python bench/race.py --scenario wan|slow|lan|churn|wan-100|all [--data DIR] [--only A,B] [--json]

It needs root, for the network namespaces. docs/design/race.md gives the rules and the results.
"""

import argparse
import json
import math
import signal
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median

from race_heat import Contestant, Scenario, run_heat
from race_journal import Journal
from race_work import Work

WAN = Scenario((100, 100, 50, 20), (0.025, 0.05, 0.1, 0.5), master_link=1000, long=40, limit=480)
SCENARIOS = {
    "wan": WAN,
    "slow": replace(WAN, stalls=(0,) * 4, long=20, limit=60),
    "lan": Scenario((None,) * 4, (0,) * 4, master_link=None, long=10, limit=60),
    "churn": replace(WAN, kill_every=10),
    "wan-100": replace(WAN, master_link=100),
}
CONTESTANTS = {
    "gradcode": Contestant(),
    "gradcode-local": Contestant(local_steps=4),
    "gradcode-paper": Contestant(
        settings=("coding.scheme=optimal", "coding.codec=qsgd", "coding.downlink_bits=32")
    ),
    **{f"ddp-powersgd-{rank}": Contestant(f"powersgd-{rank}") for rank in (4, 8)},
    "ddp-fp16": Contestant("fp16"),
    "ddp": Contestant("plain"),
    "alone": Contestant("plain", ranks=1),
}


def takes_part(name, place):
    """DDP ends when a rank is killed, and has no master. The paper's settings diverge on any network."""
    return name in ("gradcode", "gradcode-local") or place not in ("churn", "wan-100")


def run_heats(scenario, contestant, seeds, task, logs, journal):
    """Once most seeds have missed the target the median is settled, and the rest run only the fixed time."""
    heats = []
    for seed in range(seeds):
        if sum(heat["seconds"] is None for heat in heats) > seeds / 2:
            scenario = replace(scenario, limit=scenario.long)
        terms = scenario, contestant, seed
        heats.append(journal.once(terms, partial(run_heat, *terms, task, logs and Path(f"{logs}-{seed}"))))
    return heats


def summarise(heats):
    seconds = median(heat["seconds"] or math.inf for heat in heats)
    return {
        "seconds": seconds if math.isfinite(seconds) else None,
        "later_accuracy": median(heat["later_accuracy"] or 0.0 for heat in heats),
        "heats": heats,
    }


def describe(result):
    def time_of(seconds):
        return "not reached" if seconds is None else f"{seconds:.1f} s"

    each = ", ".join(
        f"{time_of(heat['seconds'])} ({heat['steps'] or heat['error'] or 'limit'})"
        for heat in result["heats"]
    )
    return (
        f"{time_of(result['seconds']):>8}, later {result['later_accuracy']:.1%}; by seed, with steps: {each}"
    )


def names(known):
    def parse(text):
        chosen = list(known) if text == "all" else text.split(",")
        if unknown := [name for name in chosen if name not in known]:
            raise argparse.ArgumentTypeError(f'"{unknown[0]}" is not one of {", ".join(known)}')
        return chosen

    return parse


def race(place, options, task, results):
    usual = SCENARIOS[place]
    scenario = replace(usual, long=options.long or usual.long, limit=options.limit or usual.limit)
    results[place] = {"later_seconds": scenario.long, "limit": scenario.limit, "contestants": {}}
    for name in (name for name in options.only if takes_part(name, place)):
        contestant = replace(CONTESTANTS[name], settings=(*CONTESTANTS[name].settings, *options.set))
        logs = options.logs and options.logs / f"{place}-{name}"
        result = summarise(run_heats(scenario, contestant, options.seeds, task, logs, options.journal))
        results[place]["contestants"][name] = result
        print(f"{place:8}{name:16}{describe(result)}", file=sys.stderr if options.json else None, flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scenario", type=names(SCENARIOS), default="all", metavar="NAME,...")
    parser.add_argument("--only", type=names(CONTESTANTS), default="all", metavar="CONTESTANT,...")
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder that holds fashion-mnist")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--limit", type=float, help="in place of the scenario's time limit")
    parser.add_argument("--long", type=float, help="in place of the scenario's fixed longer time")
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="for gradcode's master"
    )
    parser.add_argument("--logs", type=Path, help="keep each heat's logs and rounds.jsonl under this folder")
    parser.add_argument(
        "--journal",
        type=Path,
        metavar="FILE",
        help="add each finished heat to this file, and skip those already in it",
    )
    parser.add_argument("--json", action="store_true", help="print JSON, with every curve")
    options = parser.parse_args()
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")
    if not (root := options.data.resolve() / "fashion-mnist").is_dir():
        parser.error(f"{root} does not exist. docs/development.md says where it comes from")
    try:
        options.journal = Journal(options.journal)
    except (OSError, ValueError) as error:
        parser.error(str(error))

    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: sys.exit(1))  # so that the namespaces are removed
    task, results = Work(str(root)), {}
    try:
        for place in options.scenario:
            race(place, options, task, results)
    finally:  # hours of results should outlive an interruption
        if options.json:
            print(json.dumps(results))


if __name__ == "__main__":
    main()
