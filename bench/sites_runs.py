"""Run one contestant of the race of sites: a server, and five processes behind their links."""

import json
import math
import subprocess
import time
from contextlib import closing
from pathlib import Path

from fleet_link import Links
from fleet_service import device_seed
from processes import BIN, Run
from sites_client import SITE_PERCENTS
from sites_results import CONFIG
from sites_task import MACHINES

FLOWER = str(Path(__file__).with_name("sites_flower.py"))
ROUNDS_BETWEEN_SCORES = 10
POLL_SECONDS = 0.02
START_SECONDS = 180  # that the processes may take to start and to end, beside the time limit


def split(root, out):
    """Cut the data by label, and return each site's folder."""
    data = "--set", "task.name=classification", "--set", f"task.root={root}", "--set", "task.model=mlp"
    sizes = ",".join(map(str, SITE_PERCENTS))
    command = [BIN / "gc-master", "split", *data, "--by-label", "--sizes", sizes, "--out", out]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return sorted(path.parent for path in out.rglob("train-labels-*"))


def _device(machine, seed, place):
    table = machine.model_dump_json(exclude_unset=True)
    return {"FLEET_DEVICE": table, "FLEET_SEED": str(device_seed(seed, place))}


class SitesRun(Run):
    """A run that can also be Flower's, can be stopped, and ends when a site fails."""

    def flower(self, name, python, *arguments, env=None):
        env = {"FLWR_HOME": str(self.folder), **(env or {})}
        return self._start(name, python, FLOWER, *map(str, arguments), env=env)

    def stop(self):
        return self._start("stop", "gc-master", "stop", "--master", self.address)

    def watch(self, server, sites, limit):
        """Yields now and then, for as long as the server runs."""
        gives_up = time.monotonic() + limit + START_SECONDS
        while server.poll() is None:
            for name, site in sites.items():
                if site.poll():
                    raise SystemExit(f"{name} ended with {site.returncode}:\n{self.log(name)[-3000:]}")
            if time.monotonic() > gives_up:
                raise SystemExit(f"the server did not end:\n{self.log('master')[-3000:]}")
            time.sleep(POLL_SECONDS)
            yield
        self.finish(server)


def run_gradcode(root, folders, deadline, seed, limit):
    """Its times are when the rounds' lines appear, since the run's own seconds leave pauses out."""
    settings = [
        f"task.root={root}",
        f"train.seed={seed}",
        f"train.eval_every={ROUNDS_BETWEEN_SCORES}",
        "cluster.data=local",
        f"cluster.min_workers={len(MACHINES)}",
        f"cluster.deadline={deadline}",
    ]
    with SitesRun() as run, closing(Links()) as links:
        master, sites = run.master(*settings, config=CONFIG), {}
        for place, (name, machine) in enumerate(MACHINES.items()):
            flags = "--task", "sites_task:Site", "--data-root", str(folders[place])
            address = links.add(machine, run.address)
            sites[name] = run.worker(name, *flags, address=address, env=_device(machine, seed, place))
        ends, began, stopping = [], math.inf, None
        for _ in run.watch(master, sites, limit):
            if (run.folder / "run/rounds.jsonl").exists():
                ends += [time.monotonic()] * (run.lines() - len(ends))
            if ends and began == math.inf:
                began = ends[0] - sum(line["seconds"] for line in run.rounds()[: ends.count(ends[0])])
            if time.monotonic() - began > limit and not stopping:
                stopping = run.stop()
        rounds, summary = run.rounds(), run.summary()
        evaluations = map(json.loads, (run.folder / "run/evaluations.jsonl").read_text().splitlines())
    scores = {each["round"]: each["metrics"] for each in evaluations} | {len(rounds): summary["metrics"]}
    on_time = [worker["name"] for line in rounds for worker in line["workers"] if worker["on_time"]]
    in_time = [  # a round may wait beyond its deadline
        worker["name"]
        for line in rounds
        for worker in line["workers"]
        if worker["on_time"] and worker["latency"] <= line["deadline"]
    ]
    return {
        "curve": [(ends[number - 1] - began, scores[number]) for number in sorted(scores) if number],
        "rounds": len(rounds),
        "missed": [1 - on_time.count(name) / len(rounds) for name in MACHINES],
        "late": [1 - in_time.count(name) / len(rounds) for name in MACHINES],
        "summary": summary,
    }


def run_flower(root, folders, setting, seed, limit, python):
    as_json = json.dumps(setting._asdict())
    with SitesRun() as run, closing(Links()) as links:
        out, sites = run.folder / "result.json", {}
        flags = "--seed", seed, "--limit", limit, "--out", out
        server = run.flower("master", python, run.address, root, as_json, *flags)
        for place, (name, machine) in enumerate(MACHINES.items()):
            arguments = links.add(machine, run.address), folders[place], as_json, "--place", place
            sites[name] = run.flower(name, python, *arguments, env=_device(machine, seed, place))
        for _ in run.watch(server, sites, limit):
            pass
        return json.loads(out.read_text())
