"""A real Prometheus scrapes a real run, and answers every query of the dashboards and the alerts."""

import json
import math
import re
import runpy
import subprocess
import urllib.parse
import urllib.request

import jsonschema
import pytest
import yaml
from cluster import FOR_EVER, TESTS, free_address, until

DEPLOY = TESTS.parent / "deploy"
(ALERTS,) = yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"]
DASHBOARDS = {path.stem: path.read_text() for path in (DEPLOY / "grafana/dashboards").glob("*.json")}
VARIABLES = {"$worker": ".*", "$__rate_interval": "1m"}
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def ask(address, path, **parameters):
    with OPENER.open(f"http://{address}/api/v1/{path}?{urllib.parse.urlencode(parameters)}") as answer:
        return json.load(answer)["data"]


def numbers(address, query, job="gradcode"):
    for name, value in (VARIABLES | {"$job": job}).items():
        query = query.replace(name, value)
    values = [float(series["value"][1]) for series in ask(address, "query", query=query)["result"]]
    return [value for value in values if math.isfinite(value)]


@pytest.mark.slow
def test_every_panel_has_data_and_every_alert_runs(cluster, tool):
    address, web = free_address(), free_address()
    settings = [
        FOR_EVER,
        "train.eval_every=20",
        "train.checkpoint_every=20",
        "cluster.deadline=50ms",
        "train.lr=1e-3",
    ]
    master = cluster.master(*settings, listen=address)
    for name, delay in {"quick": "0.01,0", 'slow "one"': "0,0.05"}.items():
        cluster.worker(address, name, "--delay", delay)
    page = master.says(r"metrics on (http://(\S+)/metrics)")
    local = cluster.master(
        FOR_EVER, "cluster.data=local", "cluster.deadline=50ms", "train.lr=1e-3", run="local"
    )
    (cluster.folder / "shard").mkdir()
    (cluster.folder / "shard/count").write_text("101")
    cluster.worker(local.address, "site", "--data-root", "shard", "--delay", "0.02,0")

    config = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())
    config["global"] = {"scrape_interval": "500ms", "evaluation_interval": "500ms"}
    config["rule_files"] = [str(DEPLOY / "prometheus" / name) for name in config["rule_files"]]
    config["scrape_configs"][0]["static_configs"] = [{"targets": [page[2]]}]
    local_target = {"targets": [local.says(r"metrics on http://(\S+)/metrics")[1]]}
    config["scrape_configs"].append({"job_name": "gradcode-local", "static_configs": [local_target]})
    (cluster.folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=series", f"--web.listen-address={web}"]
    cluster.run(tool("prometheus"), *flags).says("Server is ready")
    master.says("evaluation of round")
    until(lambda: len(numbers(web, "rate(gradcode_worker_latency_seconds_count[1m]) > 0")) == 3)
    until(lambda: numbers(web, "gradcode_evaluation_score"))

    panels = [panel for text in DASHBOARDS.values() for panel in json.loads(text)["panels"]]
    assert len(panels) > 15
    empty = [(p["title"], t["expr"]) for p in panels for t in p["targets"] if not numbers(web, t["expr"])]
    assert [title for title, _ in empty] == ["Shards: achieved over due weight", "Shards: holders"]
    for _, query in empty:  # one shard, with one holder
        until(lambda query=query: numbers(web, query, "gradcode-local") == [pytest.approx(1)])
    for text in DASHBOARDS.values():
        for variable in json.loads(text)["templating"]["list"][1:]:
            selector, label = (
                variable["query"].removeprefix("label_values(").removesuffix(")").rsplit(", ", 1)
            )
            assert numbers(web, f"count by ({label}) ({selector})")

    waited = 'gradcode_worker_phase_seconds_total{worker="quick", phase="wait"}'
    assert (
        numbers(web, f"{waited} / on (worker) gradcode_worker_latency_seconds_count")[0] >= 0.009
    )  # its --delay

    until(lambda: all(rule["health"] != "unknown" for rule in ask(web, "rules")["groups"][0]["rules"]))
    rules = ask(web, "rules")["groups"][0]["rules"]
    assert {rule["name"]: rule["health"] for rule in rules} == {r["alert"]: "ok" for r in ALERTS["rules"]}
    known = set(ask(web, "label/__name__/values"))
    named = {w for rule in rules for w in re.findall(r"gradcode_\w+", rule["query"])}
    assert named <= known  # a misspelt metric is no error to Prometheus, only an alert that never fires

    with OPENER.open(page[1]) as metrics:
        lint = subprocess.run(
            [tool("promtool"), "check", "metrics"], input=metrics.read(), capture_output=True
        )
    # That name is part of the public interface, and it is a width, not an amount of data.
    assert (
        lint.stdout + lint.stderr
    ).decode() == 'gradcode_worker_bits use base unit "bytes" instead of "bits"\n'


def test_the_alerts_fire_when_they_should_and_not_otherwise(tool):
    for command in (["test", "rules", "alerts_test.yml"], ["check", "config", "prometheus.yml"]):
        subprocess.run([tool("promtool"), *command], cwd=DEPLOY / "prometheus", check=True)
    tested = (DEPLOY / "prometheus/alerts_test.yml").read_text()
    assert all(f"alertname: {rule['alert']}\n" in tested for rule in ALERTS["rules"])


@pytest.mark.parametrize("name", ["run", "workers"])
def test_a_dashboard_fits_grafanas_schema_and_finds_its_data_source(data, name):
    dashboard = json.loads(DASHBOARDS[name])
    jsonschema.validate(
        dashboard, json.loads((data("grafana-schema") / "dashboard.jsonschema.json").read_text())
    )
    assert dashboard["templating"]["list"][0]["type"] == "datasource"
    assert {panel["datasource"]["uid"] for panel in dashboard["panels"]} == {"${datasource}"}


def test_the_generated_files_are_not_stale():
    for path, content in runpy.run_path(str(DEPLOY / "generate.py"))["files"]().items():
        assert path.read_text() == content, "run deploy/generate.py"
