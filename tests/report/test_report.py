"""`gc-master report`: what the page says and the pictures draw, against the files that it was given."""

import base64
import json
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gradcode.common.errors import InputError
from gradcode.report import write_report
from gradcode.report.history import BITS, LATE, ROUNDS, history_of
from gradcode.report.styles import SCHEME_STYLES, line_styles
from gradcode.rounds.records import RoundRecord

# An older matplotlib calls pyparsing by names that are deprecated.
pytestmark = pytest.mark.filterwarnings("error", "ignore::DeprecationWarning:matplotlib")
FORMAT_1 = Path(__file__).parents[1] / "server" / "format-1"


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.rows, self.text, self._in_cell = [], [], [], "", False
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        self._in_cell = tag in ("td", "th")
        if tag == "tr":
            self.rows.append([])

    def handle_data(self, data):
        self.text += data
        if self._in_cell:
            self.rows[-1].append(data)
        self._in_cell = False


@pytest.fixture
def drawn(monkeypatch):
    """The figures that a report saves, by file name."""
    from matplotlib.figure import Figure

    figures, save = {}, Figure.savefig

    def keep(figure, *arguments, **options):
        figures[options["metadata"]["Software"].split()[-1]] = figure
        save(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", keep)
    return figures


def worker(name, latency, outcome=None, bits=3, share=0.5):
    outcome = outcome or ("late" if latency is None else "on_time")
    terms = {"p": 0.25, "bits": bits, "share": share, "batch": 8}
    return {"name": name, "latency": latency, "outcome": outcome, "on_time": outcome == "on_time"} | terms


def record(number, workers, loss=1.0, deadline=4.0, **more):
    fixed = {"seconds": 0.5, "bytes_up": 100, "lr": 0.1, "idle": {}}
    return {"round": number, "workers": workers, "loss": loss, "deadline": deadline} | fixed | more


def write_lines(path, lines):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(json.dumps(line) + "\n" for line in lines))


def at_rate(losses, lr=0.1, bits=1000.0, errors=None, metric="accuracy"):
    """`losses` has a curve for each seed. Seed s takes s + 1 seconds a round, and scores s."""
    errors, seeds = errors or [None] * len(losses), range(len(losses))
    steps = [np.arange(len(loss)) for loss in losses]
    return {
        "lr": lr,
        "final_loss": [None if error else loss[-1] for loss, error in zip(losses, errors, strict=True)],
        "errors": errors,
        "seconds": [2.0 * (s + 1) for s in seeds],
        "bits_sent": 2 * bits,
        "bits_received": bits,
        "metrics": [{} if errors[s] else {metric: s} for s in seeds],
        "curves": [
            {
                "round": n.tolist(),
                "seconds": (n * (s + 1)).tolist(),
                "bits": list(n * bits),
                "loss": losses[s],
            }
            for s, n in enumerate(steps)
        ],
    }


def write_simulation(folder, schemes, **more):
    schemes = {label: {"rounds_file": "missing.jsonl"} | scheme for label, scheme in schemes.items()}
    results = {"config": {}, "stragglers": "Some.", "seeds": [0, 1, 2], "parameters": 9, "schemes": schemes}
    (folder / "results.json").write_text(json.dumps(results | more))


def titled(figure, start):
    return next(axes for axes in figure.axes if axes.get_title("left").startswith(start))


def test_a_simulations_table_and_lines_are_the_means_over_seeds(tmp_path, drawn):
    sgc = [[4.0, 2.0, 1.0], [4.0, 3.0, 2.0], [4.0, 3.5, 3.0]]
    broken = [[4.0, 3.0, 2.0], [4.0, 1e300], [4.0, 2.0, 1.0]]
    write_lines(tmp_path / "ideal.jsonl", [record(1, [worker("a", 1.0), worker("b", 1.0)])])
    write_lines(tmp_path / "sgc.jsonl", [record(1, [worker("a", None)])])
    tuned = {"tuned": at_rate([[4.0, 1.0, 0.5]] * 3, lr=0.3), "grid": [(0.3, 0.5), (1.0, None)]}
    write_simulation(
        tmp_path,
        {
            "ideal": at_rate([[4.0, 1.5, 1.0]] * 3, bits=32000.0) | {"rounds_file": "ideal.jsonl"},
            "sgc": at_rate(sgc) | tuned | {"rounds_file": "sgc.jsonl"},
            "od": at_rate(broken, errors=[None, "the loss is NaN", None]),
            "ignore": at_rate([[4.0, 1e9, 1e308]] * 3),
        },
    )
    page = Parsed(write_report(tmp_path))

    assert ["sgc", "0.1", "2 ± 1", "4 s", "2 kbit", "1 kbit", "1 ± 1"] in page.rows
    assert ["sgc", "0.3", "0.5 ± 0", "4 s", "2 kbit", "1 kbit", "1 ± 1"] in page.rows
    assert ["od", "0.1", "1.5 ± 0.71 (1 of 3 failed)", "4 s", "2 kbit", "1 kbit", "1 ± 1.4"] in page.rows
    assert ["od", "1", "the loss is NaN"] in page.rows
    assert ["final loss", "0.5", "failed"] in page.rows
    assert "under sgc" in page.text  # the scheme that saw a straggler
    assert "missing.jsonl is missing" in page.text

    rounds, seconds, bits, tuned_rounds, *_ = drawn["loss.png"].axes
    assert_allclose(rounds.lines[1].get_data(), [[0, 1, 2], np.mean(sgc, axis=0)])
    assert_allclose(rounds.lines[2].get_ydata(), [4, 2.5, 1.5])
    assert set(rounds.collections[1].get_paths()[0].vertices[:, 1]) == {4, 2, 3.5, 1, 3}
    assert_allclose(seconds.lines[1].get_xdata(), [0, 2, 4])
    assert_allclose(bits.lines[0].get_xdata()[1:], [32000, 64000])
    assert (seconds.get_xscale(), bits.get_xscale()) == ("linear", "log")
    assert_allclose(rounds.get_ylim(), (1, 4), atol=0.2)
    assert_allclose(tuned_rounds.lines[0].get_ydata(), [4, 1, 0.5])
    assert tuned_rounds.lines[0].get_color() == rounds.lines[1].get_color() == SCHEME_STYLES["sgc"].color
    labels = [text.get_text() for text in drawn["loss.png"].legends[0].texts]
    assert labels == ["ideal", "sgc", "od (1 of 3 failed)", "ignore (off the scale)"]

    assert all(link.startswith("data:") for link in page.links)
    embedded = {base64.b64decode(link.partition(",")[2]) for link in page.links} - {b""}
    assert embedded == {path.read_bytes() for path in (tmp_path / "report").iterdir()}
    assert sorted(drawn) == ["latency.png", "loss.png", "workers-ideal.png", "workers-sgc.png"]


def test_a_simulation_in_which_everything_failed(tmp_path):
    schemes = {"od": at_rate([[]], errors=["no data"]), "sgc": at_rate([[2.0, 1e300]], errors=["NaN"])}
    write_simulation(tmp_path, schemes)
    rows = Parsed(write_report(tmp_path)).rows
    assert [row[2] for row in rows[1:3]] == ["1 of 1 failed"] * 2


@pytest.mark.parametrize(
    "labels",
    [
        [*SCHEME_STYLES, "sgc + sign", "optimal, plain Adam", "mine", "yours"],
        [f"optimal, {bits} bits" for bits in range(14)],
        [f"try {n}" for n in range(14)],
    ],
)
def test_fourteen_lines_all_look_different_in_any_order(labels):
    chosen = line_styles(labels)
    assert len({(look.color, look.linestyle) for look in chosen.values()}) == 14
    assert chosen == line_styles(reversed(labels))
    assert all(chosen[label] == SCHEME_STYLES[label] for label in labels if label in SCHEME_STYLES)


def test_a_killed_run(tmp_path, drawn):
    a = [worker("w-10", 1.0), worker("w-10", 2.0), worker("w-10", None), worker("w-10", None, "error", 5)]
    b = worker("w-2", 0.5, bits=8, share=0.25)
    write_lines(
        tmp_path / "rounds.jsonl",
        [
            record(1, [a[0]], 3.0, alpha={"w-10": {0: 1.0}}),
            record(2, [a[1], b], 2.0, alpha={"w-10": {0: 1.0, 1: 0.25}, "w-2": {1: 0.75}}),
            record(3, [a[2]], None),
            record(4, [a[3], b], 1.5),
        ],
    )
    scores = [{"round": n, "seconds": 1.0, "metrics": {"AP": n / 10, "AP_small": None}} for n in (2, 4)]
    write_lines(tmp_path / "evaluations.jsonl", scores)
    for name in ("rounds.jsonl", "evaluations.jsonl"):
        with (tmp_path / name).open("a") as file:
            file.write('{"round": 5, "sec')
    page = Parsed(write_report(tmp_path))

    assert "still going" in page.text
    assert page.rows[1] == ["4", "3", "2 s", "2", "400 B", "0 B", "1.5", "4 s"]
    assert ["AP", "0.4"] in page.rows
    assert ["w-10", "4", "25.0%", "25.0%", "0.25", "3.5", "50.00%", "n/a", "n/a"] in page.rows
    for axes, x in zip(drawn["loss.png"].axes, ([1, 2, 4], [0.5, 1, 2], [800, 1600, 3200]), strict=True):
        assert_allclose(axes.lines[0].get_data(), [x, [3, 2, 1.5]])
    assert_allclose(drawn["evaluations.png"].axes[0].lines[0].get_data(), [[2, 4], [0.2, 0.4]])

    # Two answers in 0 + 1 + 3 seconds past the shift; one round in four failed.
    assert ["w-10", "1 s", "3 s"] in page.rows
    observed, fitted, deadline = titled(drawn["latency.png"], "w-10").lines
    t = fitted.get_xdata()
    assert_allclose(fitted.get_ydata(), 0.25 + 0.75 * np.exp(-0.5 * np.maximum(t - 1, 0)))
    assert_allclose(observed.get_ydata(), np.select([t < 1, t < 2, t <= 4], [1, 0.75, 0.5], np.nan), 1e-6)
    assert deadline.get_xdata()[0] == 4

    figure = drawn["workers.png"]
    late = titled(figure, "Who was late")
    colours = {
        p.get_label(): [round(255 * c) for c in p.get_facecolor()[:3]]
        for p in late.get_legend().get_patches()
    }
    rows = [["no share", "on time", "no share", "on time"], ["on time", "on time", "late", "failed"]]
    assert late.images[0].get_array().tolist() == [[colours[word] for word in row] for row in rows]
    assert [label.get_text() for label in late.get_yticklabels()] == ["w-2", "w-10"]
    assert titled(figure, "α in round 2").images[0].get_array().tolist() == [[1, 0.25], [None, 0.75]]
    assert titled(figure, "Bits").images[0].get_array().tolist() == [[None, 8, None, 8], [3, 3, 3, 5]]
    assert_allclose(titled(figure, "Share").lines[0].get_ydata(), [np.nan, 25, np.nan, 25])


def test_an_overlapped_run_shows_bars_for_alpha_and_busy_parts_of_all_the_time(tmp_path, drawn):
    a = worker("a", 1.0) | {"samples": 8, "lag": 1, "busy": 0.45}
    b = worker("b", 1.0) | {"samples": 8, "lag": 2, "busy": 0.5}
    alpha = {"a": dict.fromkeys(range(64), 0.75), "b": dict.fromkeys(range(64), 0.25)}
    lines = [
        record(1, [a, b], alpha=alpha, alone_seconds=1.0),
        record(2, [a], idle={"b": "ready"}, alone_seconds=0.5),
    ]
    write_lines(tmp_path / "run/rounds.jsonl", lines)
    rows = Parsed(write_report(tmp_path / "run")).rows
    assert (rows[0][-1], rows[1][-1]) == ("speed-up over the fastest worker", "about 1.5")
    assert [(row[0], *row[-2:]) for row in rows if len(row) == 9][-2:] == [
        ("a", "90%", "1.0"),
        ("b", "50%", "2.0"),
    ]
    assert [bar.get_width() for bar in titled(drawn["workers.png"], "α").patches] == [0.75, 0.25]
    assert titled(drawn["workers.png"], "Bits").texts[0].get_text() == "Always 3, for every worker"

    scheme = at_rate([[4.0, 2.0, 1.0]] * 3) | {"rounds_file": "run/rounds.jsonl"}
    write_simulation(tmp_path, {"adaptive": scheme})
    assert "About 1.5 times the samples a second" in Parsed(write_report(tmp_path)).text


def shard(samples, due, holder, **more):
    return {"samples": samples, "due": due, "holders": {"place": holder}} | more


@pytest.mark.parametrize("source", ["summary", "checkpoint", "nothing"])
def test_shards_have_their_running_weight_beside_their_due(tmp_path, drawn, source):
    # Rounds need not sum to 1, a weight may be negative, and "old" becomes "b".
    weights = [{"a": 1.0, "old": 1.0, "c": 0}, {"a": 2.5, "old": -0.5, "c": 0}, {"a": 0.5, "b": 0.5, "c": 0}]
    alpha = {"w": {0: 0.5, 1: 0.5}}  # which with shared data would be drawn as a bar
    lines = [record(n, [worker("w", 1.0)], shards=each, alpha=alpha) for n, each in enumerate(weights, 1)]
    write_lines(tmp_path / "rounds.jsonl", lines)
    scores = {
        "metrics": {"accuracy": 0.5},
        "shard_metrics": {"a": {"accuracy": 0.75}, "b": {"accuracy": None}},
    }
    write_lines(tmp_path / "evaluations.jsonl", [{"round": 2, "seconds": 1} | scores])
    shards = {
        "a": shard(50, 0.5, "<b>w"),
        "b": shard(40, 0.4, "w", earlier_names=["old"]),
        "c": shard(10, 0.1, "gone", missing_rounds=3),
    }
    totals = {"rounds": 3, "shards": shards}
    if source == "summary":
        write_lines(tmp_path / "summary.json", [totals | scores | {"parameters": 1, "error": None}])
    elif source == "checkpoint":
        write_lines(tmp_path / "checkpoints/round-00000002/state.json", [{"state": {"totals": totals}}])
        write_lines(tmp_path / "checkpoints/round-00000003/state.json", ["damaged"])
    page = Parsed(write_report(tmp_path))
    assert ["a", "0.75"] in page.rows
    assert ["b", "n/a"] in page.rows
    picture = titled(drawn["workers.png"], "α")
    assert picture.get_xlabel() == "shard"
    assert_allclose(picture.images[0].get_array().filled(0), [[0.5, 0.5, 0]])
    if source == "nothing":
        assert ["a", "0", "n/a", "n/a", "80.0%", "n/a", "n/a", "n/a"] in page.rows
        return
    assert [row for row in page.rows if len(row) == 8 and row[3].endswith("%")] == [
        ["c", "2", "10", "10.0%", "0.00%", "0", "3", "gone"],
        ["b (was old)", "1", "40", "40.0%", "20.0%", "0.5", "0", "w"],
        ["a", "0", "50", "50.0%", "80.0%", "1.6", "0", "<b>w"],
    ]
    ratios = {line.get_label(): line.get_ydata() for line in drawn["shards.png"].axes[0].lines}
    assert_allclose(ratios["a"], [1, 1.75, 1.6])
    assert_allclose(ratios["b"], [1.25, 0.3125, 0.5])


def test_long_runs_lose_no_weight_of_a_shard():
    lines = (record(n, [], shards={"a": n, "b": 1}) for n in range(1, 1001))
    weights = history_of(map(RoundRecord.model_validate, lines)).shard_weights
    assert_allclose(weights["a"], np.arange(1, 1001).reshape(-1, 4).sum(axis=1))
    assert_allclose(weights["b"], 4)


def test_a_spike_does_not_flatten_the_smoothed_loss(tmp_path, drawn):
    losses = np.linspace(3, 1, 4000)
    losses[2000] = 1e20
    write_lines(tmp_path / "rounds.jsonl", [record(n + 1, [], loss) for n, loss in enumerate(losses)])
    write_report(tmp_path)
    axes = drawn["loss.png"].axes[0]
    raw, (x, smooth) = axes.lines[0].get_ydata(), axes.lines[1].get_data()
    assert raw.max() == 1e20
    assert_allclose(smooth, 3 - 2 * (x - 1) / 3999, atol=0.03)
    assert_allclose(axes.get_ylim(), (1, 3), atol=0.15)


def test_long_runs_pool_rounds_and_lose_none():
    lines = (record(n, [worker("a", None if n % 3 else 1.0, bits=n % 7)]) for n in range(1, 6001))
    history = history_of(map(RoundRecord.model_validate, lines))
    numbers = np.arange(1, 6001).reshape(-1, 16)
    assert history.column_rounds == 16
    assert history.sums[..., ROUNDS].sum() == 6000
    assert_allclose(history.mean(LATE)[0], (numbers % 3 > 0).mean(axis=1))
    assert_allclose(history.mean(BITS)[0], (numbers % 7).mean(axis=1))
    assert len(history.workers[0].responses) == 5000


def test_five_hundred_workers_and_one_round_without_a_step(tmp_path, drawn):
    workers = [worker(f"w{i}", 3 - i / 200 if i else None) for i in range(500)]
    alpha = {f"w{i}": {200 * i + 199: 1.0} for i in range(500)}
    write_lines(tmp_path / "rounds.jsonl", [record(1, workers, None, alpha=alpha)])
    page = Parsed(write_report(tmp_path))
    assert ["w0", "n/a", "n/a"] in page.rows
    assert ["w400", "1 s", "1 s"] in page.rows
    assert len(drawn["latency.png"].axes) == 12
    assert drawn["latency.png"].axes[-1].get_title("left") == "w0"
    assert len(drawn["latency-of-all-workers.png"].axes[0].images[0].get_array()) == 500
    assert titled(drawn["workers.png"], "α").images[0].get_array().sum() == 500
    assert len(drawn["workers.png"].axes[0].get_yticks()) <= 10


def test_users_text_stays_text(tmp_path, drawn):
    labels, markup = ["_mine", r"$\nope{$", "../../工人", "../../工员"], '<script>"&amp;'
    write_lines(tmp_path / "r.jsonl", [record(1, [worker(name, 1.0) for name in [*labels, markup]])])
    schemes = {label: at_rate([[2.0, 1.0], [2.0]], errors=[None, markup], metric=markup) for label in labels}
    for label in labels[2:]:
        schemes[label]["rounds_file"] = "r.jsonl"
    write_simulation(tmp_path, schemes, config={"task": {markup: markup}}, stragglers=markup + "\x1b")
    with matplotlib.rc_context({"text.usetex": True}):
        page = Parsed(write_report(tmp_path))
        assert matplotlib.rcParams["text.usetex"]

    assert "script" not in page.tags
    assert page.rows[0][-1] == markup
    assert all([label, "1", markup] in page.rows for label in labels)
    assert [f"task.{markup}", json.dumps(markup)] in page.rows
    legend = [text.get_text().split(" (")[0] for text in drawn["loss.png"].legends[0].texts]
    assert legend == ["_mine", r"$\nope{$", r"../../\u5de5\u4eba", r"../../\u5de5\u5458"]
    assert "_mine" in [text.get_text() for text in titled(drawn["workers.png"], "Share").get_legend().texts]
    files = sorted(path.name for path in (tmp_path / "report").iterdir())
    assert files == ["latency.png", "loss.png", "workers-2.png", "workers.png"]


def test_only_a_reports_own_files_are_replaced(tmp_path):
    write_lines(tmp_path / "r.jsonl", [record(1, [worker("a", 1.0)])])
    write_simulation(tmp_path, {"od": at_rate([[2.0, 1.0]]) | {"rounds_file": "r.jsonl"}})
    page, pictures = write_report(tmp_path), tmp_path / "report"
    shutil.copy(pictures / "loss.png", pictures / "paper.png")
    (pictures / "notes.txt").write_text("mine")
    write_simulation(tmp_path, {"sgc": at_rate([[2.0, 1.0]])})
    assert "sgc" in Parsed(write_report(tmp_path)).text
    assert sorted(path.name for path in pictures.iterdir()) == ["loss.png", "notes.txt", "paper.png"]

    for path in (page, pictures / "loss.png"):
        path.write_text("mine")
        with pytest.raises(InputError, match=f"{path.name} is not from a report.*Move it away"):
            write_report(tmp_path)
        assert path.read_text() == "mine"


def test_a_folder_that_cannot_be_written(tmp_path, monkeypatch):
    def refuse(*_, **__):  # permissions would not stop root
        raise PermissionError(13, "Permission denied")

    write_simulation(tmp_path, {"od": at_rate([[2.0, 1.0]])})
    monkeypatch.setattr(Path, "mkdir", refuse)
    with pytest.raises(InputError, match=r"cannot write .*loss.png: Permission denied. Make .* writable"):
        write_report(tmp_path)


LINE = json.dumps(record(1, [])) + "\n"


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({}, "neither results.json nor rounds.jsonl. Give a run folder"),
        ({"results.json": '{"format": 1, '}, "results.json: not valid JSON.*simulate` again"),
        ({"results.json": "[]"}, "results.json: not a JSON object"),
        ({"results.json": '{"format": 1}'}, "results.json: not a simulation's results: config"),
        ({"results.json": '{"format": 2}'}, "results.json has format 2.*Upgrade"),
        ({"rounds.jsonl": ""}, "rounds.jsonl holds no rounds"),
        ({"rounds.jsonl": LINE + "{\n" + LINE}, "rounds.jsonl: line 2"),
        ({"rounds.jsonl": LINE, "evaluations.jsonl": "{\n"}, "evaluations.jsonl: line 1.*move it away"),
        ({"rounds.jsonl": LINE, "summary.json": "{}"}, "summary.json: not a run's summary.*move it away"),
        ({"rounds.jsonl": LINE, "config.json": ""}, "config.json: the file is empty.*move it away"),
        ({"rounds.jsonl": LINE, "report": ""}, "report is not a folder.*Move it away"),
    ],
)
def test_bad_input(tmp_path, files, message):
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        write_report(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == files.keys()


def test_no_such_folder(tmp_path):
    with pytest.raises(InputError, match="nowhere does not exist"):
        write_report(tmp_path / "nowhere")


def test_lists_of_unequal_length(tmp_path):
    write_simulation(tmp_path, {"od": at_rate([[2.0, 1.0]]) | {"final_loss": []}})
    with pytest.raises(InputError, match='the lists of "od" are incomplete'):
        write_report(tmp_path)


def test_a_rounds_file_must_be_inside_the_folder(tmp_path):
    outside, folder = tmp_path / "outside.jsonl", tmp_path / "simulation"
    outside.write_text(LINE)
    folder.mkdir()
    (folder / "link.jsonl").symlink_to(outside)
    for name in ("../outside.jsonl", str(outside), "link.jsonl"):
        write_simulation(folder, {"od": at_rate([[2.0, 1.0]]) | {"rounds_file": name}})
        with pytest.raises(InputError, match=r"rounds_file .* is not inside"):
            write_report(folder)


def gc_master(*arguments, without):
    program = f"import sys; sys.modules[{without!r}] = None; import gradcode.cli.master_main as m; m.main()"
    return subprocess.run([sys.executable, "-c", program, *arguments], capture_output=True, text=True)


def test_the_command_reads_format_1_without_torch(tmp_path):
    run = shutil.copytree(FORMAT_1, tmp_path / "run")
    done = gc_master("report", run, without="torch")
    assert (done.returncode, done.stdout) == (0, f"{run / 'report.html'}\n"), done.stderr
    page = Parsed(run / "report.html")
    assert "The run finished" in page.text
    assert page.rows[1] == ["8", "8", "698 ms", "2", "7.2 kB", "4.3 kB", "2.441", "30 s", "57"]
    assert ["loss", "2.389"] in page.rows
    assert ["train.rounds", "8"] in page.rows


def test_the_command_names_the_extra_that_is_missing(tmp_path):
    (tmp_path / "rounds.jsonl").write_text(LINE)
    done = gc_master("report", tmp_path, without="matplotlib")
    assert done.returncode == 2
    assert 'pip install ".[report]"' in done.stderr
