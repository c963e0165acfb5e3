"""Write the Grafana dashboards, and the alert rules in the Prometheus Operator's wrapping.

Edit the panels here and the rules in prometheus/alerts.yml, then run this. A test finds stale files.
"""

import json
import textwrap
from pathlib import Path

HERE = Path(__file__).parent
SOURCE = {"type": "prometheus", "uid": "${datasource}"}
RUN = 'job="$job"'
WORKER = 'job="$job", worker=~"$worker"'


def now(metric, selector=RUN, by=""):
    return f"max by ({by}) (gradcode_{metric}{{{selector}}})"


def rate(metric, selector=RUN, by=""):
    return f"sum by ({by}) (rate(gradcode_{metric}{{{selector}}}[$__rate_interval]))"


def each(function, metric, selector=WORKER):
    return function(metric, selector, "worker")


def by_shard(metric):
    return now(f"shard_{metric}", by="shard")


def panel(title, description, unit, queries, *, kind="timeseries", width=12, stacked=False):
    """`queries` maps each legend to its PromQL."""
    defaults = {"unit": unit} | ({"min": 0} if unit != "none" else {})
    targets = [
        {"refId": chr(ord("A") + i), "datasource": SOURCE, "expr": query, "legendFormat": legend}
        for i, (legend, query) in enumerate(queries.items())
    ]
    options = {}
    if stacked:
        defaults["custom"] = {"stacking": {"mode": "normal"}, "fillOpacity": 60}
    if kind == "stat":
        targets = [
            target | {"instant": True} for target in targets
        ]  # or a dead master's last value would stay
        options = {"reduceOptions": {"calcs": ["lastNotNull"]}, "colorMode": "none", "textMode": "auto"}
    if kind == "heatmap":
        defaults, targets[0]["format"] = {}, "heatmap"
        options = {
            "calculate": False,
            "yAxis": {"unit": unit},
            "color": {"mode": "scheme", "scheme": "Oranges"},
        }
    return {
        "type": kind,
        "title": title,
        "description": description,
        "datasource": SOURCE,
        "gridPos": {"w": width, "h": 4 if kind == "stat" else 8},
        "targets": targets,
        "fieldConfig": {"defaults": defaults, "overrides": []},
        "options": options,
    }


def stat(title, description, unit, queries):
    return panel(title, description, unit, queries, kind="stat", width=6)


def phase(name, title, description):
    spent = each(rate, "worker_phase_seconds_total", f'{WORKER}, phase="{name}"')
    queries = {"{{worker}}": f"{spent} / {each(rate, 'worker_latency_seconds_count')}"}
    return panel(title, f"Mean seconds for each answer. {description}", "s", queries)


MISSED = ', outcome!="on_time"'
MISSES = rate("worker_rounds_total", RUN + MISSED, "outcome")
ROUND_TIMES = rate("round_duration_seconds_bucket", by="le")
RUN_PANELS = [
    stat(
        "Round",
        "Rounds ended, and train.rounds.",
        "none",
        {"done": now("round"), "of": now("planned_rounds")},
    ),
    stat(
        "Workers",
        "Connected, and cluster.min_workers.",
        "none",
        {"here": now("workers"), "needed": now("min_workers")},
    ),
    stat("Rounds a second", "With or without a step.", "short", {"rounds": rate("rounds_total")}),
    stat(
        "Rounds since the checkpoint",
        "What a kill would lose.",
        "none",
        {"rounds": f"{now('round')} - {now('checkpoint_round')}"},
    ),
    panel(
        "Training loss", "The newest step's, over the workers on time.", "none", {"loss": now("train_loss")}
    ),
    panel(
        "Evaluation",
        "Set train.eval_every to see it during a run.",
        "none",
        {"{{metric}}": now("evaluation_score", by="metric")},
    ),
    panel(
        "Round time and deadline",
        "A round's time includes the master's step, so it can exceed the deadline.",
        "s",
        {
            "deadline": now("deadline_seconds"),
            "mean": f"{rate('round_duration_seconds_sum')} / {rate('round_duration_seconds_count')}",
            "95th percentile": f"histogram_quantile(0.95, {ROUND_TIMES})",
        },
    ),
    panel(
        "Latency",
        "Answers a second, by their time from assignment to whole upload. Abandoned work is not in it.",
        "s",
        {"{{le}}": rate("worker_latency_seconds_bucket", by="le")},
        kind="heatmap",
    ),
    panel(
        "Straggler rate",
        "The part of all assignments that did not enter the estimate, by cause.",
        "percentunit",
        {"{{outcome}}": f"{MISSES} / on () group_left () {rate('worker_rounds_total')}"},
        width=8,
        stacked=True,
    ),
    panel(
        "Traffic",
        "Payload at the master.",
        "Bps",
        {"{{direction}}": rate("payload_bytes_total", by="direction")},
        width=8,
    ),
    panel(
        "Compression",
        "How many times fewer bytes than with float32.",
        "short",
        {"ratio": f"{rate('float32_bytes_total')} / {rate('payload_bytes_total')}"},
        width=8,
    ),
    panel(
        "Speed-up",
        "Samples a second, over those of the fastest worker alone.",
        "short",
        {"speed-up": rate("alone_seconds_total")},
        width=24,
    ),
    panel(
        "Shards: achieved over due weight",
        "With local data. At 1 a shard has counted as it would in pooled data. Only the ten lowest.",
        "short",
        {"{{shard}}": f"bottomk(10, {by_shard('achieved_ratio')} / {by_shard('due_ratio')})"},
    ),
    panel(
        "Shards: holders",
        "With local data. The ten shards with the fewest holders, and how many shards have none.",
        "short",
        {
            "{{shard}}": f"bottomk(10, {by_shard('holders')})",
            "shards without a holder": now("shards_missing"),
        },
    ),
]

ASSIGNED = each(rate, "worker_rounds_total")
WORKER_PANELS = [
    panel(
        "Busy",
        "The part of its time spent on samples that counted.",
        "percentunit",
        {"{{worker}}": each(rate, "worker_busy_seconds_total")},
    ),
    panel(
        "Lag",
        "How many updates its gradients are behind.",
        "short",
        {"{{worker}}": each(now, "worker_lag_rounds")},
    ),
    panel(
        "Late rate: predicted and observed",
        "A lasting gap between a worker's two lines means a biased gradient.",
        "percentunit",
        {
            "{{worker}} predicted": f"1 - {each(rate, 'worker_expected_answers_total')} / {ASSIGNED}",
            "{{worker}} observed": f"{each(rate, 'worker_rounds_total', WORKER + MISSED)} / {ASSIGNED}",
        },
        width=24,
    ),
    panel(
        "Bits", "The bits a value in its uploads.", "short", {"{{worker}}": each(now, "worker_bits")}, width=8
    ),
    panel(
        "Share",
        "Its part of the data.",
        "percentunit",
        {"{{worker}}": each(now, "worker_share_ratio")},
        width=8,
        stacked=True,
    ),
    panel(
        "Batch",
        "Its samples in a round.",
        "short",
        {"{{worker}}": each(now, "worker_batch_samples")},
        width=8,
        stacked=True,
    ),
    phase("download", "Downloading", "If high, lower coding.downlink_bits."),
    phase("compute", "Computing", "It includes reading the samples."),
    phase("encode", "Encoding", "Quantizing the gradient."),
    phase("upload", "Uploading", "If high, lower coding.bits."),
    phase(
        "wait", "Waiting", "For --delay, or for stale work to stop: a smaller --micro-batch stops it sooner."
    ),
]


def variable(name, query, **more):
    return {
        "type": "query",
        "name": name,
        "datasource": SOURCE,
        "query": query,
        "refresh": 2,
        "sort": 1,
        **more,
    }


def dashboard(name, panels, *variables):
    placed, x, y = [], 0, 0
    for number, each_panel in enumerate(panels, start=1):
        size = each_panel["gridPos"]
        placed.append({**each_panel, "id": number, "gridPos": {**size, "x": x, "y": y}})
        x, y = (x + size["w"], y) if x + size["w"] < 24 else (0, y + size["h"])
    source = {"type": "datasource", "name": "datasource", "label": "Data source", "query": "prometheus"}
    content = {
        "uid": f"gradcode-{name}",
        "title": f"gradcode: {name}",
        "tags": ["gradcode"],
        "schemaVersion": 39,
        "graphTooltip": 1,
        "refresh": "10s",
        "time": {"from": "now-30m", "to": "now"},
        "annotations": {"list": []},
        "templating": {
            "list": [source, variable("job", "label_values(gradcode_round, job)", label="Run"), *variables]
        },
        "panels": placed,
    }
    return json.dumps(content, indent=2) + "\n"


def files():
    workers = variable(
        "worker",
        f"label_values(gradcode_worker_rounds_total{{{RUN}}}, worker)",
        multi=True,
        includeAll=True,
        allValue=".*",
    )
    header = "# Written by deploy/generate.py from prometheus/alerts.yml.\n"
    header += (
        "apiVersion: monitoring.coreos.com/v1\nkind: PrometheusRule\nmetadata:\n  name: gradcode\nspec:\n"
    )
    rules = textwrap.indent((HERE / "prometheus/alerts.yml").read_text(), "  ")
    return {
        HERE / "grafana/dashboards/run.json": dashboard("run", RUN_PANELS),
        HERE / "grafana/dashboards/workers.json": dashboard("workers", WORKER_PANELS, workers),
        HERE / "kubernetes/components/prometheus-operator/rules.yaml": header + rules,
    }


if __name__ == "__main__":
    for path, content in files().items():
        path.write_text(content)
