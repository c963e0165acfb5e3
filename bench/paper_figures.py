"""The parts of paper.py that are no loss curve: the allocators, the detections and the tables."""

import math
from functools import partial
from statistics import fmean, stdev

import numpy as np
from matplotlib.figure import Figure
from safetensors.torch import load_model

from gradcode.codec import get
from gradcode.planner import plan
from gradcode.planner.allocation import ALLOCATORS
from gradcode.simulator.stragglers import PaperModel
from gradcode.tasks.coco.drawing import detect, draw
from gradcode.tasks.images import open_rgb
from gradcode.tasks.loading import load_task

PARAMETERS, CLUSTERS = 5_400_000, 50
THRESHOLD = 0.4


def markdown(heading, rows):
    return "".join(f"| {' | '.join(row)} |\n" for row in [heading, ["---"] * len(heading), *rows])


def utilities(workers, eta, tau):
    """By allocator: clusters × budgets, for Z_res = k, 2k, ... 10k."""
    codec = get("qsgd")
    options = {"variance": partial(codec.variance, dimension=PARAMETERS), "widths": codec.widths, "eta": eta}
    clusters = [list(PaperModel(workers).given_p(seed, tau).values()) for seed in range(CLUSTERS)]
    return {
        name: np.array(
            [
                [plan(p, workers * (2 + z), 1, allocator=name, **options).utility for z in range(1, 11)]
                for p in clusters
            ]
        )
        for name in ALLOCATORS
    }


def allocators(out, tau):
    out.mkdir(parents=True, exist_ok=True)
    figure, rows = Figure(figsize=(10, 7), layout="constrained"), []
    cases = [(workers, eta) for eta in (1, "balanced") for workers in (10, 50)]
    for axes, (workers, eta) in zip(figure.subplots(2, 2).flat, cases, strict=True):
        found = utilities(workers, eta, tau)
        for (name, values), marker in zip(found.items(), "ox^sv", strict=True):
            axes.plot(
                workers * np.arange(1, 11), values.mean(axis=0), marker=marker, fillstyle="none", label=name
            )
        axes.set(title=f"k = {workers}, η = {eta}", xlabel="Z_res", ylabel="utility")
        gaps = [1 - values / found["dp"] for name, values in found.items() if name != "dp"]
        rows.append([str(workers), str(eta), *(f"{gap.mean():.2%} / {gap.max():.2%}" for gap in gaps)])
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=len(ALLOCATORS))
    figure.savefig(out / "utility.png")
    table = markdown(["k", "η", *(name for name in ALLOCATORS if name != "dp")], rows)
    (out / "table.md").write_text(f"Shortfall from `dp`, mean / worst.\n\n{table}", encoding="utf-8")


def detections(sweep, results):
    """The first validation picture under each scheme's model: at the one rate above, at its best below."""
    task = load_task(sweep.config.task.name, sweep.config.task.options)
    split, model = task.val.split, task.model().eval()
    picture = open_rgb(split.folder / split.files[0])
    figure = Figure(figsize=(2.6 * len(results.schemes), 4.8), layout="constrained")
    for column, (label, scheme) in zip(
        figure.subplots(2, len(results.schemes)).T, results.schemes.items(), strict=True
    ):
        for axes, result in zip(column, (scheme, scheme.tuned), strict=True):
            axes.set_axis_off()
            if result.errors[0]:
                axes.set_title(f"{label}, rate {result.lr:g}: diverged")
                continue
            load_model(model, sweep.jobs(label, round(math.log2(result.lr / scheme.lr)))[0].files[-1])
            found = detect(model, picture, task.findings.facts["classes"])
            axes.imshow(draw(picture, [each for each in found if each.score >= THRESHOLD]))
            axes.set_title(f"{label}, rate {result.lr:g}\nAP50 {result.metrics[0]['AP50']:.2f}")
    figure.savefig(sweep.out / "detections.png", dpi=150)


def _loss(result):
    if failed := result.final_loss.count(None):
        return f"{failed} of {len(result.final_loss)} diverged"
    error = (
        f" ± {stdev(result.final_loss) / len(result.final_loss) ** 0.5:.3f}" if result.final_loss[1:] else ""
    )
    return f"{fmean(result.final_loss):.3f}{error}" if max(result.final_loss) < 100 else "diverged"


def loss_table(results):
    rows = [
        [label, f"{s.lr:.3g}", _loss(s), *([f"{s.tuned.lr:.3g}", _loss(s.tuned)] if s.tuned else ["", ""])]
        for label, s in results.schemes.items()
    ]
    return markdown(["Scheme", "Rate", "Final loss ± standard error", "Best rate", "Final loss there"], rows)
