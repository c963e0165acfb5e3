"""Race gradcode against Flower's FedAvg and FedProx on five sites that keep their data, and print a table.

Each result is added to the results file as it comes. The table shows the newest for each contestant and seed.
"""

import argparse
import json
import sys
import tempfile
import tomllib
from pathlib import Path

from race_journal import Journal
from sites_client import TIME_LIMIT, Setting
from sites_results import MARGINS, mean_scores, pooled, table, targets
from sites_runs import run_flower, run_gradcode, split
from sites_search import CHOSEN, Search, store

from gradcode.training.setup import set_threads

DEADLINES = {"gradcode-fixed": "150ms", "gradcode": "auto"}
CONTESTANTS = ["pooled", *DEADLINES, "fedavg", "fedprox"]


def search(root, folders, journal):
    trials = Search(root, folders, targets(mean_scores(pooled(root))), Journal(journal))
    store(trials.choose())
    print(f"{len(trials.curves)} trials. The quickest of them to each target, on the virtual clock:")
    for margin, seconds in zip(MARGINS, trials.quickest(), strict=True):
        print(f"pooled − {margin}: {f'{seconds:.0f} s' if seconds else 'none'}")


def run(name, root, folders, options):
    if name == "pooled":
        return {"finals": pooled(root)}
    if name in DEADLINES:
        return run_gradcode(root, folders, DEADLINES[name], options.seed, options.limit)
    setting = Setting(**tomllib.loads(CHOSEN.read_text())[name])
    return run_flower(root, folders, setting, options.seed, options.limit, options.flower.absolute())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=CONTESTANTS, default=CONTESTANTS, help="none: the table")
    parser.add_argument("--data", type=Path, default=Path("data"))
    parser.add_argument("--flower", type=Path, default=Path(sys.executable), help="a Python that has flwr")
    parser.add_argument("--results", type=Path, default=Path("sites.jsonl"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--limit", type=float, default=TIME_LIMIT, help="seconds for each contestant")
    parser.add_argument("--search", action="store_true", help=f"only tune Flower, and write {CHOSEN.name}")
    parser.add_argument("--journal", type=Path, help="keep the search's trials here, and go on from them")
    options = parser.parse_args()
    set_threads(1)
    root = options.data.resolve() / "fashion-mnist"
    with tempfile.TemporaryDirectory(prefix="gradcode-sites-") as scratch:
        folders = split(root, Path(scratch, "shards")) if options.only else []
        if options.search:
            return search(root, folders, options.journal)
        for name in options.only:
            result = {"contestant": name, "seed": options.seed, **run(name, root, folders, options)}
            with options.results.open("a") as file:
                print(json.dumps(result), file=file)
            print(f"{name} is done", file=sys.stderr)
    results = [json.loads(line) for line in options.results.read_text().splitlines()]
    finals = next((each["finals"] for each in reversed(results) if "finals" in each), None) or pooled(root)
    return print(table(finals, [each for each in results if "curve" in each]))


if __name__ == "__main__":
    main()
