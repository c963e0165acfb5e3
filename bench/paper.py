"""Regenerate the experiments in section VI of Song and Choi's paper, scaled down to a CPU.

    python bench/paper.py [--data DIR] [--out DIR] [--only NAME,...] [--seeds N] [--set KEY=VALUE]...

Each experiment gets a folder with results.json and report.html, and OUT/tables.md sums them up. An
interrupted run goes on where it stopped.
"""

import argparse
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import fmean

from paper_figures import allocators, detections, loss_table
from safetensors.torch import load_file, save_file

from gradcode.cli.progress import show_progress
from gradcode.common.logs import start_logging
from gradcode.common.program import run
from gradcode.planner import plan
from gradcode.planner.code import two_track_scale
from gradcode.report import write_report
from gradcode.simulator.pool import Pool
from gradcode.simulator.stragglers import PaperModel
from gradcode.simulator.sweep import Sweep, arm
from gradcode.tasks.loading import load_task
from gradcode.training.config_file import load_config
from gradcode.training.optimizer import MAX_MULTIPLIER
from gradcode.training.seeds import SeedUse, derive
from gradcode.training.setup import set_up

CONFIGS = Path(__file__).parent.parent / "examples/paper"
TAU = 1.1
CODED = ["ignore", "mean", "bgc", "erasurehead", "od", "sgc", "osgc", "optimal"]
ALL = ["ideal", *CODED, "adaptive"]
BITS = {"k": 3, "5k": 7}  # the mean width at each Z_res, since every worker has 2 bits besides


@dataclass
class Lab:
    data: Path
    out: Path
    seeds: int
    overrides: list[str]
    pool: Pool

    def config(self, name, data, *settings):
        fixed = [f"task.root={self.data / data}", f"cluster.deadline={TAU}"]
        return load_config(CONFIGS / f"{name}.toml", [*fixed, *settings, *self.overrides])

    def fashion(self, order, *settings):
        ordering = ["task.sort=true", "coding.shuffle=false"] * (order == "sorted")
        return self.config("fashion-mnist", "fashion-mnist", *ordering, *settings)

    def compare(self, name, config, arms, stragglers=None, most_seeds=None, **options):
        seeds = min(self.seeds, most_seeds or self.seeds)
        stragglers, store = stragglers or PaperModel(10), self.out / "runs"
        sweep = Sweep(config, arms, stragglers, seeds, self.out / name, store=store, **options)
        results = sweep.run(self.pool)
        write_report(sweep.out)
        (sweep.out / "table.md").write_text(loss_table(results), encoding="utf-8")
        return sweep, results


def tuned(config, schemes, suffix=""):
    return {scheme + suffix: arm(config, scheme, tune=True) for scheme in schemes}


def sgd(lab, name, order, workers, budget, psi=(0.1, 2.0), partitions=None):
    """By default there are enough partitions that a random assignment leaves nobody idle."""
    many = [f"coding.partitions={partitions or 6 * workers}"] * bool(partitions or workers > 10)
    config = lab.fashion(order, f"coding.bits={BITS[budget]}", *many)
    lab.compare(name, config, tuned(config, ALL), PaperModel(workers, psi))


def adam(lab, name, order, budget):
    settings = ("train.optimizer=adam", "train.lr=0.001", "train.momentum=0.9", f"coding.bits={BITS[budget]}")
    config = lab.fashion(order, *settings)
    raised = config.changed(train={"lr": config.train.rate * mean_multiplier(config, lab.seeds)})
    arms = tuned(config, ALL) | {
        "optimal, two-track": arm(config.changed(train={"two_track": 1}), "optimal", tune=True),
        "optimal at two-track's rate": arm(raised, "optimal"),
    }
    lab.compare(name, config, arms)


def mean_multiplier(config, seeds):
    """What two-track decoding with Λ = 1 does to the rate, averaged over the seeds' clusters."""
    codec, size = (
        config.coding.uplink(),
        set_up(load_task(config.task.name, config.task.options), config).layout.size,
    )
    options = {"variance": partial(codec.variance, dimension=size), "widths": codec.widths, "eta": "balanced"}
    clusters = [
        PaperModel(10).given_p(derive(config.train.seed + i, SeedUse.STRAGGLERS), TAU) for i in range(seeds)
    ]
    plans = [plan(list(p.values()), round(10 * config.coding.bits), 64, **options) for p in clusters]
    return fmean(min(1 / two_track_scale(each.utility, 1.0), MAX_MULTIPLIER) for each in plans)


def ablation(lab, name, order):
    config = lab.fashion(order)
    arms = tuned(config, ["ideal"])
    for budget, bits in BITS.items():
        arms |= tuned(config.changed(coding={"bits": bits}), ["osgc", "optimal"], f", Z_res = {budget}")
    lab.compare(name, config, arms)


def error_feedback(lab, name, order, budget):
    config = lab.fashion(order, f"coding.bits={BITS[budget]}")
    arms = tuned(config, ["ideal", "optimal"])
    for kind, suffix in (("undamped", " + undamped EF"), (True, " + EF")):
        with_feedback = config.changed(coding={"error_feedback": kind})
        arms |= tuned(with_feedback, ["ignore", "erasurehead", "sgc", "osgc"], suffix)
    lab.compare(name, config, arms)


def bits(lab, name, order):
    config = lab.fashion(order)
    arms = tuned(config, ["ideal", "sgc", "osgc", "optimal"])
    same_bits = {"rounds": round(config.train.rounds * config.coding.bits)}
    arms |= tuned(config.changed(coding={"codec": "sign"}, train=same_bits), ["sgc"], " + sign")
    rotated = config.changed(coding={"codec": "rotated"})
    lab.compare(name, config, arms | tuned(rotated, ["mean", "sgc", "optimal", "adaptive"], " + rotated"))


def gpt2(lab, name):
    config = lab.config("gpt2-tiny", "tinyshakespeare")
    lab.compare(name, config, tuned(config, ALL), most_seeds=2, loss_samples=512)


def detector(lab, name):
    """In place of ImageNet weights, a backbone is first trained on the same pictures."""
    options = {"most_seeds": 1, "loss_samples": 160, "keep_models": True}
    settings = ("train.optimizer=adam", "train.lr=0.002", "train.momentum=0.9", "train.schedule=cosine")
    first = lab.config("detector", "bccd", *settings, "train.rounds=250", "train.batch_size=16")
    sweep, _ = lab.compare("backbone", first, {"ideal": arm(first, "ideal")}, PaperModel(1), **options)
    weights, backbone = load_file(sweep.jobs("ideal")[0].files[-1]), lab.out / "backbone/backbone.safetensors"
    save_file({key: value for key, value in weights.items() if key.startswith("backbone.")}, backbone)

    config = lab.config("detector", "bccd", f"task.weights={backbone.resolve()}")
    sweep, results = lab.compare(name, config, tuned(config, ["ideal", *CODED]), **options)
    detections(sweep, results)


def experiments():
    found = {"allocators": lambda lab, name: allocators(lab.out / name, TAU)}
    for order in ("sorted", "shuffled"):
        for budget in BITS:
            for workers in (10, 50):
                found[f"sgd-{workers}-{budget}-{order}"] = partial(
                    sgd, order=order, workers=workers, budget=budget
                )
            found[f"adam-{budget}-{order}"] = partial(adam, order=order, budget=budget)
            found[f"feedback-{budget}-{order}"] = partial(error_feedback, order=order, budget=budget)
        found[f"psi-5-{order}"] = partial(sgd, order=order, workers=10, budget="k", psi=(0.1, 5.0))
        found[f"ablation-{order}"] = partial(ablation, order=order)
        found[f"bits-{order}"] = partial(bits, order=order)
    found["few-partitions-sorted"] = partial(sgd, order="sorted", workers=10, budget="k", partitions=10)
    return found | {"gpt2": gpt2, "detector": detector}


def main():
    known = experiments()
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--data", type=Path, default=Path("data"), help="holds fashion-mnist, bccd, tinyshakespeare"
    )
    parser.add_argument("--out", type=Path, default=Path("runs/paper"))
    parser.add_argument("--only", default="", help=f"the beginnings of names among: {', '.join(known)}")
    parser.add_argument("--seeds", type=int, default=5, help="GPT-2 takes at most 2, and the detector 1")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="for every config")
    options = parser.parse_args()
    if not (chosen := [name for name in known if name.startswith(tuple(options.only.split(",")))]):
        parser.error(f'--only "{options.only}" names no experiment')
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")

    start_logging()
    with Pool(show_progress) as pool:
        lab = Lab(options.data, options.out, options.seeds, options.set, pool)
        for name in chosen:
            began = time.monotonic()
            known[name](lab, name)
            print(f"{name}: {time.monotonic() - began:.0f} s", flush=True)
    tables = [path for name in known if (path := options.out / name / "table.md").exists()]
    summary = "\n".join(f"## {path.parent.name}\n\n{path.read_text(encoding='utf-8')}" for path in tables)
    (options.out / "tables.md").write_text(summary, encoding="utf-8")
    print(options.out / "tables.md")


if __name__ == "__main__":
    run(main, interrupted=1)
