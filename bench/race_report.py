"""Print the table, and draw the plot, of what `race.py --json` printed."""

import argparse
import json
from pathlib import Path

from matplotlib.figure import Figure
from race_heat import TARGET


def cell(scenario, name):
    if not (result := scenario["contestants"].get(name)):
        return ""
    errors = [heat["error"] for heat in result["heats"] if heat["error"]]
    if result["seconds"] is not None:
        failed = f" ({len(errors)} failed)" if errors else ""
        return f"{result['seconds']:.1f} s, {result['later_accuracy']:.1%}{failed}"
    if errors:
        return "diverged" if all("non-finite" in error for error in errors) else "failed"
    return f"over {scenario['limit']:g} s, {result['later_accuracy']:.1%}"


def table(results):
    names = dict.fromkeys(name for scenario in results.values() for name in scenario["contestants"])
    heading = ["", *(f"`{place}` ({scenario['later_seconds']:g} s)" for place, scenario in results.items())]
    rows = [[f"`{name}`", *(cell(scenario, name) for scenario in results.values())] for name in names]
    return "\n".join(f"| {' | '.join(row)} |" for row in [heading, ["---"] * len(heading), *rows])


def plot(results, path):
    """For each contestant, the seed with the median time."""
    places = [
        place for place, scenario in results.items() if any("ddp" in name for name in scenario["contestants"])
    ]
    figure, lines = Figure(figsize=(3.4 * len(places), 3.6), layout="constrained"), {}
    for axes, place in zip(
        figure.subplots(1, len(places), sharey=True, squeeze=False)[0], places, strict=True
    ):
        for name, result in results[place]["contestants"].items():
            heats = sorted(result["heats"], key=lambda heat: heat["seconds"] or float("inf"))
            curve = heats[len(heats) // 2]["curve"]
            colour = lines[name].get_color() if name in lines else f"C{len(lines)}"
            points = [point["seconds"] for point in curve], [100 * point["accuracy"] for point in curve]
            (lines[name],) = axes.plot(*points, "--" if "ddp" in name else "-", color=colour, linewidth=1.3)
        axes.axhline(100 * TARGET, color="grey", linewidth=0.7)
        axes.set(title=place, xscale="log", xlabel="seconds", xlim=(1, None), ylim=(70, 89))
    figure.axes[0].set_ylabel("test accuracy, %")
    figure.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("json", type=Path)
    parser.add_argument("png", type=Path)
    options = parser.parse_args()
    found = json.loads(options.json.read_text())
    print(table(found))
    plot(found, options.png)
