"""Pooled training, the measures of a curve, which is a list of (seconds, scores), and the table."""

import math
from statistics import fmean

from fleet_measure import optimizer_for, plain_step
from sites_task import CLASSES, FLEETS, MACHINES, Site, starting_model

from gradcode.training.config_file import load_config

CONFIG = FLEETS / "sites-train.toml"
POOLED_SEEDS = (0, 1, 2)
MARGINS = (10, 5, 3, 1)  # the targets, in points under pooled training's final accuracy
TITLES = {
    "gradcode-fixed": "gradcode, fixed deadline",
    "gradcode": "gradcode, defaults",
    "fedavg": "FedAvg",
    "fedprox": "FedProx",
}


def pooled(root):
    """The final scores of a plain PyTorch loop over all the data, for each seed."""
    task, train, finals = Site(root), load_config(CONFIG).train, []
    for seed in POOLED_SEEDS:
        model = starting_model(task, seed)
        optimizer = optimizer_for(model, train)
        for number in range(1, train.rounds + 1):
            plain_step(task, model, optimizer, train, number, train.batch_size)
        finals.append(task.evaluate(model))
    return finals


def mean_scores(finals):
    return {name: fmean(scores[name] for scores in finals) for name in finals[0]}


def targets(reference):
    return [reference["accuracy"] - margin / 100 for margin in MARGINS]


def seconds_to(curve, accuracy):
    """When it first had this accuracy, or None."""
    return next((seconds for seconds, scores in curve if scores["accuracy"] >= accuracy), None)


def final_figures(scores, reference):
    """In points: the accuracy, the lowest class's, and the most that any class is under the reference."""
    names = [f"class_{label}" for label in range(CLASSES)]
    shortfall = max(reference[name] - scores[name] for name in names)
    return 100 * scores["accuracy"], 100 * min(scores[name] for name in names), 100 * shortfall


def _pooled_row(finals, reference):
    figures = zip(*(final_figures(scores, reference) for scores in finals), strict=True)
    spreads = [f"{fmean(each):.1f} ({min(each):.1f} to {max(each):.1f})" for each in figures]
    return ["Pooled", *[""] * len(MARGINS), *spreads, "", "", ""]


def _row(title, result, reference):
    """A target that was not reached gives a bound: the length of the run."""
    curve = result["curve"]
    end, scores = curve[-1]
    times = [seconds_to(curve, accuracy) for accuracy in targets(reference)]
    late, missed = (
        [part for part, each in zip(parts, MACHINES.values(), strict=True) if each.stall_every]
        for parts in (result.get("late", result["missed"]), result["missed"])
    )
    return [
        title,
        *(f"> {math.floor(end)}" if seconds is None else f"{seconds:.0f}" for seconds in times),
        *(f"{figure:.1f}" for figure in final_figures(scores, reference)),
        f"{result['rounds']} in {end:.0f} s",
        *(", ".join(f"{part:.0%}" for part in parts) for parts in (late, missed)),
    ]


def table(finals, results):
    """As Markdown, from pooled training's final scores and the others' results, oldest first."""
    reference, newest = mean_scores(finals), {(each["contestant"], each["seed"]): each for each in results}
    times = [f"Seconds to {accuracy:.1%}" for accuracy in targets(reference)]
    head = ["", *times, "Accuracy", "Lowest class", "Largest shortfall", "Rounds", "Late", "Missed"]
    rows, seeds = [head, ["---"] * len(head), _pooled_row(finals, reference)], {seed for _, seed in newest}
    for name, title in TITLES.items():
        for seed in sorted(seeds):
            if (name, seed) in newest:
                label = f"{title}, seed {seed}" if len(seeds) > 1 else title
                rows.append(_row(label, newest[name, seed], reference))
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
