"""Print the tables, and draw the plot, of what race.py printed."""

import argparse
import json
from pathlib import Path
from statistics import fmean

from matplotlib.figure import Figure

NAMES = {
    "gradcode": "gradcode",
    "powersgd": "DDP with PowerSGD",
    "diloco": "DiLoCo",
    "torchft": "torchft's DiLoCo",
    "hivemind": "Hivemind",
}


def mean(entry, key):
    return fmean(heat[key] for heat in entry["heats"])


def parts_of_limit(entry):
    return [heat["speedup"] / heat["limit"] for heat in entry["heats"]]


def by_fleet(entries, contestant):
    """A contestant's entries, one for each way of splitting the batch, for every fleet in the race."""
    return {
        fleet: [entry for entry in entries if (entry["fleet"], entry["contestant"]) == (fleet, contestant)]
        for fleet in dict.fromkeys(entry["fleet"] for entry in entries)
    }


def limits(entries):
    return {entry["fleet"]: mean(entry, "limit") for entry in entries}


def markdown(heading, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in [heading, ["---"] * len(heading), *rows])


def speedup_table(entries):
    rows = [["The limit", *(f"{limit:.2f}" for limit in limits(entries).values())]]
    for contestant, name in NAMES.items():
        cells = [
            " / ".join(f"{mean(entry, 'speedup'):.2f}" for entry in splits)
            for splits in by_fleet(entries, contestant).values()
        ]
        rows += [[name, *cells]] * any(cells)
    return markdown(["", *(f"`{fleet}`" for fleet in limits(entries))], rows)


def gradcode_table(entries):
    heading = ["Fleet", "Seconds", "Part of the limit", "Its range", "Worth of a step", "Busy", "Lag"]
    rows = []
    for entry in [entry for entry in entries if entry["contestant"] == "gradcode"]:
        parts = parts_of_limit(entry)
        row = [f"`{entry['fleet']}`", f"{mean(entry, 'seconds'):.0f}", f"{fmean(parts):.0%}"]
        row += [f"{min(parts):.0%} to {max(parts):.0%}", f"{mean(entry, 'worth_of_a_step'):.2f}"]
        rows.append([*row, f"{mean(entry, 'busy'):.0%}", f"{mean(entry, 'lag'):.1f}"])
    return markdown(heading, rows)


def settings_table(entries):
    rows = []
    for contestant in [name for name in NAMES if name != "gradcode"]:
        cells = [
            ", ".join(map(str, splits[0]["setting"].values())) if splits else ""
            for splits in by_fleet(entries, contestant).values()
        ]
        rows += [[NAMES[contestant], *cells]] * any(cells)
    return markdown(["", *(f"`{fleet}`" for fleet in limits(entries))], rows)


def plot(entries, path):
    """Each contestant with its better batches, and a dot for each seed."""
    figure, width = Figure(figsize=(10, 3.8), layout="constrained"), 0.8 / len(NAMES)
    axes, fleets = figure.subplots(), limits(entries)
    for number, (contestant, name) in enumerate(NAMES.items()):
        for place, splits in enumerate(by_fleet(entries, contestant).values()):
            if splits:
                parts = [100 * part for part in max(map(parts_of_limit, splits), key=fmean)]
                x = place + (number + 0.5) * width - 0.4
                axes.bar(x, fmean(parts), width, color=f"C{number}", label=name)
                axes.plot([x] * len(parts), parts, ".", color="black", markersize=3)
    alone = [100 / limit for limit in fleets.values()]
    places = range(len(fleets))
    edges = [place - 0.45 for place in places], [place + 0.45 for place in places]
    axes.hlines(alone, *edges, "black", "--", linewidth=1, label="The fastest device alone")
    axes.set(xticks=places, xticklabels=list(fleets), ylabel="speed-up at equal loss, % of the limit")
    handles = dict(zip(*reversed(axes.get_legend_handles_labels()), strict=True))
    figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, nargs="+")
    parser.add_argument("--plot", type=Path, required=True, metavar="PNG")
    options = parser.parse_args()
    found = [json.loads(line) for path in options.results for line in path.read_text().splitlines()]
    print(speedup_table(found), gradcode_table(found), settings_table(found), sep="\n\n")
    plot(found, options.plot)
